// Bundling a day's vehicles, and finding its units.
#pragma once
#include "day.h"

constexpr int STEP_BITS = 20, OWNER_BITS = 26;

INLINE Word sort_key(Word group, Word step, Word owner) {
  return ((group + 1) << STEP_BITS | step) << OWNER_BITS | owner;
}
INLINE int owner_of(Word key) { return key & ((1 << OWNER_BITS) - 1); }
INLINE int group_of(Word key) { return (key >> (STEP_BITS + OWNER_BITS)) - 1; }

// Shell's method.
INLINE void sort(Word* keys, int count) {
  for (int gap = count / 3 + 1;; gap = gap / 3 + (gap > 2 ? 1 : gap / 2)) {
    for (int i = gap; i < count; i++) {
      const Word key = keys[i];
      int j = i;
      for (; j >= gap && keys[j - gap] > key; j -= gap) keys[j] = keys[j - gap];
      keys[j] = key;
    }
    if (gap == 1) return;
  }
}

// Order a group's vehicles into strips by arrival, and each strip by departure.
INLINE void sort_strips(const Day& day, Word* keys, int count) {
  const int strip = LANES * int(root(double(count) / LANES) + 1);
  const bool together =
      day.stays[owner_of(keys[0])].first == day.stays[owner_of(keys[count - 1])].first;
  for (int i = 0; i < count; i++)
    keys[i] = sort_key(group_of(keys[i]), day.stays[owner_of(keys[i])].last, owner_of(keys[i]));
  for (int i = 0; i < count; i += together ? count : strip)
    sort(keys + i, together ? count : least(strip, count - i));
}

// Give each group, and each bundle, its columns of the Schur complement.
INLINE void assign_columns(const Day& day, Counts& count) {
  const int start = rounded_up(count.span + day.links, TALL), rows = day.height * LANES;
  Word loads = 0;
  for (int g = 0; g < count.groups; g++) loads += rounded_up(day.groups[g].span, TALL);
  count.by_vehicle = !day.links && Word(count.bundles) * rows + TALL * (count.groups + 1) < loads;
  count.order = start;
  for (int b = 0, g = -1; g < count.groups; g++) {
    const int first = count.order;
    for (; b < count.bundles && day.bundles[b].group == g; b++) {
      Bundle<Lanes>& bundle = day.bundles[b];
      bundle.column = g < 0 ? bundle.step : first + bundle.step - day.groups[g].step;
      if (count.by_vehicle) bundle.column = count.order, count.order += rows;
    }
    if (!count.by_vehicle && g >= 0) count.order += day.groups[g].span;
    count.order = rounded_up(count.order, TALL);
    if (g >= 0) day.groups[g].column = first, day.groups[g].columns = count.order - first;
  }
}

// Where the entries of a bundle start, if each has `room` at most.
INLINE Entry<Lanes>* entries_of(Entry<Lanes>* all, Word room, Word bundle, Word first_entry) {
  constexpr int SHARING = INTERLEAVED<Lanes>;
  if (SHARING == 1) return all + first_entry;
  return reinterpret_cast<Entry<Lanes>*>(&all[bundle / SHARING * room].open + bundle % SHARING);
}

// By one member.
APART void make_bundles(const Day& day) {
  const Call& call = *day.call;
  const int height = day.height + day.links;
  Counts count{};
  count.first_step = call.shape.steps;
  int present = 0, end = 0;
  for (int owner = 0; owner < call.shape.fleet; owner++) {
    const Stay& stay = day.stays[owner];
    if (!stay.open) continue;
    day.keys[present++] =
        sort_key(call.shape.groups ? call.groups(day.index, owner) : -1, stay.first, owner);
    count.first_step = least(count.first_step, stay.first), end = most(end, stay.last);
  }
  for (int t = 0; t < (day.battery ? call.shape.steps : 0); t++)
    if (call.allowed(day.index, call.shape.fleet + LEVEL, t))
      count.first_step = least(count.first_step, t), end = call.shape.steps;
  count.span = most(end - count.first_step, 0);
  sort(day.keys, present);
  for (int first = 0, last; first < present; first = last) {
    const int label = group_of(day.keys[first]);
    for (last = first; last < present && group_of(day.keys[last]) == label;) last++;
    if (LANES > 1) sort_strips(day, day.keys + first, last - first);
    int group_begin = count.span, group_end = 0;
    for (int i = first; i < last; i += LANES) {
      const Word b = count.bundles++;
      Bundle<Lanes>& bundle = day.bundles[b];
      int begin = count.span, stop = 0;
      for (int l = 0; l < LANES; l++) {
        if ((bundle.owner[l] = i + l < last ? owner_of(day.keys[i + l]) : -1) < 0) continue;
        const Stay& stay = day.stays[bundle.owner[l]];
        begin = least(begin, stay.first - count.first_step),
        stop = most(stop, stay.last - count.first_step);
      }
      bundle.step = begin, bundle.width = stop - begin,
      bundle.group = label < 0 ? -1 : count.groups;
      bundle.first_entry = count.entries;
      bundle.entries = entries_of(day.entries, call.shape.steps, b, count.entries);
      bundle.matrix = day.matrices + Word(count.entries) * height;
      bundle.factor = day.factors + b * height * height, bundle.rows = day.rows + b * height;
      bundle.stairs = day.stairs + count.entries, bundle.ends = day.ends + b * height * LANES;
      bundle.cones = day.cones + b * day.vehicle_terms;
      count.entries += bundle.width;
      group_begin = least(group_begin, begin), group_end = most(group_end, stop);
    }
    if (label >= 0) day.groups[count.groups++] = {label, group_begin, group_end - group_begin};
  }
  for (int k = 0, width = (count.span + LANES - 1) / LANES; k < call.shape.parts(); k++) {
    Bundle<Lanes>& part = day.parts[k];
    part.width = width, part.entries = entries_of(day.part_entries, width, k, k * width);
    part.first_entry = count.entries, count.entries += width;
  }
  assign_columns(day, count);
  *day.counts = count;
}

