// The program's linear maps and their transposes.
#pragma once
#include "battery.h"
#include "small.h"
#include "stairs.h"

// The `value` of some of a bundle's rows, on a field of its entries.
INLINE void apply_rows(Bundle<Lanes>& bundle, int first, int count, Field field) {
  const Entry<Lanes>* entries = bundle.entries;
  Row<Lanes>* rows = bundle.rows + first;
  dots(
      bundle.matrix + first * bundle.width, bundle.width, count, bundle.width,
      [=](int t) { return entries[t].*field; }, [=](int k, Lanes sum) { rows[k].value = sum; });
}

// What the multipliers of the site's load, and of its group's, charge a bundle in each step.
struct Prices {
  const double *load, *own;

  INLINE Prices(const Day& day, const Bundle<Lanes>& bundle, const double* duals)
      : load(duals + bundle.step),
        own(bundle.group < 0 ? nullptr : load + day.group_start(bundle.group)) {}
  INLINE double operator()(int t) const { return own ? load[t] + own[t] : load[t]; }
};

// A bundle's place in the fleet's sums. One thread alone adds to it while the bundle is in its
// cache; a team leaves that to `couple`.
struct Tally {
  Lanes* at;
  bool alone;

  INLINE Tally(const Day& day, const Bundle<Lanes>& bundle)
      : at(day.tally + (bundle.group < 0 ? 0 : day.group_start(bundle.group)) + bundle.step),
        alone(day.team.size == 1) {}
  INLINE void add(int t, Lanes value) const {
    if (alone) at[t] += value;
  }
};

// The fleet's sums of a field, with the links' from their rows' `value`. It waits for the bundles,
// and leaves the tally at zero. With `tallied`, the field has been given to each one's `Tally`.
// The battery's flow out counts in the load with the sign `out`.
APART void couple(const Day& day, double* sums, Field field, bool tallied = false,
                  double out = -1) {
  const Team& team = day.team;
  const int span = day.count.span, groups = day.count.groups;
  auto taken = [&](int place) {
    const double sum = total(day.tally[place]);
    return day.tally[place] = Lanes{}, sum;
  };
  team.sync();
  for (int b = 0; b < (tallied && team.size == 1 ? 0 : day.count.bundles); b++) {
    const Entry<Lanes>* entries = day.bundles[b].entries;
    const int step = day.bundles[b].step;
    Lanes* tally = Tally(day, day.bundles[b]).at - step;
    for (int t : team.share(step, step + day.bundles[b].width))
      tally[t] += entries[t - step].*field;
  }
  for (int t : team.share(span)) {
    double load = taken(t);
    for (int g = 0; g < groups; g++)
      load += sums[day.group_start(g) + t] = taken(day.group_start(g) + t);
    if (day.battery) load += Battery(day).at(IN, t, field) + out * Battery(day).at(OUT, t, field);
    sums[t] = load;
  }
  for (int l : team.spare(day.links)) {
    Lanes sum{};
    for (int b = 0; b < day.count.bundles; b++) sum += day.bundles[b].rows[day.height + l].value;
    sums[span + l] = total(sum);
  }
  team.sync();
}

// The `value` of every row of the site and of the circuits, on some sums.
APART void apply_site_rows(const Day& day, double* sums) {
  const Team& team = day.team;
  const int steps = day.call->shape.steps, first = day.count.first_step, groups = day.count.groups;
  for (int start = 0; start < day.diagonal_rows; start += steps) {
    Row<double>* rows = day.site_rows + start;
    for (int t : team.share(steps))
      rows[t].value =
          t >= first && t < first + day.count.span ? rows[t].weight * sums[t - first] : 0;
  }
  team.runs(day.site_row_count - day.diagonal_rows, [&](int begin, int end) {
    day.for_bands(begin, end, [&](int row, int count, Extent extent) {
      Row<double>* rows = day.site_rows + day.diagonal_rows + row;
      const Lanes* values = as_lanes(sums) + extent.begin;
      dots(
          as_lanes(day.dense + row * day.stride) + extent.begin, day.stride / LANES, count,
          extent.end - extent.begin, [=](int j) { return values[j]; },
          [=](int k, Lanes sum) { rows[k].value = total(sum); });
    });
  });
  const int height = day.circuits * day.circuit_size;
  for (int chunk : team.share(day.chunks)) {
    const Lanes *loads = as_lanes(sums + day.stride) + chunk, *reach = day.reach + chunk;
    for (int k = 0; k < height; k++) {
      Lanes sum{};
      for (int g = 0; g < groups; g++)
        sum += day.wiring[k * groups + g] * reach[g * day.chunks] * loads[g * day.chunks];
      day.circuit_rows[chunk * height + k].value = sum;
    }
  }
  team.sync();
}

