// The site's part of the Newton system: its terms and circuits, as a Hessian on the sums.
#pragma once
#include "cones.h"
#include "dense.h"
#include "maps.h"

INLINE Guard guard_for(const Day& day, int order) {
  return {day.settings->pivot_guard * root(double(order)), day.settings->pivot_floor};
}

// Eliminate a term's relief. What is left of `H⁻¹` is a diagonal less two dyads.
INLINE void prepare(Cone<double>& cone) {
  Row<double>* rows = cone.rows;
  const double common = 1 / rows[0].diagonal;
  for (int k = 0; k < cone.size; k++) {
    const double own = cone.relief == EACH ? 1 / rows[k].relief_stiffness : 0;
    rows[k].compliance = cone.kind == LORENTZ ? common : 1 / (rows[k].diagonal + own);
  }
  if (!cone.shared()) return;
  double along = rows[0].relief_stiffness, tilt = 0;
  for (int k = 0; k < (cone.kind == LORENTZ ? 1 : cone.size); k++)
    along += rows[k].compliance, tilt += rows[k].compliance * rows[k].g;
  cone.axis_gain = 1 / along, cone.tilt = tilt /= along;
  for (int k = 0; k < cone.size; k++) rows[k].normal = rows[k].g - tilt * cone.axis(k);
  const double across =
      sum_rows(cone, 0, [](auto& r) { return r.compliance * r.normal * r.normal; });
  cone.normal_gain = cone.beta / (1 + cone.beta * across);
}

// The first part of a site cone's step answers the right-hand sides, in place. The second takes
// away the answer to its rows' `value`, and so keeps the first's rounding, which the sums have met.
template <class V>
APART void answer_cone(Cone<V>& cone, bool first) {
  Row<V>* const rows = cone.rows;
  const auto given = first ? &Row<V>::d_dual : &Row<V>::value;
  auto put = [=](V& change, V value) { change = first ? value : change - value; };
  if (cone.place == OF_BATTERY) return;  // see `answer_battery`
  if (cone.place == BY_STEP) {
    // `H⁻¹ = (2·Jg·gᵀJ − J)/η²`. In this order rounding moves a multiplier along its cone.
    const V weight = cone.on / rows[0].diagonal;
    if (cone.kind != LORENTZ) return put(rows[0].d_dual, weight * rows[0].*given);
    const V along = 2 * (rows[0].g * rows[0].*given -
                         sum_rows(cone, 1, [=](auto& r) { return r.g * r.*given; }));
    for (int k = 0; k < cone.size; k++)
      put(rows[k].d_dual, (k ? -weight : weight) * (along * rows[k].g - rows[k].*given));
  } else if (cone.relief == NONE) {
    for (int k = 0; k < cone.size; k++) put(rows[k].d_dual, rows[k].compliance * rows[k].*given);
  } else if (cone.relief == EACH) {
    for (int k = 0; k < cone.size; k++) {
      Row<V>& r = rows[k];
      const V value = r.*given, push = first ? r.d_relief : V{}, own = 1 / r.diagonal;
      put(r.d_dual, r.compliance * (value - push / r.relief_stiffness));
      put(r.d_relief, (push + value * own) / (r.relief_stiffness + own));
    }
  } else {
    const V push = first ? rows[0].d_relief : V{};
    V along = cone.kind == LORENTZ
                  ? rows[0].compliance * rows[0].*given
                  : sum_rows(cone, 0, [=](auto& r) { return r.compliance * r.*given; });
    V across = sum_rows(cone, 0, [=](auto& r) { return r.compliance * r.normal * r.*given; });
    along = cone.axis_gain * (along + push),
    across = cone.normal_gain * (across - cone.tilt * push);
    put(rows[0].d_relief, along - cone.tilt * across + cone.alpha * push);
    for (int k = 0; k < cone.size; k++) {
      Row<V>& r = rows[k];
      put(r.d_dual, r.compliance * (r.*given - along * cone.axis(k) - across * r.normal));
    }
  }
}