// The day's units, as in `native/scaling.py`, from its even energy and its number of open entries.
INLINE void find_units(Day& day, double energy, double open) {
  const Call& call = *day.call;
  const Team& team = day.team;
  const Word steps = call.shape.steps, d = day.index;
  const double own = day.battery ? 0.1 * call.upper(d, call.shape.fleet, 0) : 0;
  const double power = day.power_unit = energy > 0 ? energy / larger(open, 1.0) : own > 0 ? own : 1;
  double rate = 0;
  for (int t : team.share(steps))
    rate += magnitude(call.tariff(d, 0, t)) + call.smoothing(d, 0, t) * power +
            call.curvature(d, 0, t) * energy / steps;
  rate = team.sum(rate) / steps;
  for (int i = day.vehicle_terms; i < call.shape.terms; i++) {
    const TermShape& term = call.shape.term[i];
    if (term.relief == SHARED) rate += call.term[i].price(d, 0, 0) / steps;
    if (term.relief != EPIGRAPH) continue;
    const Data rows = call.term[i].rows;
    double sum = 0;
    for (int k : team.share(term.size)) {
      const double* row = &rows(d, 0, k, 0);
      auto square = [&](int t) { return row[t * rows.strides[3]] * row[t * rows.strides[3]]; };
      int t = 0;
      for (; t + 4 <= steps; t += 4)
        sum += (square(t) + square(t + 1)) + (square(t + 2) + square(t + 3));
      for (; t < steps; t++) sum += square(t);
    }
    rate += root(team.sum(sum) / (term.size * steps));
  }
  if (!(rate > 0)) {
    double price = 0;
    for (int owner : team.share(call.shape.fleet))
      for (int k = 0; k < call.shape.term[0].reliefs(); k++)
        price = larger(call.term[0].price(d, owner, k), price);
    price = team.max(price), rate = price > 0 ? price : 1;
  }
  day.money_unit = power * rate;
}

// Share out the memory. The matrices that are read most go into `fast` memory, as far as they fit.
APART Day lay_out(const Team& team, const Call& call, Word index, Arena memory, Arena fast) {
  const Shape& shape = call.shape;
  Day day{carve<Lanes>(shape, team.size, memory), team, &call, &call.settings, index};
  day.vehicle_terms = shape.vehicle_terms, day.battery = shape.battery;
  day.site_terms = shape.terms - shape.vehicle_terms - (shape.groups > 0) - shape.battery;
  day.links = shape.links, day.height = shape.rows_at(OF_VEHICLES);
  day.diagonal_rows = shape.rows_at(DIAGONAL),
  day.site_row_count = day.diagonal_rows + shape.rows_at(DENSE);
  day.plain = day.site_row_count == day.diagonal_rows;
  day.peak = -1;
  for (int i = 0; i < day.site_terms; i++)
    if (shape.term[day.vehicle_terms + i].relief == SHARED) day.plain &= day.peak < 0, day.peak = i;

  double energy = 0, open = 0;
  for (int owner : team.share(shape.fleet)) {
    const bool* allowed = &call.allowed(index, owner, 0);
    const Word stride = call.allowed.strides[3];
    Stay stay{0, int(shape.steps), 0};
    while (stay.first < stay.last && !allowed[stay.first * stride]) stay.first++;
    while (stay.first < stay.last && !allowed[(stay.last - 1) * stride]) stay.last--;
    for (int t = stay.first; t < stay.last; t++) stay.open += allowed[t * stride];
    day.stays[owner] = stay;
    if (!stay.open) continue;
    prefetch(&call.cost(index, owner, stay.first), stay.last - stay.first);
    prefetch(&call.term[0].rows(index, owner, 0, stay.first), stay.last - stay.first);
    double need = call.term[0].offset(index, owner, 0);
    for (int k = 1; k < shape.term[0].size; k++)
      need = larger(call.term[0].offset(index, owner, k), need);
    energy += smaller(need / stay.open, call.upper(index, owner, 0)) * stay.open, open += stay.open;
  }
  energy = team.sum(energy), open = team.sum(open);
  if (team.leads()) make_bundles(day);
  find_units(day, energy, open);

  const Counts count = day.count = *day.counts;
  day.circuits = shape.circuits(), day.circuit_size = shape.rows_at(BY_STEP);
  day.chunks = count.groups ? rounded_up(count.span, TALL) / LANES : 0;
  day.columns = count.span + day.links, day.stride = stride_for(day.columns);
  day.sums = day.group_start(count.groups), day.schur_stride = stride_for(count.order);
  const Word square = day.plain ? 0 : rounded_up(day.columns, TALL) * day.stride;
  day.schur = fast.instead_of(day.schur, Word(count.order) * day.schur_stride);
  if (square) day.hessian = fast.instead_of(day.hessian, square);
  day.open = open;
  return day;
}
