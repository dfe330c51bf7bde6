// What is left for the sums' multipliers: `S = Hessian⁻¹ + direct − RᵀR`, with `R` the vehicles'
// reduced rows.
//
// Circuits add a load for each group and step. Where the vehicles have fewer rows than that, the
// same system is solved as `[I R; Rᵀ B]`, with the groups' loads eliminated step by step.
#pragma once
#include "fleet.h"

INLINE double& schur_at(const Day& day, int i, int j) {
  return day.schur[Word(i) * day.schur_stride + j];
}

// Entry `(g, h)` in step `t` of a block that is kept for each chunk of steps.
INLINE double step_entry(const Day& day, Lanes* blocks, int t, int g, int h) {
  return lane(blocks[(t / LANES * day.count.groups + g) * day.count.groups + h], t % LANES);
}

// The bundle's reduced rows, one vehicle to a row, from a column that starts a tile.
INLINE void transpose(const Day& day, const Bundle<Lanes>& bundle, Lanes* reduced, double* out) {
  const int skip = bundle.column % TALL, width = bundle.width, stride = stride_for(skip + width);
  for (int k = 0; k < day.height; k++) {
    double* rows = out + k * LANES * stride;
    for (int l = 0; l < LANES; l++) {
      for (int j = 0; j < TALL; j += LANES) lanes_at(rows + l * stride + j) = Lanes{};
      for (int j = (skip + width) & -LANES; j < stride; j += LANES)
        lanes_at(rows + l * stride + j) = Lanes{};
    }
    for (int t = 0; t < width; t++) {
      for (int l = 0; l < LANES; l++) rows[l * stride + skip + t] = lane(reduced[k * width + t], l);
    }
  }
}

// A link's entries are one member's, whatever the bundle. It does not wait for the rest.
INLINE void add_links(const Day& day, const Bundle<Lanes>& bundle, const Lanes* reduced) {
  const int height = day.height + day.links, span = day.count.span;
  for (int l : day.team.share(day.links)) {
    const int k = day.height + l;
    for (int t = 0; t < bundle.width; t++) {
      const double cross = total(reduced[k * bundle.width + t]);
      schur_at(day, bundle.step + t, span + l) += cross;
      if (bundle.group >= 0) schur_at(day, span + l, bundle.column + t) += cross;
    }
    for (int j = k; j < height; j++)
      schur_at(day, span + l, span + l + j - k) += total(bundle.factor[k * height + j]);
    day.sizes[span + l] += total(bundle.rows[k].diagonal);
  }
}

// Take away the `RᵀR` of some bundles, whose transposed rows lie `slot` apart. In a team, a member
// keeps its tiles through all the bundles, so that no bundle has to wait for another.
INLINE void subtract_grams(const Day& day, const Bundle<Lanes>* bundles, int count, Word slot) {
  const int order = day.count.order, stride = day.schur_stride, rows = day.height * LANES;
  auto length = [](auto& bundle) { return bundle.column % TALL + bundle.width; };
  if (day.team.size == 1) {
    if (bundles->has_stairs) return;
    const int corner = bundles->column & -TALL, own = length(*bundles);
    return add_gram(day.team, &schur_at(day, corner, corner), stride, -1, day.transposed,
                    stride_for(own), rows, own);
  }
  day.team.tiles(order, order, TALL, WIDE, [&](int i, int j) {
    Tile tile;
    for (int b = 0; b < count; b++) {
      const int corner = bundles[b].column & -TALL, own = length(bundles[b]);
      if (bundles[b].has_stairs || i < corner || j >= corner + own) continue;
      double* start = day.transposed + b * slot;
      tile.add(start + (i - corner), stride_for(own), start + (j - corner), stride_for(own), rows);
    }
    tile.add_to(&schur_at(day, i, j), stride, -1);
  });
  day.team.sync();
}

