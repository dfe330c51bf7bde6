// The first iterate; `native/start.py` explains it.
#pragma once
#include "mehrotra.h"

template <class V, class Term>
INLINE V most_of_rows(const Cone<V>& cone, Term term) {
  V found = term(cone.rows[0]);
  for (int k = 1; k < cone.size; k++) found = larger(term(cone.rows[k]), found);
  return found;
}

// A peak just above the load, with most of its price spread over the steps.
template <class V>
INLINE void start_above_peak(Cone<V>& cone, double barrier) {
  Row<V>* rows = cone.rows;
  const V price = rows[0].relief_dual, peak = most_of_rows(cone, [](auto& r) { return -r.slack; });
  const V relief = rows[0].relief = 1.1 * larger(peak, 0.0) + barrier * cone.size / price;
  for (int k = 0; k < cone.size; k++) rows[k].slack += relief;
  const V spread = sum_rows(cone, 0, [](auto& r) { return 1 / r.slack; });
  for (int k = 0; k < cone.size; k++) rows[k].dual = 0.7 * price / (rows[k].slack * spread);
  rows[0].relief_dual = larger(barrier / relief, 0.3 * price);
}

// From each row's `value` at the first power.
template <class V>
APART void start_cone(Cone<V>& cone, double barrier) {
  Row<V>* const rows = cone.rows;
  const int size = cone.size;
  const V need =
      cone.place == DIAGONAL ? V{} : most_of_rows(cone, [](auto& r) { return r.offset; });
  forget_step(cone);
  cone.temperature = cone.alpha = cone.beta = V{};
  cone.margin = filled<V>(1.0);
  for (int k = 0; k < size; k++) {
    Row<V>& r = rows[k];
    r.dual = r.slack = r.relief = r.relief_dual = V{};
    if (cone.kind != FREE) r.slack = r.value - r.offset;
    if (cone.bounded() && k < cone.reliefs)
      r.relief_dual = larger(r.price, 0.1), r.relief = larger(barrier / r.relief_dual, 0.2 * need);
  }
  if (cone.kind == FREE) return;
  if (cone.place == DIAGONAL) {
    if (cone.relief == SHARED) return start_above_peak(cone, barrier);
    const V room =
        larger(0.3 * most_of_rows(cone, [](auto& r) { return magnitude(r.value); }), 1.0);
    for (int k = 0; k < size; k++)
      rows[k].slack = larger(rows[k].slack, room),
      rows[k].dual = larger(barrier / rows[k].slack, barrier / 3);
    return;
  }
  const bool round = cone.kind == LORENTZ;
  const int axial = round ? 1 : size;
  const V lack =
      round ? root(sum_rows(cone, 1, [](auto& r) { return r.slack * r.slack; })) - rows[0].slack
            : most_of_rows(cone, [](auto& r) { return -r.slack; });
  if (cone.place == BY_STEP) {
    rows[0].slack += larger(lack + larger(-0.3 * rows[0].offset, 1.0), 0.0);
    rows[0].dual = barrier * size / rows[0].slack;
    return;
  }
  V lift = larger(lack, 0.0) + 0.5 * barrier * axial;
  if (cone.relief == EPIGRAPH)
    lift = rows[0].relief = lack + barrier * axial +
                            0.5 * most_of_rows(cone, [](auto& r) { return magnitude(r.slack); });
  for (int k = 0; k < axial; k++) rows[k].slack += lift, rows[k].dual = filled<V>(1.0 / axial);
  if (cone.kind != ENTROPY) return;
  const V budget = 0.25 * cone.gamma;
  const V distance = -sum_rows(cone, 0, [=](auto& r) {
    return logarithm(double(size) * r.weight);
  }) / double(size);
  const V share = budget / larger(distance, budget);
  for (int k = 0; k < size; k++)
    rows[k].dual = rows[k].weight + share * (rows[k].dual - rows[k].weight);
  cone.margin = 0.75 * cone.gamma;
  cone.temperature =
      sum_rows(cone, 0, [](auto& r) { return r.slack * r.dual; }) / (double(size) * cone.margin);
  weigh(cone);
}

INLINE void start_entry(Entry<Lanes>& e, const Bundle<Lanes>& bundle, Lanes level, double barrier) {
  e.power = level * e.open;
  e.headroom = bundle.capped > Lanes{} ? bundle.upper - level : filled<Lanes>(1.0);
  e.floor_dual = barrier * e.open / level;
  e.ceiling_dual = barrier * e.open * bundle.capped / e.headroom;
}

INLINE void start_battery(const Day& day, double barrier) {
  const double kw = lane(day.parts[IN].upper, 0), full = lane(day.parts[LEVEL].upper, 0);
  const double stock = -sum_rows(day.balance(), 0, [](auto& r) { return r.offset; });
  const double flow = smaller(larger(0.05 * kw, 1.0), 0.5 * kw);
  const double margin = smaller(0.5 * full, 2 * kw);
  for (int k = 0; k < BATTERY_PARTS; k++) {
    Bundle<Lanes>& part = day.parts[k];
    const double level = k == LEVEL ? smaller(larger(stock, margin), full - margin) : flow;
    for (int c = 0; c < part.width; c++)
      start_entry(part.entries[c], part, filled<Lanes>(level), barrier * day.emphasis);
  }
}

INLINE void start_bundle(const Day& day, Bundle<Lanes>& bundle, double barrier, bool warm) {
  Entry<Lanes>* const entries = bundle.entries;
  const Lanes upper = bundle.upper;
  Lanes open{};
  for (int t = 0; t < bundle.width; t++) open += entries[t].open;
  const Lanes need = most_of_rows(bundle.cones[0], [](auto& r) { return r.offset; });
  const Lanes even = smaller(larger(smaller(need / larger(open, 1.0), upper), 1.0), 0.7 * upper);
  for (int t = 0; t < bundle.width; t++) {
    Entry<Lanes>& e = entries[t];
    Lanes level = even;
    if (warm) level += 0.8 * (smaller(e.d_power, upper) - level);
    start_entry(e, bundle, level, barrier);
  }
  apply_rows(bundle, 0, day.height + day.links, &Entry<Lanes>::power);
}

// With `warm`, the entries' `d_power` holds a plan to lean towards.
APART void start(Day& day, double barrier, bool warm) {
  const Team& team = day.team;
  if (warm) barrier = 0.3;
  for (int b : team.share(day.count.bundles)) start_bundle(day, day.bundles[b], barrier, warm);
  if (day.keeps_battery()) start_battery(day, barrier);
  for (int j : team.share(day.sums))
    day.site[j] = day.uncoupled[j] = 0;  // a failure may have left NaN
  for (int j : team.share(day.schur_stride)) day.packed[j] = 0;
  couple(day, day.site, &Entry<Lanes>::power);
  apply_site_rows(day, day.site);
  for (int j : team.share(day.sums)) day.site_dual[j] = day.curvature[j] * day.site[j];
  set_iterate(
      day, [](auto& bundle) { return restart_entries(bundle); },
      [&](auto& cone) { start_cone(cone, barrier); });
  add_site_columns(day, day.site_dual, -1, false);
}
