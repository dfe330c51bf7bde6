// How the solution moves as the costs of power and of shortfall fall.
//
// Once the Newton matrix is factored the iterate is no longer needed, so its fields collect the
// response, and the incoming gradients take the places of the cost and the prices.
#pragma once
#include "mehrotra.h"
#include "results.h"

// What the response leaves of the system without regularisation, as the next right-hand sides.
template <class V>
APART void aim_at_rest(Cone<V>& cone) {
  const V across = cone.beta * sum_rows(cone, 0, [](auto& r) { return r.g * r.dual; });
  const V along =
      cone.alpha * (cone.kind == LORENTZ ? cone.rows[0].dual
                                         : sum_rows(cone, 0, [](auto& r) { return r.dual; }));
  for (int k = 0; k < cone.size; k++) {
    Row<V>& r = cone.rows[k];
    const V curved =
        r.diagonal * r.dual + across * r.g + cone.axis(k) * (along + cone.relief_of(k).relief);
    r.d_dual = only(cone.on, -(r.value + curved));
  }
  for (int k = 0; k < cone.reliefs; k++) {
    Row<V>& r = cone.rows[k];
    r.d_relief =
        only(cone.on, r.price - r.relief_stiffness * r.relief + gathered(cone, k, &Row<V>::dual));
  }
}

template <class V>
INLINE void collect(Cone<V>& cone) {
  for (int k = 0; k < cone.size; k++) cone.rows[k].dual += cone.rows[k].d_dual;
  for (int k = 0; k < cone.reliefs; k++) cone.rows[k].relief += cone.rows[k].d_relief;
  if (cone.kind == ENTROPY)
    cone.temperature = cone.beta * sum_rows(cone, 0, [](auto& r) { return r.g * r.dual; });
}

INLINE void load_iterate(Day& day) {
  transfer_state(day, false);
  auto size = [](Bundle<Lanes>& bundle) { return restart_entries(bundle); };
  set_iterate(day, size, [](auto& cone) {
    forget_step(cone);
    if (cone.kind == ENTROPY) weigh(cone);
  });
}

INLINE void pack_gradients(const Day& day) {
  const Call& call = *day.call;
  const double per_kw = day.power_unit / day.money_unit;
  auto clear = [](auto& cone) {
    for (int k = 0; k < cone.size; k++)
      cone.rows[k].dual = cone.rows[k].relief = cone.rows[k].price = decltype(cone.on){};
  };
  auto clear_entries = [](Bundle<Lanes>& bundle) {
    for (int t = 0; t < bundle.width; t++) {
      Entry<Lanes>& e = bundle.entries[t];
      e.power = Lanes{}, e.cost = only(e.open, e.cost);
    }
  };
  if (day.keeps_battery()) pack_parts(day, call.d_power, per_kw, &Entry<Lanes>::cost);
  for_parts(day, [&](auto& part, auto) { clear_entries(part); });
  for (int b : day.team.share(day.count.bundles)) {
    Bundle<Lanes>& bundle = day.bundles[b];
    pack_field(day, bundle, call.d_power, per_kw, &Entry<Lanes>::cost);
    clear_entries(bundle);
    for (int i = 0; i < day.vehicle_terms; i++) clear(bundle.cones[i]);
    for (int l = 0; l < LANES && bundle.owner[l] >= 0; l++)
      for (int k = 0; k < bundle.cones[0].reliefs; k++)
        lane(bundle.rows[k].price, l) = per_kw * call.d_relief(day.index, bundle.owner[l], k);
  }
  day.for_site_cones(clear);
  for (int j : day.team.share(day.sums)) day.site[j] = day.site_dual[j] = 0;
  day.team.sync();
}

// One solve for what the response so far leaves.
APART void refine(const Day& day) {
  for (int b : day.team.share(day.count.bundles)) apply_bundle(day, day.bundles[b]);
  apply_site(day);
  auto aim_entries = [](Bundle<Lanes>& bundle, auto smoothing) {
    for (int t = 0; t < bundle.width; t++) {
      Entry<Lanes>& e = bundle.entries[t];
      e.d_power = e.cost - e.residual - (smoothing(t) + stiffness_of_bounds(e)) * e.power;
    }
  };
  auto take_entries = [](Bundle<Lanes>& bundle) {
    for (int t = 0; t < bundle.width; t++) bundle.entries[t].power += bundle.entries[t].d_power;
  };
  auto aim = [&](Bundle<Lanes>& bundle) {
    aim_entries(bundle, smoothing_of(day, bundle));
    for (int i = 0; i < day.vehicle_terms; i++) aim_at_rest(bundle.cones[i]);
  };
  auto take = [&](Bundle<Lanes>& bundle) {
    take_entries(bundle);
    for (int i = 0; i < day.vehicle_terms; i++) collect(bundle.cones[i]);
  };
  day.for_site_cones([](auto& cone) { aim_at_rest(cone); });
  for_parts(day, aim_entries);
  solve_newton(day, aim, take);
  for_parts(day, [&](auto& part, auto) { take_entries(part); });
  day.for_site_cones([](auto& cone) { collect(cone); });
  day.team.sync();
  for (int j : day.team.share(day.sums))
    day.site[j] += day.d_site[j], day.site_dual[j] += day.d_site_dual[j];
  day.team.sync();
}