// Members factor a bundle each, and then take those bundles' `RᵀR` away together.
APART void eliminate_fleet(const Day& day, double proximal) {
  const Team& team = day.team;
  const Word steps = day.call->shape.steps, height = day.height + day.links;
  const Word slot = height * LANES * stride_for(steps + TALL);
  for (int first = 0; first < day.count.bundles; first += team.size) {
    const int count = least(team.size, day.count.bundles - first);
    if (team.rank < count) {
      Bundle<Lanes>& bundle = day.bundles[first + team.rank];
      Lanes* reduced = day.own_scratch();
      factor_bundle(day, bundle, proximal, reduced);
      if (!day.count.by_vehicle && !bundle.has_stairs)
        transpose(day, bundle, reduced, day.transposed + team.rank * slot);
      for (int t = 0; t < (day.count.by_vehicle ? bundle.width : 0); t++) {
        Lanes* row =
            as_lanes(day.reduced + Word(bundle.step + t) * day.schur_stride + bundle.column);
        for (int k = 0; k < day.height; k++) row[k] = reduced[k * bundle.width + t];
      }
    }
    team.sync();
    if (day.count.by_vehicle) continue;
    subtract_grams(day, day.bundles + first, count, slot);
    if (!day.links && !day.call->shape.may_have_stairs()) continue;
    for (int member = 0; member < count; member++) {
      const Bundle<Lanes>& bundle = day.bundles[first + member];
      if (bundle.has_stairs) add_stairs(day, bundle);
      else if (day.links) add_links(day, bundle, day.scratch + member * height * steps);
    }
    team.sync();
  }
}

// A group's vehicles count in the site's load too, so its block is copied to three places.
APART void join_groups(const Day& day) {
  for (int g = 0; g < day.count.groups; g++) {
    const Group group = day.groups[g];
    for (int i : day.team.share(group.span)) {
      const int t = group.step + i, own = group.column + i;
      for (int j = i; j < group.span; j++) {
        const double value = schur_at(day, own, group.column + j);
        schur_at(day, t, group.step + j) += value;
        schur_at(day, t, group.column + j) = schur_at(day, group.step + j, own) = value;
      }
      const double direct = day.direct[day.group_start(g) + t];
      schur_at(day, t, own) += direct, schur_at(day, own, own) += direct;
      day.sizes[own] = direct + step_entry(day, day.step_inverses, t, g, g);
      for (int h = g; h < day.count.groups; h++) {
        const Group& other = day.groups[h];
        if (t >= other.step && t < other.step + other.span)
          schur_at(day, own, other.column + t - other.step) +=
              step_entry(day, day.step_inverses, t, g, h);
      }
    }
    day.team.sync();
  }
}

