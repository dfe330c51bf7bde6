// From a day's memory to the batch's tensors, in kW and money.
#pragma once
#include "packing.h"

// Save the iterate for the adjoint, or load it. Its layout is the day's own.
APART void transfer_state(const Day& day, bool save) {
  double* next = &day.call->state(day.index, 0);
  auto copy = [&](auto& item, Word i, auto... fields) {
    double* place = next + i * ((sizeof(item.*fields) + ...) / sizeof(double));
    auto one = [&](auto& value) {
      for (int l = 0; l < int(sizeof(value) / sizeof(double)); l++, place++)
        save ? * place = lane(value, l) : lane(value, l) = *place;
    };
    (one(item.*fields), ...);
  };
  auto transfer = [&](auto* items, int count, auto... fields) {
    for (int i : day.team.share(count)) copy(items[i], i, fields...);
    next += count * (sizeof(items->*fields) + ...) / sizeof(double);
  };
  auto of_cones = [&](auto* cones, int count, auto* rows, int height) {
    using V = decltype(cones->on);
    transfer(rows, height, &Row<V>::dual, &Row<V>::slack, &Row<V>::relief, &Row<V>::relief_dual);
    transfer(cones, count, &Cone<V>::temperature, &Cone<V>::margin);
  };
  using E = Entry<Lanes>;
  const int bundles = day.count.bundles, circuits = day.circuit_count();
  auto of_entries = [&](const Bundle<Lanes>& bundle) {
    for (int t = 0; t < bundle.width; t++)
      copy(bundle.entries[t], bundle.first_entry + t, &E::power, &E::headroom, &E::floor_dual,
           &E::ceiling_dual);
  };
  for (int b : day.team.share(bundles)) of_entries(day.bundles[b]);
  for_parts(day, [&](auto& part, auto) { of_entries(part); });
  next += Word(day.count.entries) * 4 * LANES;
  of_cones(day.cones, bundles * day.vehicle_terms, day.rows, bundles * (day.height + day.links));
  of_cones(day.site_cones, day.site_terms + day.battery, day.site_rows,
           day.site_row_count + day.battery * day.call->shape.steps);
  of_cones(day.circuit_cones, circuits, day.circuit_rows, circuits * day.circuit_size);
  for (int j : day.team.share(day.sums)) {
    if (save) next[2 * j] = day.site[j], next[2 * j + 1] = day.site_dual[j];
    else day.site[j] = next[2 * j], day.site_dual[j] = next[2 * j + 1];
  }
  day.team.sync();
}

APART void clear_outputs(const Team& team, const Call& call, Word index) {
  const Shape& shape = call.shape;
  auto clear = [&](double* start, Word count) {
    for (int j : team.share(count)) start[j] = 0;
  };
  clear(&call.power(index, 0, 0), (shape.fleet + shape.parts()) * shape.steps);
  clear(&call.table(index, 0), shape.table_start(shape.terms));
  team.sync();
}

// One owner's place in the table.
struct Cells {
  double *dual, *relief, *temperature;

  INLINE Cells(const Day& day, int index, Word owner) {
    const TermShape& term = day.call->shape.term[index];
    double* start = &day.call->table(day.index, day.call->shape.table_start(index));
    dual = start + owner * term.size,
    relief = start + term.owners * term.size + owner * term.reliefs();
    temperature = start + term.owners * (term.size + term.reliefs()) + owner;
  }
};

template <class V>
INLINE void unpack_cone(const Day& day, Cone<V>& cone, int index, Word owner, int l) {
  const Cells cells(day, index, owner);
  const double unit = row_unit(day, day.call->shape.term[index]), price = day.money_unit / unit;
  for (int k = 0; k < cone.size; k++)
    if (cone.place != DIAGONAL || lane(cone.rows[k].weight, l) != 0)
      cells.dual[k] = price * lane(cone.rows[k].dual, l);
  for (int k = 0; k < cone.reliefs; k++) cells.relief[k] = unit * lane(cone.rows[k].relief, l);
  *cells.temperature = unit * lane(cone.temperature, l);
}

