// From the batch's tensors into a day's memory, in the day's units.
#pragma once
#include "dense.h"
#include "layout.h"
#include "maps.h"

INLINE double row_unit(const Day& day, const TermShape& term) {
  return term.relief == EPIGRAPH ? day.money_unit : day.power_unit;
}

// A KL scenario of no weight is a milder copy of the likeliest, so that it is never the worst.
INLINE int source_row(const Day& day, int index, int owner, int k) {
  const TermShape& term = day.call->shape.term[index];
  auto weight = [&](int row) { return day.call->term[index].log_weights(day.index, owner, row); };
  if (term.kind != ENTROPY || weight(k) >= day.settings->no_weight) return k;
  int likeliest = 0;
  for (int row = 1; row < term.size; row++)
    likeliest = weight(row) > weight(likeliest) ? row : likeliest;
  return likeliest;
}

template <class V>
INLINE void set_up_cone(Cone<V>& cone, const TermShape& term, Row<V>* rows, double emphasis) {
  cone = Cone<V>();
  cone.rows = rows, cone.kind = term.kind, cone.relief = term.relief, cone.place = term.place;
  cone.size = term.size, cone.reliefs = term.relief == NONE ? 0 : term.reliefs(),
  cone.emphasis = emphasis;
  for (int k = 0; k < term.size; k++) rows[k] = Row<V>();
}

// One owner's data of a term, into lane `l`.
template <class V>
INLINE void pack_cone(const Day& day, Cone<V>& cone, int index, int owner, int l, bool on) {
  const TermShape& term = day.call->shape.term[index];
  const TermData& data = day.call->term[index];
  const double unit = row_unit(day, term), over = 1 / unit;
  lane(cone.on, l) = on;
  if (term.kind == ENTROPY) lane(cone.gamma, l) = data.gamma(day.index, owner, 0);
  for (int k = 0; k < cone.size; k++) {
    const int source = source_row(day, index, owner, k);
    lane(cone.rows[k].offset, l) = data.offset(day.index, owner, source) * over - (source != k);
    if (term.kind == ENTROPY)
      lane(cone.rows[k].weight, l) = exponential(data.log_weights(day.index, owner, k));
  }
  const double floor =
      term.place == OF_VEHICLES && cone.bounded() ? day.settings->least_price / cone.reliefs : 0;
  for (int k = 0; k < cone.reliefs; k++)
    lane(cone.rows[k].price, l) =
        larger(data.price(day.index, owner, k) * (unit / day.money_unit), floor);
}

// `put(t, value)` for each step of the stay in lane `l`, counted from the bundle's first.
template <class Item, class Put>
INLINE void read_stay(const Day& day, const Bundle<Lanes>& bundle, int l, const View<Item>& view,
                      Item* row, Put put) {
  const Stay stay = day.stays[bundle.owner[l]];
  const Word stride = view.strides[3], first = day.count.first_step + bundle.step;
  for (int t = stay.first; t < stay.last; t++) put(t - first, row[t * stride]);
}

// A (B, N, T) tensor times `scale`, into a field of the bundle's entries.
INLINE void pack_field(const Day& day, Bundle<Lanes>& bundle, const Data& data, double scale,
                       Lanes Entry<Lanes>::* field) {
  Entry<Lanes>* entries = bundle.entries;
  for (int t = 0; t < bundle.width; t++) entries[t].*field = Lanes{};
  for (int l = 0; l < LANES && bundle.owner[l] >= 0; l++)
    read_stay(day, bundle, l, data, &data(day.index, bundle.owner[l], 0),
              [=](int t, double value) { lane(entries[t].*field, l) = scale * value; });
}

APART void pack_bundle(const Day& day, Bundle<Lanes>& bundle) {
  const Call& call = *day.call;
  const int width = bundle.width;
  const double per_kw = day.power_unit / day.money_unit;
  Entry<Lanes>* entries = bundle.entries;
  for (int t = 0; t < width; t++) entries[t].open = Lanes{};
  for (int i = 0; i < (day.height + day.links) * width; i++) bundle.matrix[i] = Lanes{};
  for (int i = 0, first = 0; i < day.vehicle_terms; first += call.shape.term[i++].size)
    set_up_cone(bundle.cones[i], call.shape.term[i], bundle.rows + first, 1);
  for (int k = 0; k < day.links; k++) bundle.rows[day.height + k] = Row<Lanes>();
  pack_field(day, bundle, call.cost, per_kw, &Entry<Lanes>::cost);
  for (int l = 0; l < LANES; l++) {
    // Padding has the first vehicle's terms, which keeps its numbers finite, and no power.
    const bool on = bundle.owner[l] >= 0;
    const int owner = bundle.owner[on ? l : 0];
    const double upper = call.upper(day.index, owner, 0) / day.power_unit;
    lane(bundle.upper, l) = smaller(upper, HUGE_NUMBER),
                       lane(bundle.capped, l) = upper < HUGE_NUMBER;
    for (int i = 0; i < day.vehicle_terms; i++) pack_cone(day, bundle.cones[i], i, owner, l, on);
    if (!on) continue;
    read_stay(day, bundle, l, call.allowed, &call.allowed(day.index, owner, 0),
              [=](int t, bool open) { lane(entries[t].open, l) = open; });
    Lanes* row = bundle.matrix;
    auto pack_row = [&](const Data& data, int k, double scale) {
      read_stay(day, bundle, l, data, &data(day.index, owner, k, 0),
                [=](int t, double value) { lane(row[t], l) = scale * value; });
      row += width;
    };
    for (int i = 0; i < day.vehicle_terms; i++) {
      const double scale = day.power_unit / row_unit(day, call.shape.term[i]);
      for (int k = 0; k < call.shape.term[i].size; k++)
        pack_row(call.term[i].rows, source_row(day, i, owner, k), scale);
    }
    for (int k = 0; k < day.links; k++) pack_row(call.links, k, per_kw);
  }
  bundle.has_stairs =
      call.shape.may_have_stairs() && !day.count.by_vehicle && find_stairs(day, bundle);
}

