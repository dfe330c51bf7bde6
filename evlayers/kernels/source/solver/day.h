// One day in a team's memory.
//
// Vehicles with like stays are bundled, one to a lane, and a bundle keeps only the steps that some
// of them are there. Circuits have a step in each lane, and so have the battery's three parts,
// which are bundles without rows. A field `d_x` first holds the right-hand side of the Newton
// system, and then the change of `x`.
#pragma once
#include "call.h"

// On a GPU the bundles of a warp share their entries' memory, each one double further on. Its
// threads then read a field from adjacent addresses, which takes one load for them all.
template <class V>
constexpr int INTERLEAVED = width_of<V> == 1 ? 32 : 1;
#define FIELD(name) V name, name##_of_others[INTERLEAVED<V> - 1]

// A step of a bundle. `open` is 1 where a vehicle may draw power.
template <class V>
struct Entry {
  FIELD(open);
  FIELD(cost);
  FIELD(power);
  FIELD(headroom);
  FIELD(floor_dual);
  FIELD(ceiling_dual);
  FIELD(over_power);
  FIELD(over_headroom);
  FIELD(d_floor);
  FIELD(d_ceiling);
  FIELD(d_power);
  FIELD(compliance);
  FIELD(residual);
};
#undef FIELD
using Field = Lanes Entry<Lanes>::*;

INLINE Lanes stiffness_of_bounds(const Entry<Lanes>& e) {
  return e.floor_dual * e.over_power + e.ceiling_dual * e.over_headroom;
}

template <class Number>
INLINE Lanes comply(Entry<Lanes>& e, Number more_stiffness) {
  return e.compliance = e.open / (stiffness_of_bounds(e) + more_stiffness);
}

// A row of a cone. `value` is the row times some variables, for whoever needs it next.
template <class V>
struct Row {
  V offset, price, weight;  // the last is a KL weight, or the coefficient of a diagonal
  V dual, slack, relief, relief_dual;
  V d_dual, d_slack, d_relief, d_relief_dual;
  V value, residual, relief_residual;
  V diagonal, g, relief_stiffness, compliance, normal;
};

// One owner's rows of a term, in each lane. `H = diag(diagonal) + β·ggᵀ + α·eeᵀ`.
template <class V>
struct Cone {
  Row<V>* rows;
  int kind, relief, place, size, reliefs;
  double emphasis;  // the weight of its barrier
  V on;             // 0 in lanes of padding
  V gamma, temperature, margin, d_temperature, d_margin, mass, divergence, excess;
  V alpha, beta, slack_size, dual_size, axis_gain, normal_gain, tilt;

  INLINE double axis(int k) const { return kind != LORENTZ || k == 0; }
  INLINE bool bounded() const { return relief == SHARED || relief == EACH; }
  INLINE bool shared() const { return relief == SHARED || relief == EPIGRAPH; }
  INLINE Row<V>& relief_of(int k) const { return rows[relief == EACH ? k : 0]; }
};

// A step of a bundle in `stairs.h`. Its power moves by `give` times its push, less `gain` times the
// change of the energy before it, of which it hands on the share `carry`.
template <class V>
struct Stair {
  V profile, give, gain, carry;
  V onward;          // the response of the energy after it to a push on its power
  V before, within;  // what rows see of that energy and of its power, or exert on them
};

template <class V>
struct Bundle {
  int owner[width_of<V>];  // −1 for padding
  int step, width;         // counted from the day's first step
  int group, column;       // the latter is its place in the Schur complement
  V upper, capped;
  Word first_entry;  // counted through all bundles
  Entry<V>* entries;
  V* matrix;  // height × width: the terms' rows, and then the links
  V* factor;  // height × height
  Row<V>* rows;
  Cone<V>* cones;
  bool has_stairs;
  Stair<V>* stairs;
  int* ends;  // of each row in each lane
};

struct Stay {
  int first, last, open;
};

// The vehicles that are wired alike, with their steps and their columns in the Schur complement.
struct Group {
  int label, step, span, column, columns;
};

// The vectors outside which a band of the site's dense rows is zero. A triangle has many zeros.
struct Extent {
  int begin, end;
};
constexpr int BAND = 8;

struct Counts {
  int bundles, groups, entries, first_step, span, order;
  bool by_vehicle;  // the Schur complement is over vehicles' rows, and not over groups' loads
};

