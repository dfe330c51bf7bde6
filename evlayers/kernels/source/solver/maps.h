// The program's linear maps and their transposes.
#pragma once
#include "day.h"
#include "small.h"

using Field = Lanes Entry<Lanes>::*;

// The `value` of some of a bundle's rows, on a field of its entries.
INLINE void apply_rows(Bundle<Lanes>& bundle, int first, int count, Field field) {
  const Entry<Lanes>* entries = bundle.entries;
  Row<Lanes>* rows = bundle.rows + first;
  dots(
      bundle.matrix + first * bundle.width, bundle.width, count, bundle.width,
      [=](int t) { return entries[t].*field; }, [=](int k, Lanes sum) { rows[k].value = sum; });
}

// `put(t, price)` for what the sums' multipliers charge a bundle, and then `add(t, part)`.
template <class Put, class Add>
INLINE void uncouple(const Day& day, const Bundle<Lanes>& bundle, const double* duals, Put put,
                     Add add) {
  const double *load = duals + bundle.step, *links = duals + day.count.span;
  const int width = bundle.width;
  if (bundle.group < 0) {
    for (int t = 0; t < width; t++) put(t, filled<Lanes>(load[t]));
  } else {
    const double* own = load + day.group_start(bundle.group);
    for (int t = 0; t < width; t++) put(t, filled<Lanes>(load[t] + own[t]));
  }
  if (day.links)
    combine(
        bundle.matrix + day.height * width, width, day.links, width,
        [=](int l) { return links[l]; }, add);
}

// The fleet's sums of a field, with the links' from their rows' `value`. It waits for the bundles.
APART void couple(const Day& day, double* sums, Field field) {
  const Team& team = day.team;
  const int span = day.count.span, groups = day.count.groups;
  auto start = [&](int group) { return group < 0 ? 0 : day.group_start(group); };
  team.sync();
  for (int g = -1; g < groups; g++)
    for (int t : team.share(span)) day.tally[start(g) + t] = Lanes{};
  for (int b = 0; b < day.count.bundles; b++) {
    const Bundle<Lanes>& bundle = day.bundles[b];
    const Entry<Lanes>* entries = bundle.entries;
    Lanes* tally = day.tally + start(bundle.group);
    const int step = bundle.step;
    for (int t : team.share(step, step + bundle.width)) tally[t] += entries[t - step].*field;
  }
  for (int t : team.share(span)) {
    double load = total(day.tally[t]);
    for (int g = 0; g < groups; g++) load += sums[start(g) + t] = total(day.tally[start(g) + t]);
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
    Row<double>* rows = day.site_rows + day.diagonal_rows + begin;
    dots(
        as_lanes(day.dense + begin * day.stride), day.stride / LANES, end - begin,
        (day.columns + LANES - 1) / LANES, [=](int j) { return as_lanes(sums)[j]; },
        [=](int k, Lanes sum) { rows[k].value = total(sum); });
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

// `out += rowsᵀ·weight(row)` for one term of the site, in the vectors from `begin` to `end`.
template <class Weight>
INLINE void add_columns(const Day& day, const Cone<double>& cone, double* out, int begin, int end,
                        Weight weight) {
  if (cone.place == DIAGONAL) {
    const int first = day.count.first_step, last = least(end * LANES, day.count.span);
    for (int j = begin * LANES; j < last; j++)
      out[j] += cone.rows[first + j].weight * weight(first + j);
    return;
  }
  Lanes* target = as_lanes(out) + begin;
  combine(as_lanes(day.rows_of(cone)) + begin, day.stride / LANES, cone.size, end - begin, weight,
          [=](int j, Lanes part) { target[j] += part; });
}

// `out += sign·rowsᵀ·dual`, or `d_dual`, over the site's terms and the circuits.
APART void add_site_columns(const Day& day, double* out, double sign, bool of_step) {
  const Team& team = day.team;
  team.runs((day.columns + LANES - 1) / LANES, [&](int begin, int end) {
    for (int i = 0; i < day.site_terms; i++) {
      const Row<double>* rows = day.site_cones[i].rows;
      add_columns(day, day.site_cones[i], out, begin, end,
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
  auto add = [=](int t, Lanes part) { entries[t].residual += part; };
  uncouple(
      day, bundle, day.site_dual, [=](int t, Lanes price) { entries[t].residual = price; }, add);
  combine(
      bundle.matrix, bundle.width, day.height, bundle.width, [=](int k) { return -rows[k].dual; },
      add);
  apply_rows(bundle, 0, day.height + day.links, &Entry<Lanes>::power);
}

// Likewise for the site, after every `apply_bundle`: the residuals of the sums and their
// multipliers.
INLINE void apply_site(const Day& day) {
  couple(day, day.uncoupled, &Entry<Lanes>::power);
  for (int j : day.team.share(day.sums)) {
    day.uncoupled[j] -= day.site[j];
    day.site_residual[j] = day.curvature[j] * day.site[j] - day.site_dual[j];
  }
  apply_site_rows(day, day.site);
  add_site_columns(day, day.site_residual, -1, false);
}