// The battery's rows of a (B, N + 3, T) tensor times `scale`, into a field of its entries.
template <class Item>
INLINE void pack_parts(const Day& day, const View<Item>& data, double scale, Field field) {
  const Battery battery(day);
  for (int k = 0; k < BATTERY_PARTS; k++) {
    const Word owner = day.call->shape.fleet + k;
    for (int t = 0; t < day.parts[k].width * LANES; t++)
      battery.at(Part(k), t, field) =
          t < battery.span ? scale * data(day.index, owner, day.count.first_step + t) : 0;
  }
}

APART void pack_battery(const Day& day) {
  const Call& call = *day.call;
  const int i = call.shape.terms - 1;
  set_up_cone(day.balance(), call.shape.term[i], day.site_rows + day.site_row_count, 1);
  pack_cone(day, day.balance(), i, 0, 0, true);
  for (int k = 0; k < BATTERY_PARTS; k++) {
    Bundle<Lanes>& part = day.parts[k];
    const double upper = call.upper(day.index, call.shape.fleet + k, 0) / day.power_unit;
    // A battery of no size has no open entries, and any bounds will do.
    part.upper = filled<Lanes>(upper > 0 ? upper : 1), part.capped = filled<Lanes>(1.0);
    for (int c = 0; c < part.width; c++)
      part.entries[c].residual = part.entries[c].d_power = Lanes{};
    for (int t = 0; t < (k == LEVEL ? 0 : day.count.span); t++)
      day.gains[k * day.stride + t] = call.term[i].rows(day.index, 0, k, day.count.first_step + t);
  }
  pack_parts(day, call.allowed, 1, &Entry<Lanes>::open);
  pack_parts(day, call.cost, day.power_unit / day.money_unit, &Entry<Lanes>::cost);
}

INLINE void find_extents(const Day& day) {
  const int count = day.site_row_count - day.diagonal_rows, vectors = day.stride / LANES;
  for (int band : day.team.share((count + BAND - 1) / BAND)) {
    auto is_zero = [&](int j) {
      Lanes sum{};
      for (int k = band * BAND; k < least(band * BAND + BAND, count); k++)
        sum += magnitude(as_lanes(day.dense)[k * vectors + j]);
      return total(sum) == 0;
    };
    Extent extent{0, (day.columns + LANES - 1) / LANES};
    while (extent.begin < extent.end && is_zero(extent.begin)) extent.begin++;
    while (extent.begin < extent.end && is_zero(extent.end - 1)) extent.end--;
    day.extents[band] = extent;
  }
  day.team.sync();
}

// `rowsᵀ·rows` of a cone, where each tile takes only the bands that reach it.
INLINE void find_gram(const Day& day, const Cone<double>& cone) {
  const int stride = day.stride, top = day.first_dense(cone);
  day.team.tiles(day.columns, day.columns, TALL, WIDE, [&](int i, int j) {
    int first = top + cone.size, last = top;
    day.for_bands(top, top + cone.size, [&](int row, int count, Extent extent) {
      if (extent.begin * LANES < i + TALL && extent.end * LANES > j)
        first = least(first, row), last = row + count;
    });
    double* rows = day.dense + first * stride;
    Tile(rows + i, stride, rows + j, stride, last - first).put(day.gram + i * stride + j, stride);
  });
  day.team.sync();
}