template <class V>
struct Memory {
  Counts* counts;
  Stay* stays;
  Word* keys;
  Group* groups;
  Extent* extents;
  Stair<V>* stairs;
  int* ends;
  Bundle<V>*bundles, *parts;
  Entry<V>*entries, *part_entries;
  Row<V>*rows, *circuit_rows;
  Cone<V>*cones, *circuit_cones;
  Row<double>* site_rows;
  Cone<double>* site_cones;
  V *matrices, *factors, *tally, *reach, *step_factors, *step_joints, *step_inverses, *scratch;
  double *smoothing, *wiring, *transposed;
  double *gains, *pulls, *carries, *yields;  // the battery's
  // As long as the sums: the load and the links, padded to `stride`, and then each group's load.
  double *site, *site_dual, *d_site, *d_site_dual, *site_residual, *uncoupled, *push, *direct;
  double *curvature, *sizes, *packed;
  double *dense, *gram, *hessian, *work, *schur, *reduced, *weighed;
};

// Room for tiles, which reach past a matrix's last column.
INLINE constexpr int stride_for(Word columns) { return rounded_up(columns, 8) + 8; }

// What the largest day of a shape needs, with so many lanes.
struct Bounds {
  Word height, bundles, chunks, stride, sums, order, site_rows, circuit_rows;

  INLINE Bounds(const Shape& shape, int lanes) {
    const Word tall = tall_for(lanes);
    height = shape.rows_at(OF_VEHICLES) + shape.links;
    bundles = least(shape.fleet, (shape.fleet + lanes - 1) / lanes + shape.groups);
    chunks = rounded_up(shape.steps, tall) / lanes;
    stride = stride_for(shape.steps + shape.links);
    sums = stride + shape.groups * chunks * lanes;
    order = shape.groups * rounded_up(shape.steps, tall);
    if (!shape.links) order = least(order, bundles * lanes * height + tall * (shape.groups + 1));
    order = rounded_up(order, tall) + rounded_up(shape.steps + shape.links, tall);
    site_rows = shape.rows_at(DIAGONAL) + shape.rows_at(DENSE) + shape.rows_at(OF_BATTERY);
    circuit_rows = shape.circuits() * shape.rows_at(BY_STEP);
  }
};

// Doubles enough for an iterate, with any number of lanes.
INLINE Word state_size(const Shape& shape) {
  const Bounds b(shape, MOST_LANES);
  const Word fleet = shape.fleet + MOST_LANES * (shape.groups + 1), steps = b.chunks * MOST_LANES;
  const Word cones = fleet * shape.vehicle_terms + shape.terms + steps * shape.circuits();
  const Word rows = fleet * b.height + b.site_rows + steps * b.circuit_rows;
  return 4 * (fleet * shape.steps + shape.parts() * steps + rows) + 2 * (cones + b.sums);
}

template <class V>
INLINE Memory<V> carve(const Shape& shape, int members, Arena& arena) {
  const Bounds b(shape, width_of<V>);
  const Word steps = shape.steps, groups = shape.groups, dense = shape.rows_at(DENSE);
  const Word slots = least(members, b.bundles), wide = stride_for(b.order);
  Memory<V> m;
  auto take = [&](auto*& pointer, Word count) {
    pointer = reinterpret_cast<decltype(+pointer)>(arena.take<char>(count * sizeof(*pointer)));
  };
  take(m.counts, 1), take(m.stays, shape.fleet), take(m.keys, shape.fleet);
  take(m.groups, groups), take(m.bundles, b.bundles);
  take(m.rows, b.bundles * b.height), take(m.cones, b.bundles * shape.vehicle_terms);
  take(m.circuit_rows, b.chunks * b.circuit_rows);
  take(m.circuit_cones, b.chunks * shape.circuits());
  take(m.site_rows, b.site_rows), take(m.site_cones, shape.terms);
  take(m.parts, shape.parts()), take(m.gains, shape.battery * 2 * b.stride);
  take(m.pulls, shape.battery * steps), take(m.carries, shape.battery * steps);
  take(m.yields, shape.battery * steps);
  take(m.part_entries, (shape.parts() + INTERLEAVED<V> - 1) / INTERLEAVED<V> * b.chunks);
  take(m.smoothing, b.stride), take(m.wiring, b.circuit_rows * groups);
  take(m.tally, b.sums), take(m.reach, b.chunks * groups);
  take(m.step_factors, b.chunks * groups * groups), take(m.step_joints, b.chunks * groups * groups);
  take(m.step_inverses, b.chunks * groups * groups);
  take(m.site, b.sums), take(m.site_dual, b.sums), take(m.d_site, b.sums);
  take(m.d_site_dual, b.sums), take(m.site_residual, b.sums), take(m.uncoupled, b.sums);
  take(m.push, b.sums), take(m.direct, b.sums), take(m.curvature, b.sums);
  take(m.sizes, wide), take(m.packed, wide);
  take(m.scratch, slots * b.height * steps);
  take(m.transposed, slots * b.height * width_of<V> * stride_for(steps + tall_for(width_of<V>)));
  take(m.extents, dense / BAND + 1), take(m.dense, dense * b.stride);
  take(m.gram, b.stride * b.stride);
  take(m.hessian, b.stride * b.stride);
  take(m.work, most(b.stride, most(dense, 2 * MAX_TERMS)) * b.stride);
  take(m.schur, wide * wide);
  take(m.reduced, groups ? steps * wide : 0), take(m.weighed, groups ? steps * wide : 0);
  take(m.stairs, shape.may_have_stairs() * b.bundles * steps);
  take(m.ends, shape.may_have_stairs() * b.bundles * b.height * width_of<V>);
  take(m.factors, b.bundles * b.height * b.height);
  take(m.entries, (b.bundles + INTERLEAVED<V> - 1) / INTERLEAVED<V> * steps),
      take(m.matrices, b.bundles * b.height * steps);
  return m;
}