// With `C` the inverse of the groups' block in each step, and `D` their direct response: the rows
// get `I − R·C·Rᵀ`, the load `−DᵀCD`, and the two together `R·(1 − CD)`.
APART void eliminate_groups(const Day& day) {
  const Team& team = day.team;
  const int groups = day.count.groups, order = day.count.order, stride = day.schur_stride;
  const int first_row = rounded_up(day.columns, TALL);
  for (int chunk : team.share(day.chunks)) {
    Lanes* joint = day.step_joints + chunk * groups * groups;
    Lanes* inverse = day.step_inverses + chunk * groups * groups;
    for (int i = 0; i < groups * groups; i++) joint[i] = inverse[i];
    for (int g = 0; g < groups; g++)
      joint[g * groups + g] += as_lanes(day.direct + day.group_start(g))[chunk];
    factor_lanes(joint, groups, groups, guard_for(day, order),
                 [=](int g) { return joint[g * groups + g]; });
    invert_lanes(inverse, joint, groups);
  }
  for (int j : team.share(first_row, order)) schur_at(day, j, j) = day.sizes[j] = 1;
  team.sync();
  for (int t : team.share(day.count.span)) {
    double *row = &schur_at(day, t, 0), *reduced = day.reduced + Word(t) * stride;
    for (int j = first_row; j < day.groups[0].column; j++) row[j] = reduced[j];
    for (int g = 0; g < groups; g++) {
      double taken = 0;
      for (int h = 0; h < groups; h++)
        taken += step_entry(day, day.step_inverses, t, g, h) * day.direct[day.group_start(h) + t];
      row[t] -= day.direct[day.group_start(g) + t] * taken;
      const Group& group = day.groups[g];
      for (int j = group.column; j < group.column + group.columns; j += LANES)
        lanes_at(row + j) = (1 - taken) * lanes_at(reduced + j);
    }
  }
  for (int g = 0; g < groups; g++) {
    const Group group = day.groups[g];
    const Word top = Word(group.step) * stride;
    for (int t : team.share(group.step, group.step + group.span)) {
      for (int h = g; h < groups; h++) {
        const double weight = step_entry(day, day.step_inverses, t, g, h);
        const Word start = Word(t) * stride + day.groups[h].column;
        for (int j = 0; j < day.groups[h].columns; j += LANES)
          lanes_at(day.weighed + start + j) = weight * lanes_at(day.reduced + start + j);
      }
    }
    team.sync();
    team.tiles(group.columns, order - group.column, TALL, WIDE, [&](int i, int j) {
      i += group.column, j += group.column;
      Tile(day.reduced + top + i, stride, day.weighed + top + j, stride, group.span)
          .add_to(&schur_at(day, i, j), stride, -1);
    });
    team.sync();
  }
}

APART void factorise(const Day& day, double proximal) {
  const Team& team = day.team;
  const int order = day.count.order, span = day.count.span;
  proximal *= root(day.dual_size / day.primal_size);
  factor_site(day, proximal);
  if (day.plain || day.count.groups) clear_triangle(team, day.schur, order, day.schur_stride);
  if (!day.plain)
    invert(team, day.schur, day.schur_stride, day.hessian, day.work, day.columns, day.stride);
  for (int j : team.share(order)) {
    if (day.plain && j < day.columns) {
      const double* dyad = day.hessian + day.stride;
      for (int i = j / LANES; i < (day.peak < 0 ? 0 : (day.columns + LANES - 1) / LANES); i++)
        as_lanes(&schur_at(day, j, 0))[i] = dyad[j] * as_lanes(day.hessian + day.stride)[i];
      schur_at(day, j, j) += day.hessian[j];
    }
    day.sizes[j] = schur_at(day, j, j);
  }
  eliminate_fleet(day, proximal);
  if (day.keeps_battery()) factor_battery(day, proximal);
  couple(day, day.direct, &Entry<Lanes>::compliance, true, 1);
  if (day.battery) subtract_battery(day);
  for (int t : team.share(span))
    schur_at(day, t, t) += day.direct[t], day.sizes[t] += day.direct[t];
  team.sync();
  day.count.by_vehicle ? eliminate_groups(day) : join_groups(day);
  factor(team, day.schur, order, day.schur_stride, guard_for(day, order), day.sizes);
}

// `sums ← S⁻¹·sums`, where the unknowns are the groups' loads.
INLINE void solve_by_group(const Day& day, double* sums) {
  auto copy = [&](bool back) {
    auto move = [=](double& packed, double& value) { back ? value = packed : packed = value; };
    for (int j : day.team.share(day.columns)) move(day.packed[j], sums[j]);
    for (int g = 0; g < day.count.groups; g++) {
      const Group group = day.groups[g];
      for (int t : day.team.share(day.count.span)) {
        double& value = sums[day.group_start(g) + t];
        if (t >= group.step && t < group.step + group.span)
          move(day.packed[group.column + t - group.step], value);
        else value = 0;
      }
    }
    day.team.sync();
  };
  copy(false);
  substitute(day.team, day.schur, day.count.order, day.schur_stride, day.packed);
  copy(true);
}

