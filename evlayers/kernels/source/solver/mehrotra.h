// The interior-point loop on one day; step for step that of `native/mehrotra.py`.
#pragma once
#include "schur.h"

struct Progress {
  double error, gap, objective;
};

template <class Smoothing>
INLINE void linearise_entries(const Day& day, Bundle<Lanes>& bundle, Smoothing smoothing,
                              Errors& errors) {
  Entry<Lanes>* const entries = bundle.entries;
  const double dual_size = day.dual_size;
  const Lanes capped = bundle.capped;
  Lanes gap{}, objective{}, of_power{}, worst{};
  for (int t = 0, width = bundle.width; t < width; t++) {
    Entry<Lanes>& e = entries[t];
    const Lanes power = e.power, floor_slack = power + (1 - e.open), bend = smoothing(t) * power;
    const Lanes over = e.open / (floor_slack * e.headroom);  // one division for the two
    const Lanes residual = e.residual + e.cost + bend;
    const Lanes lacking = (residual - e.floor_dual + e.ceiling_dual) * e.open;
    gap += power * e.floor_dual + e.headroom * e.ceiling_dual;
    objective += (e.cost + 0.5 * bend) * power, of_power += power * lacking;
    worst = larger(magnitude(lacking) / (dual_size + magnitude(e.cost)), worst);
    e.over_power = over * e.headroom, e.over_headroom = over * floor_slack * capped,
    e.residual = residual;
  }
  errors.gap.add(gap), errors.objective.add(objective), errors.of_power.add(of_power),
      errors.dual.add(worst);
}

INLINE void linearise_bundle(const Day& day, Bundle<Lanes>& bundle, Errors& errors) {
  apply_bundle(day, bundle);
  linearise_entries(day, bundle, smoothing_of(day, bundle), errors);
  for (int i = 0; i < day.vehicle_terms; i++) linearise_cone(bundle.cones[i], day, errors);
}

// The residuals, and the largest of the relative duality gap and the relative residuals.
APART Progress linearise(const Day& day, double leniency) {
  const Team& team = day.team;
  Errors errors;
  for (int b : team.share(day.count.bundles)) linearise_bundle(day, day.bundles[b], errors);
  apply_site(day);
  for_parts(day, [&](auto& part, auto bend) { linearise_entries(day, part, bend, errors); });
  day.for_site_cones([&](auto& cone) { linearise_cone(cone, day, errors); });
  for (int j : team.share(day.sums / LANES)) {
    const Lanes site = as_lanes(day.site)[j], dual = as_lanes(day.site_dual)[j],
                uncoupled = as_lanes(day.uncoupled)[j];
    errors.dual.add(magnitude(as_lanes(day.site_residual)[j]) / (day.dual_size + magnitude(dual)));
    errors.primal.add(magnitude(uncoupled) / (1 + magnitude(site)));
    errors.of_sums.add(dual * uncoupled),
        errors.objective.add(0.5 * as_lanes(day.curvature)[j] * site * site);
  }
  double all[] = {errors.gap.own(),      errors.objective.own(), errors.unsettled.own(),
                  errors.of_power.own(), errors.of_sums.own(),   errors.dual.own(),
                  errors.primal.own()};
  team.join(all, 5);
  const double gap = all[0], objective = all[1], dual = all[5] / leniency, primal = all[6];
  const double unsettled = all[2] + magnitude(all[3]) + magnitude(all[4]);
  const double relative = (gap + unsettled / leniency) / larger(magnitude(objective), 1.0);
  // In this order, a gap that is not a number is the result.
  return {larger(larger(dual, primal), relative), gap, objective};
}

INLINE void aim_entries(Bundle<Lanes>& bundle, double target, double trust) {
  Entry<Lanes>* const entries = bundle.entries;
  for (int t = 0, width = bundle.width; t < width; t++) {
    Entry<Lanes>& e = entries[t];
    const Lanes moved = trust * e.d_power;
    const Lanes floor = (target - moved * e.d_floor) * e.over_power;
    const Lanes ceiling = (target + moved * e.d_ceiling) * e.over_headroom;
    e.d_power = floor - ceiling - e.residual, e.d_floor = floor, e.d_ceiling = ceiling;
  }
}

INLINE void complete_entries(Bundle<Lanes>& bundle, Reach& reach) {
  Entry<Lanes>* const entries = bundle.entries;
  Lanes pace{}, linear{}, quadratic{};
  for (int t = 0, width = bundle.width; t < width; t++) {
    Entry<Lanes>& e = entries[t];
    const Lanes change = e.d_power, rise = change * e.over_power, fall = change * e.over_headroom;
    const Lanes floor = e.d_floor - e.floor_dual * (1 + rise);
    const Lanes ceiling = e.d_ceiling - e.ceiling_dual * (1 - fall);
    // A pair that is not there gives 0/0, which `larger` passes over.
    const Lanes own =
        larger(-floor / e.floor_dual, larger(-ceiling / e.ceiling_dual, larger(-rise, fall)));
    pace = larger(own, pace);
    linear += e.power * floor + e.headroom * ceiling + change * (e.floor_dual - e.ceiling_dual);
    quadratic += change * (floor - ceiling);
    e.d_floor = floor, e.d_ceiling = ceiling;
  }
  reach.simple.add(pace), reach.linear.add(linear), reach.quadratic.add(quadratic);
}

struct Step {
  double pace, linear, quadratic;
};