// Each member has its own copy.
struct Day : Memory<Lanes> {
  Team team;
  const Call* call;
  const Settings* settings;
  Word index;
  Counts count;
  int vehicle_terms, site_terms, links, height;  // `height` leaves out the links
  int circuits, circuit_size, chunks;
  int columns, stride, sums, schur_stride;  // `columns` are the load's and the links'
  int site_row_count, diagonal_rows;        // neither counts the battery's
  bool battery;
  bool plain;       // the Hessian of the load is diagonal, but for the dyad of a `peak`
  int peak;         // the site's term with a shared relief, or −1
  double open;      // the entries in which a vehicle may draw power
  double emphasis;  // the weight of the site's and the battery's barriers
  double power_unit, money_unit, degree, dual_size, primal_size;

  INLINE Cone<double>& balance() const { return site_cones[site_terms]; }
  INLINE bool keeps_battery() const {
    return battery && team.size - 1 - team.rank == site_terms % team.size;  // its cone's owner
  }
  INLINE int circuit_count() const { return chunks * circuits; }
  INLINE int group_start(int group) const { return stride + group * chunks * LANES; }
  INLINE Lanes* own_scratch() const {
    return scratch + Word(team.rank) * (height + links) * call->shape.steps;
  }
  INLINE int first_dense(const Cone<double>& cone) const {
    return cone.rows - site_rows - diagonal_rows;
  }
  INLINE double* rows_of(const Cone<double>& cone) const {
    return dense + first_dense(cone) * stride;
  }

  // `work(row, count, extent)` on the parts of some dense rows that lie in one band.
  template <class Work>
  INLINE void for_bands(int first, int last, Work work) const {
    for (int stop; first < last; first = stop) {
      stop = least((first / BAND + 1) * BAND, last);
      work(first, stop - first, extents[first / BAND]);
    }
  }

  // `work` on this member's cones of the site, battery and circuits. It does not wait for the rest.
  template <class Work>
  INLINE void for_site_cones(Work work) const {
    for (int i : team.spare(site_terms + battery)) work(site_cones[i]);
    for (int i : team.share(circuit_count())) work(circuit_cones[i]);
  }
};

// `work(part, smoothing)` on the battery's parts, if this member keeps them.
template <class Work>
INLINE void for_parts(const Day& day, Work work) {
  const Lanes* smoothing = as_lanes(day.smoothing);
  for (int k = 0; k < (day.keeps_battery() ? BATTERY_PARTS : 0); k++)
    work(day.parts[k], [=](int c) { return k == LEVEL ? Lanes{} : smoothing[c]; });
}

// The same for a bundle of vehicles.
INLINE auto smoothing_of(const Day& day, const Bundle<Lanes>& bundle) {
  return [smoothing = day.smoothing + bundle.step](int t) { return smoothing[t]; };
}

// A member's sum and maximum, over doubles and Lanes alike.
struct Sum {
  Lanes lanes{};
  double one = 0;
  template <class V>
  INLINE void add(V value) {
    if constexpr (width_of<V> == 1) one += value;
    else lanes += value;
  }
  INLINE double own() const { return total(lanes) + one; }
};

struct Most {
  Lanes lanes{};
  double one = 0;
  template <class V>
  INLINE void add(V value) {
    if constexpr (width_of<V> == 1) one = larger(value, one);
    else lanes = larger(value, lanes);
  }
  INLINE double own() const { return larger(largest(lanes), one); }
};

// How far an iterate is from optimal.
struct Errors {
  Sum gap, objective, unsettled, of_power, of_sums;
  Most primal, dual;
};

// A step's paces, the reciprocals of its longest lengths, and the gap as a polynomial in its
// length.
struct Reach {
  Most simple, strict;
  Sum linear, quadratic;
};