APART void pack_site(const Day& day) {
  const Call& call = *day.call;
  const Team& team = day.team;
  const int first = day.count.first_step, span = day.count.span;
  for (int own : team.spare(day.site_terms)) {
    const int i = day.vehicle_terms + own;
    Row<double>* rows = day.site_rows;
    for (int earlier = day.vehicle_terms; earlier < i; earlier++)
      rows += call.shape.term[earlier].size;
    set_up_cone(day.site_cones[own], call.shape.term[i], rows, day.emphasis);
    pack_cone(day, day.site_cones[own], i, 0, 0, true);
    for (int t = 0; t < (call.shape.term[i].place == DIAGONAL ? call.shape.steps : 0); t++) {
      // A row that is switched off becomes 0 ≥ −1.
      if (rows[t].offset > -HUGE_NUMBER) rows[t].weight = call.term[i].rows(day.index, 0, t);
      else rows[t].offset = -1;
    }
  }
  team.sync();
  for (int own = 0; own < day.site_terms; own++) {
    const Cone<double>& cone = day.site_cones[own];
    if (cone.place != DENSE) continue;
    const int i = day.vehicle_terms + own;
    const Data rows = call.term[i].rows;
    const double unit = row_unit(day, call.shape.term[i]), of_load = day.power_unit / unit;
    for (int k : team.share(cone.size)) {
      const double* source = &rows(day.index, 0, source_row(day, i, 0, k), 0);
      double* row = day.rows_of(cone) + k * day.stride;
      for (int j = 0; j < span; j++) row[j] = of_load * source[(first + j) * rows.strides[3]];
      for (int j = span; j < day.stride; j++)
        row[j] = j < day.columns ? day.money_unit / unit *
                                       source[(call.shape.steps + j - span) * rows.strides[3]]
                                 : 0;
    }
  }
  team.sync();
  if (day.plain) return;
  // Tiles reach past the columns that each iteration sets.
  clear_triangle(team, day.gram, day.columns, day.stride);
  clear_triangle(team, day.hessian, day.columns, day.stride);
  clear_triangle(team, day.schur, day.count.order, day.schur_stride);
  find_extents(day);
  for (int own = 0; own < day.site_terms; own++)
    if (day.site_cones[own].kind == LORENTZ) return find_gram(day, day.site_cones[own]);
}

APART void pack_circuits(const Day& day) {
  const Call& call = *day.call;
  const Team& team = day.team;
  const int i = call.shape.circuit_term(), groups = day.count.groups, size = day.circuit_size;
  for (int k : team.share(day.circuits * size))
    for (int g = 0; g < groups; g++)
      day.wiring[k * groups + g] =
          call.term[i].rows(day.index, k / size, k % size, day.groups[g].label);
  couple(day, day.direct, &Entry<Lanes>::open);
  for (int j : team.share(groups * day.chunks))
    day.reach[j] = smaller(as_lanes(day.direct + day.stride)[j], 1.0);
  team.sync();
  for (int index : team.share(day.circuit_count())) {
    Cone<Lanes>& cone = day.circuit_cones[index];
    set_up_cone(cone, call.shape.term[i], day.circuit_rows + index * size, day.emphasis);
    const int chunk = index / day.circuits, m = index % day.circuits;
    Lanes reached{};
    for (int j = 0; j < size * groups; j++)
      reached +=
          magnitude(day.wiring[m * size * groups + j]) * day.reach[j % groups * day.chunks + chunk];
    for (int l = 0; l < LANES; l++) {
      const Word owner = m * call.shape.steps + day.count.first_step + chunk * LANES + l;
      const double offset = lane(reached, l) > 0 ? call.term[i].offset(day.index, owner, 0) : 0;
      if (offset < 0 && offset > -HUGE_NUMBER)
        lane(cone.on, l) = 1, lane(cone.rows[0].offset, l) = offset / day.power_unit;
    }
  }
  for (Word j = team.rank; j < (day.count.by_vehicle ? Word(day.count.span) * day.schur_stride : 0);
       j += team.size)
    day.reduced[j] = day.weighed[j] = 0;
}

// The program, and the number of its complementary pairs, each times the weight of its barrier.
APART void pack_program(Day& day) {
  const Call& call = *day.call;
  const Team& team = day.team;
  const double open = day.open, scale = day.power_unit * day.power_unit / day.money_unit;
  day.emphasis = larger(open / (day.settings->small_fleet * call.shape.steps), 1.0);
  for (int j : team.share(day.sums)) {
    const int t = day.count.first_step + j;
    if (j < day.stride)
      day.smoothing[j] = j < day.count.span ? scale * call.smoothing(day.index, 0, t) : 0;
    day.curvature[j] = j < day.count.span ? scale * call.curvature(day.index, 0, t) : 0;
    day.direct[j] = day.uncoupled[j] = 0, day.tally[j] = Lanes{};
  }
  for (int j : team.share(day.schur_stride)) day.packed[j] = 0;
  Sum pairs;
  auto count = [&](auto& cone) {
    const int own = (cone.kind == FREE ? 0 : cone.size) + (cone.kind == ENTROPY) +
                    cone.bounded() * cone.reliefs;
    pairs.add(own * cone.emphasis * cone.on);
  };
  for (int b : team.share(day.count.bundles)) {
    Bundle<Lanes>& bundle = day.bundles[b];
    pack_bundle(day, bundle);
    for (int t = 0; t < bundle.width; t++) pairs.add(bundle.capped * bundle.entries[t].open);
    for (int i = 0; i < day.vehicle_terms; i++) count(bundle.cones[i]);
  }
  if (day.keeps_battery()) pack_battery(day);
  for_parts(day, [&](Bundle<Lanes>& part, auto) {
    for (int c = 0; c < part.width; c++) pairs.add(2 * day.emphasis * part.entries[c].open);
  });
  pack_site(day);
  if (day.count.groups) pack_circuits(day);
  day.for_site_cones(count);
  day.degree = larger(open + team.sum(pairs.own()), 1.0);
}