// The step to the barrier parameter `target`. `trust` weighs the second-order term of the last one.
APART Step direction(const Day& day, double target, double trust, double overreach) {
  Reach reach;
  auto aim = [&](Bundle<Lanes>& bundle) {
    aim_entries(bundle, target, trust);
    for (int i = 0; i < day.vehicle_terms; i++) aim_cone(bundle.cones[i], target, trust);
  };
  auto complete = [&](Bundle<Lanes>& bundle) {
    complete_entries(bundle, reach);
    for (int i = 0; i < day.vehicle_terms; i++) {
      Cone<Lanes>& cone = bundle.cones[i];
      if (cone.kind == LORENTZ)
        apply_rows(bundle, cone.rows - bundle.rows, cone.size, &Entry<Lanes>::d_power);
      complete_cone(cone, reach);
    }
  };
  day.for_site_cones([&](auto& cone) { aim_cone(cone, target, trust); });
  for_parts(day, [&](auto& part, auto) { aim_entries(part, target * day.emphasis, trust); });
  solve_newton(day, aim, complete);
  for_parts(day, [&](auto& part, auto) { complete_entries(part, reach); });
  day.for_site_cones([&](auto& cone) { complete_cone(cone, reach); });
  double all[] = {reach.linear.own(), reach.quadratic.own(), reach.simple.own(),
                  reach.strict.own()};
  day.team.join(all, 2);
  return {larger(all[2] / overreach, all[3]), all[0], all[1]};
}

// The sizes of the iterate, after `move(bundle)` and `move(cone)` have set it.
template <class MoveBundle, class MoveCone>
INLINE void set_iterate(Day& day, MoveBundle move_bundle, MoveCone move_cone) {
  Most primal, dual;
  auto cone = [&](auto& own) { move_cone(own), dual.add(largest_dual(own)); };
  for (int b : day.team.share(day.count.bundles)) {
    primal.add(move_bundle(day.bundles[b]));
    for (int i = 0; i < day.vehicle_terms; i++) cone(day.bundles[b].cones[i]);
  }
  for_parts(day, [&](auto& part, auto) { primal.add(move_bundle(part)); });
  day.for_site_cones(cone);
  double sizes[] = {primal.own(), dual.own()};
  day.team.join(sizes, 0);
  day.primal_size = larger(sizes[0], 1.0), day.dual_size = larger(sizes[1], 1.0);
}

// Forget the last step, and give the largest power.
INLINE Lanes restart_entries(Bundle<Lanes>& bundle) {
  Lanes size{};
  for (int t = 0; t < bundle.width; t++) {
    Entry<Lanes>& e = bundle.entries[t];
    size = larger(e.power, size), e.d_power = e.d_floor = e.d_ceiling = Lanes{};
  }
  return size;
}

// Take the step. Power and headroom stop together, so that their sum stays the charger's limit.
APART void advance(Day& day, double length, double kept) {
  for (int j : day.team.share(day.sums))
    day.site[j] += length * day.d_site[j], day.site_dual[j] += length * day.d_site_dual[j];
  auto move_bundle = [=](Bundle<Lanes>& bundle) {
    Entry<Lanes>* const entries = bundle.entries;
    const Lanes capped = bundle.capped, room = (1 - kept) + (1 - capped) * HUGE_NUMBER;
    Lanes size{};
    for (int t = 0, width = bundle.width; t < width; t++) {
      Entry<Lanes>& e = entries[t];
      const Lanes rise =
          smaller(room * e.headroom, larger((kept - 1) * e.power, length * e.d_power));
      size = larger(e.power += rise, size), e.headroom -= rise * capped;
      e.floor_dual = larger(kept * e.floor_dual, e.floor_dual + length * e.d_floor);
      e.ceiling_dual = larger(kept * e.ceiling_dual, e.ceiling_dual + length * e.d_ceiling);
    }
    return size;
  };
  set_iterate(day, move_bundle,
              [&](auto& cone) { advance_cone(cone, *day.settings, length, kept); });
}

// One predictor-corrector step.
INLINE void take_step(Day& day, const Progress& here, double tolerance, const Attempt& attempt) {
  const Settings& s = *day.settings;
  factorise(day, attempt.proximal);
  const double size = larger(magnitude(here.objective), 1.0),
               lowest = s.gap_floor * tolerance * size;
  const Step predicted = direction(day, lowest / day.degree, 0, 1);
  const double reach = 1 / larger(predicted.pace, 1.0);
  const double left =
      1 + (reach * (predicted.linear + reach * predicted.quadratic) - lowest) / here.gap;
  double centring = 1;
  for (int i = 0; i < s.centring_power; i++) centring *= smaller(larger(left, 0.0), 1.0);
  const double floor =
      larger(smaller(attempt.lead * here.error * size, s.least_progress * here.gap), lowest);
  const double target = larger(centring * here.gap, floor) / day.degree;
  const double pace =
      direction(day, target, smaller(reach / s.trusted_reach, 1.0), attempt.overreach).pace;
  const double short_by =
      smaller(larger(s.closing * here.error, attempt.closest), 1 - attempt.step_fraction);
  const double fraction = 1 - short_by - s.blocked_margin * (1 - 1 / larger(pace, 1.0));
  const double kept = smaller(larger(s.kept_per_centring * centring, short_by), attempt.most_kept);
  advance(day, fraction / larger(pace, fraction), kept);
}

// Iterate until the day has converged, diverged or stalled.
APART Progress optimise(Day& day, double tolerance, const Attempt& attempt, Word& iterations) {
  const Settings& s = *day.settings;
  double best = HUGE_NUMBER, deadline = attempt.patience;
  for (int iteration = 0;; iteration++, iterations++) {
    const Progress here = linearise(day, attempt.leniency);
    if (here.error < 0.5 * best)
      best = here.error, deadline = smaller(iteration + attempt.patience, s.max_iterations);
    const bool bounded = larger(day.primal_size, day.dual_size) < s.diverged;
    if (!(here.error > tolerance && bounded && iteration < deadline) || day.team.stopped())
      return here;
    take_step(day, here, tolerance, attempt);
  }
}
