// Orders, carried out part by part; `site/serving.py` is the reference.
#pragma once
#include "team.h"

struct Serving {
  Word fleet, parts, backward;
  double nothing;
  View<const double> claim, ceiling, left;  // (B, N)
  View<const double> total;                 // (B, J) kWh
  View<const double> draws, there;          // (B, N) kW and (B, N, J) hours
  View<const Word> order;                   // (B, N), or none for shares alike
  View<double> after, drawn;  // (B, N) and (B, J); backward, which takes no order, their gradients
  View<double> d_claim, d_ceiling, d_left, d_total;

  template <class V>
  Word bytes(int) const {
    return 8 * rounded_up((parts + 1) * fleet, 8);
  }

  INLINE void run(const Team& team, Word day, Arena memory, Arena) const {
    double* lack = memory.take<double>((parts + 1) * fleet);  // as each part begins
    for (int i : team.share(fleet)) lack[i] = left(day, i);
    for (int j = 0; j < parts; j++) serve(team, day, j, lack + j * fleet);
    for (int i : team.share(fleet)) {
      if (backward) d_left(day, i) = after(day, i), d_claim(day, i) = d_ceiling(day, i) = 0;
      else after(day, i) = lack[parts * fleet + i];
    }
    for (int j = parts - 1; j >= 0 && backward; j--) go_back(team, day, j, lack + j * fleet);
  }

 private:
  // As in PyTorch, a minimum passes on a NaN, and splits its gradient at a tie.
  INLINE static double lesser(double a, double b) { return a < b || a != a ? a : b; }
  INLINE static double slope(double a, double b) { return a < b ? 1 : a == b ? 0.5 : 0; }

  // kWh in one part.
  struct Car {
    double asked, allowed, rate, intake, room, claim;
  };

  INLINE Car car(Word day, int i, int j, const double* lack) const {
    const double hours = there(day, i, j), rate = draws(day, i) * hours;
    const double asked = claim(day, i) * hours, allowed = ceiling(day, i) * hours;
    const double intake = lesser(lack[i], rate), room = lesser(allowed, intake);
    return {asked, allowed, rate, intake, room, lesser(asked, room)};
  }

  // The share of `room` that `energy` fills.
  struct Proportion {
    double energy, room, divisor, share;
    bool scarce, some;
    INLINE double d_energy(double d_share) const { return scarce ? d_share / divisor : 0; }
    INLINE double d_room(double d_share) const { return some ? -share * d_energy(d_share) : 0; }
  };

  INLINE Proportion proportion(double energy, double room) const {
    const double floored = larger(nothing, room), divisor = larger(energy, floored);
    return {energy, room, divisor, energy / divisor, floored >= energy, room >= nothing};
  }

  struct Shares {
    Proportion of_claims, of_spare;
    double rest;
  };

  INLINE Shares shares(const Team& team, Word day, int j, const double* lack) const {
    double claims = 0, sums[2]{};
    for (int i : team.share(fleet)) claims += car(day, i, j, lack).claim;
    const Proportion first = proportion(total(day, j), team.sum(claims));
    for (int i : team.share(fleet)) {
      const Car own = car(day, i, j, lack);
      sums[0] += own.claim * first.share, sums[1] += own.room - own.claim * first.share;
    }
    team.join(sums, 2);
    const double rest = total(day, j) - sums[0];
    return {first, proportion(larger(0.0, rest), sums[1]), rest};
  }

  INLINE void serve(const Team& team, Word day, int j, double* lack) const {
    const Shares s = shares(team, day, j, lack);
    double sum = 0, before = 0;
    auto give = [&](int i) {
      const Car own = car(day, i, j, lack);
      const double first = own.claim * s.of_claims.share, spare = own.room - first;
      const double taken =
          first + (order.data ? lesser(spare, larger(0.0, s.of_spare.energy - before))
                              : spare * s.of_spare.share);
      lack[fleet + i] = lack[i] - taken, sum += taken, before += spare;
    };
    if (!order.data)
      for (int i : team.share(fleet)) give(i);
    else if (team.leads())
      for (int turn = 0; turn < fleet; turn++) give(order(day, turn));
    sum = team.sum(sum);
    if (team.leads() && !backward) drawn(day, j) = sum;
  }

  INLINE void go_back(const Team& team, Word day, int j, const double* lack) const {
    const Shares s = shares(team, day, j, lack);
    auto d_taken = [&](int i) { return drawn(day, j) - d_left(day, i); };
    double d_second = 0, d_first = 0;
    for (int i : team.share(fleet)) {
      const Car own = car(day, i, j, lack);
      d_second += d_taken(i) * (own.room - own.claim * s.of_claims.share);
    }
    d_second = team.sum(d_second);
    const double d_rest = s.rest >= 0 ? s.of_spare.d_energy(d_second) : 0;
    auto d_spare = [&](int i) {
      return d_taken(i) * s.of_spare.share + s.of_spare.d_room(d_second);
    };
    auto d_given = [&](int i) { return d_taken(i) - d_spare(i) - d_rest; };
    for (int i : team.share(fleet)) d_first += d_given(i) * car(day, i, j, lack).claim;
    d_first = team.sum(d_first);
    for (int i : team.share(fleet)) {
      const Car own = car(day, i, j, lack);
      const double d_own = d_given(i) * s.of_claims.share + s.of_claims.d_room(d_first);
      const double d_asked = d_own * slope(own.asked, own.room),
                   d_room = d_spare(i) + d_own - d_asked;
      const double d_allowed = d_room * slope(own.allowed, own.intake);
      d_claim(day, i) += d_asked * there(day, i, j),
          d_ceiling(day, i) += d_allowed * there(day, i, j);
      d_left(day, i) += (d_room - d_allowed) * slope(lack[i], own.rate);
    }
    if (team.leads()) d_total(day, j) = d_rest + s.of_claims.d_energy(d_first);
  }
};