// In each step, the circuits' Hessian on the groups' loads: its factor and its inverse.
APART void factor_circuits(const Day& day, double proximal) {
  const int groups = day.count.groups, size = day.circuit_size;
  for (int chunk : day.team.share(day.chunks)) {
    Lanes* hessian = day.step_factors + chunk * groups * groups;
    Lanes* inverse = day.step_inverses + chunk * groups * groups;
    for (int i = 0; i < groups * groups; i++) hessian[i] = Lanes{};
    for (int m = 0; m < day.circuits; m++) {
      const Cone<Lanes>& cone = day.circuit_cones[chunk * day.circuits + m];
      const double *x = day.wiring + (m * size + (size > 1)) * groups, *y = x + (size > 1) * groups;
      const Lanes weight = cone.on / cone.rows[0].diagonal;
      Lanes* along = inverse;  // free until the end
      for (int g = 0; g < groups; g++)
        along[g] = size > 1 ? x[g] * cone.rows[1].g + y[g] * cone.rows[2].g : Lanes{};
      for (int g = 0; g < groups; g++) {
        if (x[g] == 0 && y[g] == 0) continue;
        for (int h = g; h < groups; h++) {
          const double flat = x[g] * x[h] + (size > 1 ? y[g] * y[h] : 0);
          hessian[g * groups + h] += weight * (2 * along[g] * along[h] + flat);
        }
      }
    }
    const Lanes* reach = day.reach + chunk;
    for (int g = 0; g < groups; g++) {
      for (int h = g; h < groups; h++)
        hessian[g * groups + h] *= reach[g * day.chunks] * reach[h * day.chunks];
      hessian[g * groups + g] += proximal;
    }
    factor_lanes(hessian, groups, groups, guard_for(day, groups),
                 [=](int g) { return hessian[g * groups + g]; });
    invert_lanes(inverse, hessian, groups);
  }
}

// What the terms' reliefs take away from the Hessian, as rows of `work`. Returns how many.
INLINE int find_dyads(const Day& day) {
  int dyads = 0;
  for (int i = 0; i < day.site_terms; i++) {
    const Cone<double>& cone = day.site_cones[i];
    for (int part = 0; part < (!cone.shared() ? 0 : cone.kind == ORTHANT ? 1 : 2); part++) {
      double* pulled = day.work + dyads++ * day.stride;
      const double gain = root(part ? cone.normal_gain : cone.axis_gain);
      const int size = cone.kind == LORENTZ && !part ? 1 : cone.size;
      day.team.runs(day.stride / LANES, [&](int begin, int end) {
        for (int j = begin; j < end; j++) as_lanes(pulled)[j] = Lanes{};
        add_columns(day, cone, size, pulled, begin, end, [&](int k) {
          return gain * cone.rows[k].compliance * (part ? cone.rows[k].normal : cone.axis(k));
        });
      });
    }
  }
  day.team.sync();
  return dyads;
}

// The Hessian but for its diagonal terms. `sizes` gets its diagonal before any subtraction.
INLINE void fill_hessian(const Day& day) {
  const Team& team = day.team;
  const int columns = day.columns, stride = day.stride, vectors = stride / LANES;
  double *const hessian = day.hessian, *const work = day.work, *const gram = day.gram;
  const Cone<double>* round = nullptr;  // the cone whose rows all have one weight, and a `gram`
  for (int i = 0; i < day.site_terms; i++)
    if (day.site_cones[i].kind == LORENTZ && !round) round = day.site_cones + i;
  const double weight = round ? round->rows[0].compliance : 0;
  const int dyads = find_dyads(day);
  team.tiles(columns, columns, TALL, WIDE, [=](int i, int j) {
    Tile tile(work + i, stride, work + j, stride, dyads);
    for (int k = 0; k < TALL; k++)
      for (int half = 0; half < 2; half++)
        tile.at[k][half] =
            weight * lanes_at(gram + (i + k) * stride + j + half * LANES) - tile.at[k][half];
    tile.put(hessian + i * stride + j, stride);
  });
  for (int j : team.share(rounded_up(columns, TALL))) day.sizes[j] = weight * gram[j * stride + j];
  team.sync();
  for (int i = 0; i < day.site_terms; i++) {
    const Cone<double>& cone = day.site_cones[i];
    if (cone.place != DENSE || &cone == round) continue;
    for (int k : team.share(cone.size)) {
      const double scale = root(cone.rows[k].compliance);
      for (int j = 0; j < vectors; j++)
        as_lanes(work)[k * vectors + j] = scale * as_lanes(day.rows_of(cone))[k * vectors + j];
    }
    team.sync();
    for (int j : team.share((columns + LANES - 1) / LANES))
      for (int k = 0; k < cone.size; k++)
        as_lanes(day.sizes)[j] += as_lanes(work)[k * vectors + j] * as_lanes(work)[k * vectors + j];
    add_gram(team, hessian, stride, 1, work, stride, cone.size, columns);
  }
}