// See `doubt` in `native/linearisation.py`.
APART double doubt(const Day& day) {
  Most found;
  auto nearness = [](auto a, auto b) { return smaller(a, b) / larger(a, b); };
  auto of_entries = [&](const Bundle<Lanes>& bundle) {
    for (int t = 0; t < bundle.width; t++) {
      const Entry<Lanes>& e = bundle.entries[t];
      found.add(nearness(e.power, e.floor_dual)), found.add(nearness(e.headroom, e.ceiling_dual));
    }
  };
  auto of_cone = [&](auto& cone) {
    if (cone.kind == ENTROPY || (cone.kind == LORENTZ && cone.place != DENSE)) found.add(cone.on);
    for (int k = 0; k < (cone.kind == ORTHANT ? cone.size : 0); k++)
      found.add(only(cone.on, nearness(cone.rows[k].slack, cone.rows[k].dual)));
    for (int k = 0; k < (cone.bounded() ? cone.reliefs : 0); k++)
      found.add(only(cone.on, nearness(cone.rows[k].relief, cone.rows[k].relief_dual)));
  };
  for (int b : day.team.share(day.count.bundles)) {
    of_entries(day.bundles[b]);
    for (int i = 0; i < day.vehicle_terms; i++) of_cone(day.bundles[b].cones[i]);
  }
  for_parts(day, [&](auto& part, auto) { of_entries(part); });
  day.for_site_cones(of_cone);
  return day.team.max(found.own());
}

// Further steps, which tell the active constraints from the nearly active.
INLINE void polish(Day& day) {
  const Settings& s = *day.settings;
  for (int most_steps = s.polish_steps;;) {
    Progress here = linearise(day, 1);
    const double allowed = s.polish_slip * here.error;
    int steps = 0;
    for (; steps < most_steps && here.error <= allowed && !day.team.stopped(); steps++) {
      if (here.gap <= s.polished_gap * larger(magnitude(here.objective), 1.0)) break;
      if (doubt(day) <= s.decided) break;
      take_step(day, here, s.polished_gap, s.attempts[1]), here = linearise(day, 1);
    }
    if (here.error <= allowed || !steps) return;
    // Once more without the step that went wrong, which may have left NaN in the padding too.
    most_steps = steps - 1, pack_program(day), load_iterate(day);
  }
}

// A cone's `H` as gradients need it; see `settle` in `native/cones.py`.
template <class V>
APART void settle_cone(Cone<V>& cone, double cap, bool sharp) {
  Row<V>* rows = cone.rows;
  auto limit = [=](V ratio, bool square) {
    return smaller(larger(square ? ratio * ratio : ratio, 1 / cap), cap);
  };
  for (int k = 0; k < (cone.bounded() ? cone.reliefs : 0); k++)
    rows[k].relief_stiffness = limit(rows[k].relief_stiffness, sharp);
  if (cone.kind == LORENTZ) {
    const V of_slack = 1 / larger(cone.slack_size, rows[0].slack / root(cap));
    const V of_dual = 1 / larger(cone.dual_size, rows[0].dual / root(cap));
    const V product = sum_rows(cone, 0, [](auto& r) { return r.slack * r.dual; });
    const V norm = 1 / root(2 + 2 * larger(product, 0.0) * of_slack * of_dual);
    const V square = limit(rows[0].slack / rows[0].dual, false);
    for (int k = 0; k < cone.size; k++)
      rows[k].g = norm * (of_slack * rows[k].slack - of_dual * rows[k].dual),
      rows[k].diagonal = square;
    rows[0].g = root(1 + sum_rows(cone, 1, [](auto& r) { return r.g * r.g; }));
    cone.alpha = -2 * square, cone.beta = 2 * square;
  } else if (cone.kind != FREE) {
    for (int k = 0; k < cone.size; k++)
      rows[k].diagonal =
          limit(rows[k].slack / rows[k].dual, sharp) + cone.temperature / rows[k].dual;
    if (cone.kind == ENTROPY) cone.beta = smaller(cone.beta, cap / cone.gamma);
  }
}

APART void respond(Day& day) {
  const Settings& s = *day.settings;
  const bool sharp = day.call->tolerance <= s.sharp_tolerance;
  load_iterate(day);
  if (sharp) polish(day);
  else linearise(day, 1);
  auto settle_entries = [=](Bundle<Lanes>& bundle) {
    for (int t = 0; t < (sharp ? bundle.width : 0); t++) {
      Entry<Lanes>& e = bundle.entries[t];
      e.over_power *= e.floor_dual * e.over_power;
      e.over_headroom *= e.ceiling_dual * e.over_headroom;
    }
  };
  for_parts(day, [&](auto& part, auto) { settle_entries(part); });
  for (int b : day.team.share(day.count.bundles)) {
    Bundle<Lanes>& bundle = day.bundles[b];
    settle_entries(bundle);
    for (int i = 0; i < day.vehicle_terms; i++) settle_cone(bundle.cones[i], s.stiffest, sharp);
  }
  day.for_site_cones([&](auto& cone) { settle_cone(cone, s.stiffest, sharp); });
  day.team.sync();
  factorise(day, s.attempts[0].proximal);
  pack_gradients(day);
  for (int round = 0; round <= s.refinements; round++) refine(day);
}
