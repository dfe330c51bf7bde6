// Scenarios made by moving the ends of stays; `sets/presence/shifts.py` is the reference.
#pragma once
#include "team.h"

struct Shifts {
  Word fleet, steps, arrivals, departures, first_step, backward;
  double step_hours, rounding;
  View<const double> presence, late, extended;  // (B, N, T), and hours (B, N, A) and (B, N, D)
  View<const bool> arrived;                     // (B, N), or absent
  View<double> scenarios;  // (B, N, A·D, T): contiguous, or backward their gradient
  View<double> d_late, d_extended;

  template <class V>
  Word bytes(int members) const {
    return rounded_up(8 * members * steps * (arrivals + departures + 2), 64);
  }

  // Of the steps still open. `first > last` where the vehicle is in none.
  struct Stay {
    int first, last;
    double first_share, last_share;
    bool arrived;

    INLINE double since_start(int t) const { return (t - first) + first_share; }
    INLINE double until_end(int t) const { return (last - t) + last_share; }
  };

  INLINE Stay stay(Word day, int i) const {
    int first = first_step, last = steps - 1;
    while (first <= last && !(presence(day, i, first) > 0)) first++;
    while (first <= last && !(presence(day, i, last) > 0)) last--;
    if (first > last) return {first, last, 0, 0, false};
    double start = presence(day, i, first), end = presence(day, i, last);
    if (first == last) start = end = (1 + start) / 2;
    return {first, last, start, end, arrived.data && arrived(day, i)};
  }

  INLINE double in_steps(double hours) const {
    double exact = hours / step_hours, whole = MATH(rint)(exact);
    return magnitude(whole - exact) < rounding ? whole : exact;
  }
  INLINE double delay(const Stay& s, Word day, int i, int a) const {
    return s.arrived ? 0 : in_steps(late(day, i, a));
  }

  // The change in a step's share as an end, `inside` steps from it, moves out by `outward`.
  INLINE static double change(double inside, double outward) {
    return smaller(larger(inside + outward, 0.0), 1.0) - smaller(larger(inside, 0.0), 1.0);
  }

  INLINE void run(const Team& team, Word day, Arena memory, Arena) const {
    const Word each = steps * (arrivals + departures + 2);
    double* scratch = memory.take<double>(team.size * each) + team.rank * each;
    for (int i : team.share(fleet)) {
      if (backward) go_back(stay(day, i), day, i);
      else fill(stay(day, i), day, i, scratch);
    }
  }

  INLINE void fill(const Stay& s, Word day, int i, double* scratch) const {
    const int from = s.first > s.last ? steps : first_step, to = steps;
    double *there = scratch, *density = there + steps;
    double *gained = density + steps, *kept = gained + arrivals * steps;
    for (int t = from; t < to; t++) {
      there[t] = presence(day, i, t);
      density[t] = t > s.first && t < s.last ? there[t] : 1;
    }
    for (int a = 0; a < arrivals; a++) {
      double outward = -delay(s, day, i, a), *row = gained + a * steps;
      for (int t = from; t < to; t++)
        row[t] = there[t] + density[t] * change(s.since_start(t), outward);
    }
    for (int d = 0; d < departures; d++) {
      double outward = in_steps(extended(day, i, d)), *row = kept + d * steps;
      for (int t = from; t < to; t++) row[t] = density[t] * change(s.until_end(t), outward);
      if (s.arrived) row[from] = larger(row[from], 0.0);
    }
    for (int a = 0; a < arrivals; a++)
      for (int d = 0; d < departures; d++) {
        double* row = &scenarios(day, i, a * departures + d, 0);
        for (int t = 0; t < from; t++) row[t] = 0;
        for (int t = from; t < to; t++)
          row[t] = larger(gained[a * steps + t] + kept[d * steps + t], 0.0);
      }
  }

  // A shift moves the share of one step alone: that in which its end lies.
  INLINE void go_back(const Stay& s, Word day, int i) const {
    for (int a = 0; a < arrivals; a++) d_late(day, i, a) = 0;
    for (int d = 0; d < departures; d++) d_extended(day, i, d) = 0;
    if (s.first > s.last) return;
    for (int a = 0; a < arrivals; a++)
      for (int d = 0; d < departures; d++) {
        const double lateness = delay(s, day, i, a), extension = in_steps(extended(day, i, d));
        auto slope = [&](double step, bool of_departure) -> double {
          if (!(step >= first_step && step < steps)) return 0;
          const int t = int(step);
          double there = presence(day, i, t), density = t > s.first && t < s.last ? there : 1;
          double kept = change(s.until_end(t), extension);
          bool held = s.arrived && t == first_step && !(kept > 0);
          double share = there + density * change(s.since_start(t), -lateness);
          if (!held) share += density * kept;
          if (!(share > 0) || (held && of_departure)) return 0;
          return density * scenarios(day, i, a * departures + d, t) / step_hours;
        };
        if (!s.arrived)
          d_late(day, i, a) -= slope(s.first + MATH(floor)(lateness - s.first_share) + 1, false);
        d_extended(day, i, d) += slope(s.last + MATH(ceil)(s.last_share + extension) - 1, true);
      }
  }
};
