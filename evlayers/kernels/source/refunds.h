// The lowest price of each stay; `sets/presence/refunds.py` is the reference.
#pragma once
#include "team.h"

struct Refunds {
  Word stays, steps, backward;
  View<const double> presence;        // (B, stays, T)
  View<const double> price, highest;  // (B, T), and (B,) what counts outside a stay
  View<double> lowest;                // (B, stays); backward, its gradient
  View<double> d_price, d_highest;

  template <class V>
  Word bytes(int) const {
    return 2 * 8 * rounded_up(stays, 8);
  }

  INLINE void run(const Team& team, Word day, Arena memory, Arena) const {
    double *found = memory.take<double>(stays), *each = memory.take<double>(stays), outside = 0;
    for (int s : team.share(stays)) {
      double low = highest(day);  // not a number if any price is none
      for (int t = 0; t < steps; t++) low = smaller(paid(day, s, t), low);
      if (!backward) lowest(day, s) = low;
      else found[s] = low, each[s] = lowest(day, s);
      if (!backward || each[s] == 0) continue;
      int ties = 0, absent = 0;  // share the gradient, as in PyTorch
      for (int t = 0; t < steps; t++)
        ties += paid(day, s, t) == low, absent += !(presence(day, s, t) > 0);
      each[s] /= ties;
      if (low == highest(day)) outside += absent * each[s];
    }
    if (!backward) return;
    outside = team.sum(outside);
    if (team.leads()) d_highest(day) = outside;
    for (int t : team.share(steps)) {
      double sum = 0;
      for (int s = 0; s < stays; s++)
        if (price(day, t) == found[s] && presence(day, s, t) > 0) sum += each[s];
      d_price(day, t) = sum;
    }
  }

  INLINE double paid(Word day, int s, int t) const {
    const double inside = price(day, t), outside = highest(day);
    return presence(day, s, t) > 0 ? inside : outside;
  }
};
