// Vehicles whose scenarios differ only in when they leave, as those that are plugged in do.
//
// Each row is then one profile up to some step, and a part of it there. So it depends only on that
// step's power and on the energy before it, and a Riccati recursion over the steps eliminates the
// vehicle in about `K + S` operations, where its dense block takes `K·S²`. The step is the same.
#pragma once
#include "day.h"

// Set the bundle's `stairs`, its rows' `ends`, and their `weight` there, if it has this form.
INLINE bool find_stairs(const Day& day, Bundle<Lanes>& bundle) {
  const int width = bundle.width;
  Stair<Lanes>* const stairs = bundle.stairs;
  for (int t = 0; t < width; t++) stairs[t].profile = Lanes{};
  for (int k = 0; k < day.height; k++)
    for (int t = 0; t < width; t++)
      stairs[t].profile =
          larger(bundle.matrix[k * width + t] * bundle.entries[t].open, stairs[t].profile);
  Lanes misfit{};
  for (int k = 0; k < day.height; k++) {
    Lanes end{}, last{};
    for (int t = width - 1; t >= 0; t--) {
      const Lanes value = bundle.matrix[k * width + t] * bundle.entries[t].open;
      misfit += last != Lanes{} ? magnitude(value - stairs[t].profile) : Lanes{};
      end = last != Lanes{} ? end : filled<Lanes>(double(t));
      last = last != Lanes{} ? last : value;
    }
    bundle.rows[k].weight = last;
    for (int l = 0; l < LANES; l++) bundle.ends[k * LANES + l] = int(lane(end, l));
  }
  return total(misfit) == 0;
}

// `work(row, stair, l)` for each row in each lane, with the stair at which it ends.
template <class Work>
INLINE void for_ends(const Day& day, const Bundle<Lanes>& bundle, Work work) {
  Stair<Lanes>* const stairs = bundle.stairs;
  Row<Lanes>* const rows = bundle.rows;
  const int* const ends = bundle.ends;
  for (int k = 0, height = day.height; k < height; k++) {
    UNROLLED for (int l = 0; l < LANES; l++) work(rows[k], stairs[ends[k * LANES + l]], l);
  }
}

// The rows' `value` on a field of the entries.
INLINE void climb(const Day& day, Bundle<Lanes>& bundle, Field field) {
  Lanes energy{};
  for (int t = 0; t < bundle.width; t++) {
    Stair<Lanes>& stair = bundle.stairs[t];
    stair.before = energy, stair.within = bundle.entries[t].*field;
    energy += stair.profile * stair.within;
  }
  for_ends(day, bundle, [](auto& row, auto& stair, int l) {
    lane(row.value, l) = lane(stair.before, l) + lane(row.weight, l) * lane(stair.within, l);
  });
}

// The transpose, but for the sums over later steps: a field of the rows, at their ends.
INLINE void deposit(const Day& day, Bundle<Lanes>& bundle, Lanes Row<Lanes>::* field) {
  for (int t = 0; t < bundle.width; t++)
    bundle.stairs[t].before = bundle.stairs[t].within = Lanes{};
  for_ends(day, bundle, [=](auto& row, auto& stair, int l) {
    const double value = lane(row.*field, l);
    lane(stair.before, l) += value, lane(stair.within, l) += lane(row.weight, l) * value;
  });
}

// The recursion, in sums of positive numbers. An entry's `compliance` becomes the diagonal of the
// vehicle's whole response, and each row's `normal` its stiffness with the relief eliminated.
APART void factor_stairs(const Day& day, Bundle<Lanes>& bundle, double proximal) {
  const int width = bundle.width;
  Stair<Lanes>* const stairs = bundle.stairs;
  const Cone<Lanes>& cone = bundle.cones[0];
  for (int k = 0; k < cone.size; k++) {
    Row<Lanes>& r = bundle.rows[k];
    r.compliance = cone.reliefs ? 1 / (r.relief_stiffness + proximal) : Lanes{};
    r.normal = cone.on / (r.diagonal + r.compliance);
  }
  // The rows that end in a step act as one at their mean, and their scatter stiffens that step.
  deposit(day, bundle, &Row<Lanes>::normal);
  for (int t = 0; t < width; t++) {
    stairs[t].within /= stairs[t].before + day.settings->pivot_floor;
    stairs[t].give = Lanes{};
  }
  for_ends(day, bundle, [](auto& row, auto& stair, int l) {
    const double apart = lane(row.weight, l) - lane(stair.within, l);
    lane(stair.give, l) += lane(row.normal, l) * apart * apart;
  });
  const double* smoothing = day.smoothing + bundle.step;
  Lanes later{};  // the stiffness of the energy after a step
  for (int t = width - 1; t >= 0; t--) {
    const Entry<Lanes>& e = bundle.entries[t];
    Stair<Lanes>& s = stairs[t];
    const Lanes own = stiffness_of_bounds(e) + (smoothing[t] + proximal) + s.give;
    const Lanes ending = s.before, pull = ending * s.within, rest = s.profile - s.within;
    const Lanes over = 1 / (own + pull * s.within + later * s.profile * s.profile);
    s.give = e.open * over, s.gain = (pull + later * s.profile) * s.give;
    s.carry = (own - pull * rest) * over;
    later = ((ending + later) * own + ending * later * rest * rest) * over;
  }
  Lanes yielding{};  // the response of the energy before a step to a push on it
  for (int t = 0; t < width; t++) {
    Stair<Lanes>& s = stairs[t];
    bundle.entries[t].compliance = s.give + s.gain * s.gain * yielding;
    s.onward = s.profile * s.give - s.gain * s.carry * yielding;
    yielding = s.carry * s.carry * yielding + s.profile * s.profile * s.give;
  }
}

// The bundle's response above the diagonal of the Schur complement. A row is one member's, whatever
// the bundle. It does not wait for the rest.
APART void add_stairs(const Day& day, const Bundle<Lanes>& bundle) {
  const int width = bundle.width;
  const Stair<Lanes>* const stairs = bundle.stairs;
  for (int i : day.team.share(bundle.column, bundle.column + width)) {
    double* row = day.schur + Word(i) * day.schur_stride + bundle.column;
    Lanes energy = stairs[i - bundle.column].onward;
    for (int t = i - bundle.column + 1; t < width; t++)
      row[t] -= total(stairs[t].gain * energy), energy *= stairs[t].carry;
  }
}

// The vehicle's answer to `push(t)` and, with `DEPOSITS`, to those: `take(t, power)`.
template <bool DEPOSITS, class Push, class Take>
INLINE void solve_stairs(Bundle<Lanes>& bundle, Push push, Take take) {
  Stair<Lanes>* const stairs = bundle.stairs;
  const int width = bundle.width;
  Lanes later{}, energy{};
  for (int t = width - 1; t >= 0; t--) {
    Stair<Lanes>& s = stairs[t];
    const Lanes own = DEPOSITS ? push(t) + s.within : push(t);
    s.within = s.give * (own + s.profile * later);
    later = s.carry * later + ((DEPOSITS ? s.before : Lanes{}) - s.gain * own);
  }
  for (int t = 0; t < width; t++) {
    const Stair<Lanes>& s = stairs[t];
    take(t, s.within - s.gain * energy);
    energy = s.carry * energy + s.profile * s.within;
  }
}