// The same where they are the vehicles' rows. `spare` is as long as the sums.
INLINE void solve_by_vehicle(const Day& day, double* sums, double* spare) {
  const Team& team = day.team;
  const int groups = day.count.groups, stride = day.schur_stride;
  auto solve_steps = [&](double* out) {
    for (int chunk : team.share(day.chunks)) {
      auto load = [&](double* of, int g) -> Lanes& {
        return as_lanes(of + day.group_start(g))[chunk];
      };
      for (int g = 0; g < groups; g++) load(out, g) = load(sums, g);
      solve_lanes(day.step_joints + chunk * groups * groups, groups, groups,
                  [&](int g) -> Lanes& { return load(out, g); });
    }
    team.sync();
  };
  solve_steps(spare);
  for (int j : team.share(day.groups[0].column)) {
    double value = j < day.columns ? sums[j] : 0;
    for (int g = 0; g < (j < day.columns ? groups : 0); g++)
      value -= day.direct[day.group_start(g) + j] * spare[day.group_start(g) + j];
    day.packed[j] = value;
  }
  for (int g = 0; g < groups; g++) {
    const Group group = day.groups[g];
    const double* loads = spare + day.group_start(g);
    for (int j : team.share(group.column / LANES, (group.column + group.columns) / LANES)) {
      Lanes sum{};
      for (int t = group.step; t < group.step + group.span; t++)
        sum -= loads[t] * as_lanes(day.reduced + Word(t) * stride)[j];
      as_lanes(day.packed)[j] = sum;
    }
  }
  team.sync();
  substitute(team, day.schur, day.count.order, stride, day.packed);
  for (int t : team.share(day.count.span)) {
    sums[t] = day.packed[t];
    for (int g = 0; g < groups; g++) {
      const Group& group = day.groups[g];
      Lanes sum{};
      for (int j = group.column; j < group.column + group.columns; j += LANES)
        sum += lanes_at(day.reduced + Word(t) * stride + j) * lanes_at(day.packed + j);
      sums[day.group_start(g) + t] -= total(sum) + day.direct[day.group_start(g) + t] * sums[t];
    }
  }
  team.sync();
  solve_steps(sums);
}

// The Newton system, with the last factorisation. `before(bundle)` sets a bundle's right-hand sides
// and `after(bundle)` takes its step, each while the bundle is in the cache. The site's right-hand
// sides are in its cones, and minus `site_residual` and `uncoupled`; the battery's are in place.
template <class Before, class After>
INLINE void solve_newton(const Day& day, Before before, After after) {
  const Team& team = day.team;
  for (int b : team.share(day.count.bundles))
    before(day.bundles[b]), answer_bundle<true>(day, day.bundles[b]);
  day.for_site_cones([](auto& cone) { answer_cone(cone, true); });
  if (day.keeps_battery()) answer_battery<true>(day);
  for (int j : team.share(day.sums)) day.push[j] = -day.site_residual[j], day.d_site_dual[j] = 0;
  couple(day, day.d_site_dual, &Entry<Lanes>::d_power, true);
  add_site_columns(day, day.push, 1, true);
  for (int j : team.share(day.sums)) day.d_site[j] = day.push[j];
  team.sync();
  solve_site(day, day.d_site);
  for (int j : team.share(day.sums)) day.d_site_dual[j] += day.uncoupled[j] - day.d_site[j];
  team.sync();
  if (!day.count.groups)
    substitute(team, day.schur, day.count.order, day.schur_stride, day.d_site_dual);
  else if (day.count.by_vehicle) solve_by_vehicle(day, day.d_site_dual, day.d_site);
  else solve_by_group(day, day.d_site_dual);
  for (int j : team.share(day.sums)) day.d_site[j] = day.push[j] + day.d_site_dual[j];
  team.sync();
  solve_site(day, day.d_site);
  apply_site_rows(day, day.d_site);
  day.for_site_cones([](auto& cone) { answer_cone(cone, false); });
  if (day.keeps_battery()) answer_battery<false>(day);
  for (int b : team.share(day.count.bundles))
    answer_bundle<false>(day, day.bundles[b]), after(day.bundles[b]);
}