// `out += rowsᵀ·weight(row)` for a site term's first `size` rows, in the vectors from `begin` to
// `end`.
template <class Weight>
INLINE void add_columns(const Day& day, const Cone<double>& cone, int size, double* out, int begin,
                        int end, Weight weight) {
  if (cone.place == DIAGONAL) {
    const int first = day.count.first_step, last = least(end * LANES, day.count.span);
    for (int j = begin * LANES; j < last; j++)
      out[j] += cone.rows[first + j].weight * weight(first + j);
    return;
  }
  const int first = day.first_dense(cone);
  day.for_bands(first, first + size, [&](int row, int count, Extent extent) {
    const int from = most(begin, extent.begin), length = least(end, extent.end) - from;
    if (length <= 0) return;
    Lanes* target = as_lanes(out) + from;
    combine(
        as_lanes(day.dense + row * day.stride) + from, day.stride / LANES, count, length,
        [&](int k) { return weight(row - first + k); },
        [=](int j, Lanes part) { target[j] += part; });
  });
}

// `out += sign·rowsᵀ·dual`, or `d_dual`, over the site's terms and the circuits.
APART void add_site_columns(const Day& day, double* out, double sign, bool of_step) {
  const Team& team = day.team;
  team.runs((day.columns + LANES - 1) / LANES, [&](int begin, int end) {
    for (int i = 0; i < day.site_terms; i++) {
      const Row<double>* rows = day.site_cones[i].rows;
      add_columns(day, day.site_cones[i], day.site_cones[i].size, out, begin, end,
                  [=](int k) { return sign * (of_step ? rows[k].d_dual : rows[k].dual); });
    }
  });
  const int groups = day.count.groups, size = day.circuit_size;
  for (int chunk : team.share(day.chunks)) {
    for (int g = 0; g < groups; g++) {
      Lanes sum{};
      for (int m = 0; m < day.circuits; m++) {
        const Cone<Lanes>& cone = day.circuit_cones[chunk * day.circuits + m];
        Lanes part{};
        for (int k = size > 1; k < size; k++)  // a second-order cone's first row is zero
          part += day.wiring[(m * size + k) * groups + g] *
                  (of_step ? cone.rows[k].d_dual : cone.rows[k].dual);
        sum += cone.on * part;
      }
      as_lanes(out + day.stride)[g * day.chunks + chunk] +=
          sign * day.reach[g * day.chunks + chunk] * sum;
    }
  }
  team.sync();
}

// At the iterate: each row's `value`, and the multipliers' forces on the power as its `residual`.
INLINE void apply_bundle(const Day& day, Bundle<Lanes>& bundle) {
  Entry<Lanes>* entries = bundle.entries;
  const Row<Lanes>* rows = bundle.rows;
  const int height = day.height;
  const double* links = day.site_dual + day.count.span;
  const Prices prices(day, bundle, day.site_dual);
  const Tally tally(day, bundle);
  auto take = [=](int t, Lanes sum) {
    entries[t].residual = prices(t) + sum, tally.add(t, entries[t].power);
  };
  if (bundle.has_stairs) {
    deposit(day, bundle, &Row<Lanes>::dual);
    Lanes later{};
    for (int t = bundle.width - 1; t >= 0; t--) {
      const Stair<Lanes>& stair = bundle.stairs[t];
      take(t, -(stair.within + stair.profile * later)), later += stair.before;
    }
    return climb(day, bundle, &Entry<Lanes>::power);
  }
  combine_whole(
      bundle.matrix, height + day.links, bundle.width,
      [=](int k) { return k < height ? -rows[k].dual : filled<Lanes>(links[k - height]); }, take);
  apply_rows(bundle, 0, height + day.links, &Entry<Lanes>::power);
}

// Likewise for the battery and the site, after every `apply_bundle`: the residuals of the sums
// and their multipliers.
INLINE void apply_site(const Day& day) {
  if (day.keeps_battery()) apply_battery(day);
  couple(day, day.uncoupled, &Entry<Lanes>::power, true);
  for (int j : day.team.share(day.sums)) {
    day.uncoupled[j] -= day.site[j];
    day.site_residual[j] = day.curvature[j] * day.site[j] - day.site_dual[j];
  }
  apply_site_rows(day, day.site);
  add_site_columns(day, day.site_residual, -1, false);
}