// The diagonal of the Hessian in column `j`, from all diagonal terms but the rows `apart`.
INLINE double diagonal_at(const Day& day, int j, double proximal, const Row<double>* apart) {
  double diagonal = day.curvature[j] + proximal;
  for (int row = 0; row < day.diagonal_rows && j < day.count.span; row += day.call->shape.steps) {
    const Row<double>& r = day.site_rows[row + day.count.first_step + j];
    if (day.site_rows + row != apart) diagonal += r.compliance * r.weight * r.weight;
  }
  return diagonal;
}

// A `plain` Hessian's inverse is a diagonal and a dyad, which become two rows of `hessian`. This is
// the Sherman-Morrison formula, with its denominator as a sum of positive numbers.
INLINE void invert_plain(const Day& day, double proximal) {
  const Team& team = day.team;
  double *const inverse = day.hessian, *const dyad = day.hessian + day.stride;
  const int first = day.count.first_step, span = day.count.span;
  if (day.peak < 0) {
    for (int j : team.share(span)) inverse[j] = 1 / diagonal_at(day, j, proximal, nullptr);
    return team.sync();
  }
  const Row<double>* rows = day.site_cones[day.peak].rows;
  const double guard = guard_for(day, span).share;
  double denominator = 0;
  for (int t : team.share(day.call->shape.steps))
    if (t < first || t >= first + span) denominator += rows[t].compliance;
  for (int j : team.share(span)) {
    const Row<double>& r = rows[first + j];
    const double own = r.compliance * r.weight * r.weight;
    double others = diagonal_at(day, j, proximal, rows);
    others += guard * (own + others), inverse[j] = 1 / (own + others);
    dyad[j] = r.compliance * r.weight * inverse[j];
    denominator += r.compliance * others * inverse[j];
  }
  const double scale = 1 / root(team.sum(denominator) + rows[0].relief_stiffness);
  for (int j : team.share(day.stride)) dyad[j] = j < span ? scale * dyad[j] : 0;
  team.sync();
}

// The Hessian on the load and the links.
APART void factor_site(const Day& day, double proximal) {
  const Team& team = day.team;
  const int columns = day.columns, stride = day.stride;
  factor_circuits(day, proximal);
  for (int i : team.spare(day.site_terms)) prepare(day.site_cones[i]);
  team.sync();
  if (day.plain) return invert_plain(day, proximal);
  fill_hessian(day);
  for (int j : team.share(rounded_up(columns, TALL))) {
    const double diagonal = diagonal_at(day, j, proximal, nullptr);
    day.sizes[j] += diagonal, day.hessian[j * stride + j] += diagonal;
  }
  team.sync();
  factor(team, day.hessian, columns, stride, guard_for(day, columns), day.sizes);
}

// `sums ← Hessian⁻¹·sums`.
APART void solve_site(const Day& day, double* sums) {
  const int groups = day.count.groups;
  for (int chunk : day.team.share(day.chunks)) {
    Lanes* loads = as_lanes(sums + day.stride) + chunk;
    solve_lanes(day.step_factors + chunk * groups * groups, groups, groups,
                [&](int g) -> Lanes& { return loads[g * day.chunks]; });
  }
  if (!day.plain) {
    substitute(day.team, day.hessian, day.columns, day.stride, sums);
  } else if (day.peak < 0) {
    for (int j : day.team.share(day.columns)) sums[j] *= day.hessian[j];
  } else {
    const double* dyad = day.hessian + day.stride;
    double along = 0;
    for (int j : day.team.share(day.columns)) along += dyad[j] * sums[j];
    along = day.team.sum(along);
    for (int j : day.team.share(day.columns)) sums[j] = day.hessian[j] * sums[j] + along * dyad[j];
  }
  day.team.sync();
}
