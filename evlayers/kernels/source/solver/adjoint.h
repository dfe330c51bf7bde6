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
  auto size = [](Bundle<Lanes>& bundle) {
    Lanes found{};
    for (int t = 0; t < bundle.width; t++) {
      Entry<Lanes>& e = bundle.entries[t];
      found = larger(e.power, found), e.d_power = e.d_floor = e.d_ceiling = Lanes{};
    }
    return found;
  };
  settle(day, size, [](auto& cone) {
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
  for (int b : day.team.share(day.count.bundles)) {
    Bundle<Lanes>& bundle = day.bundles[b];
    pack_field(day, bundle, call.d_power, per_kw, &Entry<Lanes>::cost);
    for (int t = 0; t < bundle.width; t++) {
      Entry<Lanes>& e = bundle.entries[t];
      e.power = Lanes{}, e.cost = only(e.open, e.cost);
    }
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
  auto aim = [&](Bundle<Lanes>& bundle) {
    const double* smoothing = day.smoothing + bundle.step;
    for (int t = 0; t < bundle.width; t++) {
      Entry<Lanes>& e = bundle.entries[t];
      const Lanes stiffness =
          smoothing[t] + e.floor_dual * e.over_power + e.ceiling_dual * e.over_headroom;
      e.d_power = e.cost - e.residual - stiffness * e.power;
    }
    for (int i = 0; i < day.vehicle_terms; i++) aim_at_rest(bundle.cones[i]);
  };
  auto take = [&](Bundle<Lanes>& bundle) {
    for (int t = 0; t < bundle.width; t++) bundle.entries[t].power += bundle.entries[t].d_power;
    for (int i = 0; i < day.vehicle_terms; i++) collect(bundle.cones[i]);
  };
  day.for_site_cones([](auto& cone) { aim_at_rest(cone); });
  solve_newton(day, aim, take);
  day.for_site_cones([](auto& cone) { collect(cone); });
  day.team.sync();
  for (int j : day.team.share(day.sums))
    day.site[j] += day.d_site[j], day.site_dual[j] += day.d_site_dual[j];
  day.team.sync();
}

APART void respond(Day& day) {
  load_iterate(day);
  linearise(day, 1, true);
  factorise(day, day.settings->attempts[0].proximal);
  pack_gradients(day);
  for (int round = 0; round <= day.settings->refinements; round++) refine(day);
}
