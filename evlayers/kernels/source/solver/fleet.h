// The vehicles' part of the Newton system: each bundle's block, which one thread eliminates.
#pragma once
#include "site.h"

// Factor `AΘAᵀ + H = UᵀU`, and leave `U⁻ᵀAΘ` in `reduced`. Links are further rows of `A`.
APART void factor_bundle(const Day& day, Bundle<Lanes>& bundle, double proximal, Lanes* reduced) {
  const int width = bundle.width, pivots = day.height, height = pivots + day.links;
  Entry<Lanes>* const entries = bundle.entries;
  Lanes *const block = bundle.factor, *const matrix = bundle.matrix;
  Row<Lanes>* const rows = bundle.rows;
  const double* smoothing = day.smoothing + bundle.step;
  const Tally tally(day, bundle);
  if (bundle.has_stairs) {
    factor_stairs(day, bundle, proximal);
    for (int t = 0; t < width; t++) tally.add(t, entries[t].compliance);
    return;
  }
  for (int t = 0; t < width; t++) {
    const Lanes compliance = comply(entries[t], smoothing[t] + proximal);
    reduced[t] = matrix[t] * compliance, tally.add(t, compliance);
  }
  for (int k = 1; k < height; k++)
    for (int t = 0; t < width; t++)
      reduced[k * width + t] = matrix[k * width + t] * entries[t].compliance;
  multiply_rows(block, reduced, matrix, height, width);
  for (int k = pivots; k < height; k++) rows[k].diagonal = block[k * height + k];
  for (int i = 0; i < day.vehicle_terms; i++) {
    const Cone<Lanes>& cone = bundle.cones[i];
    Row<Lanes>* own = cone.rows;
    for (int k = 0; k < cone.reliefs; k++)
      own[k].compliance = 1 / (own[k].relief_stiffness + proximal);
    if (cone.relief == EPIGRAPH) {  // as `native/newton.py` explains
      const Lanes* diagonal = block + (own - rows) * (height + 1);
      Lanes stiffest = filled<Lanes>(HUGE_NUMBER);
      for (int k = 0; k < (cone.kind == LORENTZ ? 1 : cone.size); k++)
        stiffest =
            smaller(diagonal[k * (height + 1)] + own[k].diagonal + cone.beta * own[k].g * own[k].g,
                    stiffest);
      own[0].compliance = smaller(own[0].compliance * larger(magnitude(own[0].relief), 1.0),
                                  day.settings->free_cost * larger(stiffest, 1.0));
    }
    const Lanes along = cone.alpha + (cone.shared() ? own[0].compliance : Lanes{});
    const bool coupled = cone.shared() || cone.kind == ENTROPY || cone.kind == LORENTZ;
    for (int k = 0; k < cone.size; k++) {
      Lanes* row = block + (own - rows + k) * (height + 1) - k;
      row[k] += own[k].diagonal + (cone.relief == EACH ? own[k].compliance : Lanes{});
      const Lanes normal = cone.beta * own[k].g, axial = along * cone.axis(k);
      for (int l = k; l < (coupled ? cone.size : 0); l++)
        row[l] += normal * own[l].g + axial * cone.axis(l);
      own[k].normal = row[k] - cone.alpha * cone.axis(k);
    }
  }
  factor_lanes(block, height, pivots, guard_for(day, pivots),
               [=](int k) { return rows[k].normal; });
  forward_lanes(block, height, pivots, reduced, width);
}

// As `answer_bundle`. The rows' `d_dual` keep their right-hand sides until the second part.
template <bool FIRST>
APART void answer_stairs(const Day& day, Bundle<Lanes>& bundle) {
  Entry<Lanes>* const entries = bundle.entries;
  Row<Lanes>* const rows = bundle.rows;
  const int height = day.height;
  if constexpr (FIRST) {
    for (int k = 0; k < height; k++) {
      Row<Lanes>& r = rows[k];
      r.d_dual -= r.d_relief *= r.compliance, r.value = r.normal * r.d_dual;
    }
    deposit(day, bundle, &Row<Lanes>::value);
    const Tally tally(day, bundle);
    solve_stairs<true>(
        bundle, [=](int t) { return entries[t].d_power; },
        [=](int t, Lanes change) { tally.add(t, entries[t].d_power = change); });
  } else {
    const Prices prices(day, bundle, day.d_site_dual);
    solve_stairs<false>(
        bundle, [=](int t) { return filled<Lanes>(-prices(t)); },
        [=](int t, Lanes change) { entries[t].d_power += change; });
    climb(day, bundle, &Entry<Lanes>::d_power);
    for (int k = 0; k < height; k++) {
      Row<Lanes>& r = rows[k];
      r.d_dual = r.normal * (r.d_dual - r.value), r.d_relief += r.compliance * r.d_dual;
    }
  }
}

// The first part of a bundle's step answers its right-hand sides, in place. The second adds its
// answer to the change of the sums' multipliers.
template <bool FIRST>
APART void answer_bundle(const Day& day, Bundle<Lanes>& bundle) {
  if (bundle.has_stairs) return answer_stairs<FIRST>(day, bundle);
  const int width = bundle.width, height = day.height;
  Entry<Lanes>* const entries = bundle.entries;
  Row<Lanes>* const rows = bundle.rows;
  Lanes* const push = day.own_scratch();
  if constexpr (!FIRST) {
    const Prices prices(day, bundle, day.d_site_dual);
    const double* links = day.d_site_dual + day.count.span;
    combine_whole(
        bundle.matrix + height * width, day.links, width,
        [=](int l) { return filled<Lanes>(links[l]); },
        [=](int t, Lanes sum) { push[t] = -prices(t) - sum; });
  }
  dots(
      bundle.matrix, width, height, width,
      [=](int t) { return entries[t].compliance * (FIRST ? entries[t].d_power : push[t]); },
      [=](int k, Lanes sum) { rows[k].value = FIRST ? rows[k].d_dual - sum : -sum; });
  for (int i = 0; i < (FIRST ? day.vehicle_terms : 0); i++) {
    const Cone<Lanes>& cone = bundle.cones[i];
    for (int k = 0; k < cone.reliefs; k++) cone.rows[k].d_relief *= cone.rows[k].compliance;
    for (int k = 0; k < (cone.reliefs ? cone.size : 0); k++)
      cone.rows[k].value -= cone.axis(k) * cone.relief_of(k).d_relief;
    for (int k = 0; k < cone.size; k++) cone.rows[k].value *= cone.on;
  }
  solve_lanes(bundle.factor, height + day.links, height,
              [=](int k) -> Lanes& { return rows[k].value; });
  const Tally tally(day, bundle);
  combine_whole(
      bundle.matrix, height, width, [=](int k) { return rows[k].value; },
      [=](int t, Lanes sum) {
        Entry<Lanes>& e = entries[t];
        if constexpr (FIRST) tally.add(t, e.d_power = e.compliance * (e.d_power + sum));
        else e.d_power += e.compliance * (push[t] + sum);
      });
  for (int k = 0; k < height; k++)
    rows[k].d_dual = FIRST ? rows[k].value : rows[k].d_dual + rows[k].value;
  for (int i = 0; i < day.vehicle_terms; i++) {
    const Cone<Lanes>& cone = bundle.cones[i];
    for (int k = 0; k < cone.reliefs; k++)
      cone.rows[k].d_relief += cone.rows[k].compliance * gathered(cone, k, &Row<Lanes>::value);
  }
  if (FIRST && day.links) apply_rows(bundle, height, day.links, &Entry<Lanes>::d_power);
}