// The power and the table, onto zeros. For the adjoint, the iterate's fields hold its response.
APART void unpack(const Day& day) {
  const Call& call = *day.call;
  const Team& team = day.team;
  const Word steps = call.shape.steps, sums = call.shape.sums();
  const int first = day.count.first_step, span = day.count.span;
  const double kw = day.power_unit, money = day.money_unit;
  double* table = &call.table(day.index, 0);
  auto ceiling_of = [&](const Bundle<Lanes>& bundle) {
    Lanes sum{};
    for (int t = 0; t < bundle.width; t++) {
      const Entry<Lanes>& e = bundle.entries[t];
      sum += call.adjoint ? e.ceiling_dual * e.over_headroom * e.power : e.ceiling_dual;
    }
    return sum;
  };
  for_parts(day, [&](Bundle<Lanes>& part, auto) {
    const int k = &part - day.parts, owner = call.shape.fleet + k;
    for (int t = 0; t < span; t++)
      call.power(day.index, owner, first + t) =
          kw * Battery(day).at(Part(k), t, &Entry<Lanes>::power);
    table[2 * sums + owner] = money / kw * total(ceiling_of(part));
  });
  if (day.keeps_battery()) unpack_cone(day, day.balance(), call.shape.terms - 1, 0, 0);
  for (int b : team.share(day.count.bundles)) {
    Bundle<Lanes>& bundle = day.bundles[b];
    Entry<Lanes>* entries = bundle.entries;
    Lanes ceiling = ceiling_of(bundle);
    for (int l = 0; l < LANES && bundle.owner[l] >= 0; l++) {
      double* power = &call.power(day.index, bundle.owner[l], first + bundle.step);
      for (int t = 0; t < bundle.width; t++) power[t] = kw * lane(entries[t].power, l);
      table[2 * sums + bundle.owner[l]] = money / kw * lane(ceiling, l);
      for (int i = 0; i < day.vehicle_terms; i++)
        unpack_cone(day, bundle.cones[i], i, bundle.owner[l], l);
    }
  }
  auto unpack_sum = [&](Word to, int from, double unit) {
    table[to] = unit * day.site[from], table[sums + to] = money / unit * day.site_dual[from];
  };
  for (int t : team.share(span)) {
    unpack_sum(first + t, t, kw);
    for (int g = 0; g < day.count.groups; g++)
      unpack_sum(steps * (1 + day.groups[g].label) + day.links + first + t, day.group_start(g) + t,
                 kw);
  }
  for (int l : team.share(day.links)) unpack_sum(steps + l, span + l, money);
  for (int i : team.spare(day.site_terms))
    unpack_cone(day, day.site_cones[i], day.vehicle_terms + i, 0, 0);
  for (int i : team.share(day.circuit_count())) {
    const Word owner = i % day.circuits * steps + first + i / day.circuits * LANES;
    for (int l = 0; l < LANES; l++)
      if (lane(day.circuit_cones[i].on, l) > 0)
        unpack_cone(day, day.circuit_cones[i], call.shape.circuit_term(), owner + l, l);
  }
}

// A vehicle that can draw nothing lacks its whole need. Returns what that costs, in money.
APART double unpack_stranded(const Day& day) {
  const Call& call = *day.call;
  double cost = 0;
  for (int owner : day.team.share(call.shape.fleet)) {
    for (int i = 0; i < (day.stays[owner].open ? 0 : call.adjoint ? 1 : day.vehicle_terms); i++) {
      const TermShape& term = call.shape.term[i];
      if (term.relief != SHARED && term.relief != EACH) continue;
      const Cells cells(day, i, owner);
      const double floor =
          day.settings->least_price / term.reliefs() * day.money_unit / day.power_unit;
      for (int k = 0; k < term.reliefs(); k++) {
        cells.dual[k] = call.adjoint ? -call.d_relief(day.index, owner, k)
                                     : larger(call.term[i].price(day.index, owner, k), floor);
        if (!call.adjoint) cells.relief[k] = larger(call.term[i].offset(day.index, owner, k), 0.0);
        cost += cells.dual[k] * cells.relief[k];
      }
    }
  }
  return day.team.sum(cost);
}

// Whether such a vehicle has a need, and no shortfall to meet it with.
INLINE bool is_hopeless(const Day& day) {
  const Call& call = *day.call;
  double need = 0;
  for (int owner : day.team.share(call.shape.term[0].relief == NONE ? call.shape.fleet : 0))
    for (int k = 0; k < (day.stays[owner].open ? 0 : call.shape.term[0].size); k++)
      need = larger(call.term[0].offset(day.index, owner, k), need);
  return day.team.max(need) > 0;
}
