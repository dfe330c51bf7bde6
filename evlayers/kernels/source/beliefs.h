// What to expect of vehicles as a day goes by; `data/beliefs.py` is the reference.
#pragma once
#include "team.h"

struct Beliefs {
  Word count, visits, per_team;  // a team takes a run of the vehicles in place of a day
  double now, late_hours, outstay_hours, extra_share, doubt, slack, bandwidth, per_arrival;
  double early_level, usual_level;
  View<const double> table, level;  // (6, B·N, K), contiguous, and (B·N)
  View<const Word> places;          // this and the next four are (count)
  View<const double> delivered, came_at;
  View<const bool> arrived, finished;
  View<double> found;  // (5, count): arrival, departure, energy, early departure, d energy/d taken

  enum Row { ARRIVAL, REACHED, LEAVING, CAME, NEED, WEIGHT };

  template <class V>
  Word bytes(int members) const {
    return rounded_up(8 * members * visits, 64);
  }

  // Of ascending `values + shift`, of which those below `seen` count as `instead`, and for little.
  INLINE double quantile(const double* values, double shift, const double* reached, double seen,
                         double instead, double share) const {
    int k = 0;
    while (k < visits && values[k] + shift < seen) k++;
    double lost = k ? reached[k - 1] : 0, kept = doubt * lost;
    double target = lost + share * (reached[visits - 1] - lost + kept);
    for (k = 0; k < visits - 1 && reached[k] < target - kept;) k++;
    double found = larger(instead, values[k] + shift);
    while (k < visits && reached[k] < target) k++;
    return k < visits ? smaller(found, values[k] + shift) : found;
  }

  INLINE void run(const Team& team, Word part, Arena memory, Arena) const {
    double* reached = memory.take<double>(team.size * visits) + team.rank * visits;
    const Word first = part * per_team;
    for (int index : team.share(least(per_team, count - first))) expect(first + index, reached);
  }

  INLINE void expect(Word i, double* reached) const {
    const Word place = places(i);
    auto row = [&](Row name) { return &table(name, place, 0); };
    const double arrival =
        arrived(i) ? smaller(came_at(i), now)
                   : quantile(row(ARRIVAL), 0, row(REACHED), now, now + late_hours, level(place));

    const double *came = row(CAME), *need = row(NEED), *weight = row(WEIGHT), taken = delivered(i);
    for (int k = 0; k < visits; k++) {
      double gap = (arrival - came[k]) / bandwidth, unlike = gap * gap + 1;
      reached[k] = weight[k] / (unlike * unlike);
    }
    double whole = 0, possible = 0, energy = 0;
    for (int k = 0; k < visits; k++) {
      double wanting = reached[k] * double(need[k] > taken + slack);
      possible += wanting, energy += wanting * need[k];
      reached[k] = whole += reached[k];
    }

    found(0, i) = found(1, i) = found(3, i) = arrival;
    found(2, i) = found(4, i) = 0;
    if (whole == 0 || finished(i)) return;
    const double since = larger(arrival, now), shift = per_arrival * arrival;
    auto departure = [&](double share) {
      return quantile(row(LEAVING), shift, reached, since + slack, since + outstay_hours, share);
    };
    const double doubted = doubt * larger(whole - possible, 0.0);
    const double slope = extra_share * doubted - possible;
    found(1, i) = departure(usual_level);
    found(2, i) = (energy + taken * slope) / (possible + doubted);
    found(3, i) = departure(early_level);
    found(4, i) = slope / (possible + doubted);
  }
};
