// Conditional scenarios of visits, and their gradients; `forecast/scenarios.py` is the reference.
#pragma once
#include "team.h"

struct Draws {
  Word cars, per_team;  // a team takes a run of the cars in place of a day
  Word components, count, finer, backward;
  double longest, least_left;
  View<const double> prospects;  // (cars, components, 5)
  View<const double> so_far[2];  // (cars,) hours and kWh
  View<const bool> among;        // (cars,)
  View<const double> tails;      // (count·finer, 2)
  View<double> found[3];         // (cars, count) stays, needs and weights; or their gradients
  View<double> d_prospects, d_so_far[2];  // zeros, to be added to

  INLINE Word padded(Word count) const { return rounded_up(count, MOST_LANES); }
  INLINE Word numbers() const { return 5 * padded(components) + 20 * padded(count * finer); }

  template <class V>
  Word bytes(int members) const {
    return 8 * members * numbers();
  }

  // A member's memory. From `beyond` on, each holds the stays' values and then the needs'.
  struct Scratch {
    int few, wide;
    double *reached, *beyond, *z;  // by component
    double *chosen, *turn;         // by point, and by draw
    double *centre, *scale, *tail, *odds, *all, *left, *keys, *place, *sorted;  // by point
  };

  INLINE void run(const Team& team, Word part, Arena memory, Arena) const {
    double* next = memory.take<double>(team.size * numbers()) + team.rank * numbers();
    for (int i = 0; i < numbers(); i++) next[i] = 0;  // the padding is worked on too
    auto take = [&](int size) { return (next += size) - size; };
    const int few = padded(components), wide = padded(count * finer), two = 2 * wide;
    const Scratch s{few,        wide,      take(few), take(2 * few), take(2 * few), take(wide),
                    take(wide), take(two), take(two), take(two),     take(two),     take(two),
                    take(two),  take(two), take(two), take(two)};
    for (int index : team.share(least(per_team, cars - part * per_team))) {
      const Word car = part * per_team + index;
      if (among(car)) condition(car, s), spread(car, s), order(s);
      if (!backward) write(car, s);
      else if (among(car)) go_back(car, s);
    }
  }

 private:
  INLINE double seen(Word car, int axis) const { return larger(0.0, so_far[axis](car)); }

  // The components' weights given what has happened, added up, and the logarithms of what lies
  // beyond.
  INLINE void condition(Word car, const Scratch& s) const {
    for (int axis = 0; axis < 2; axis++) {
      const double from = logarithm(1 + seen(car, axis));
      for (int m = 0; m < components; m++)
        s.z[axis * s.few + m] = (prospects(car, m, axis) - from) / prospects(car, m, 2 + axis);
    }
    for (int at = 0; at < 2 * s.few; at += LANES) {
      const Lanes own = lanes_at(s.z + at);
      lanes_at(s.beyond + at) = smaller(own, 0.0) - logarithm(1 + exponential(-magnitude(own)));
    }
    double highest = -HUGE_NUMBER, sum = 0;
    for (int m = 0; m < components; m++) {
      s.reached[m] = prospects(car, m, 4) + s.beyond[m] + s.beyond[s.few + m];
      highest = larger(s.reached[m], highest);
    }
    for (int at = 0; at < s.few; at += LANES)
      lanes_at(s.reached + at) = exponential(lanes_at(s.reached + at) - highest);
    for (int m = 0; m < components; m++) s.reached[m] = sum += s.reached[m];
    for (int at = 0; at < 2 * s.few; at++) s.beyond[at] += 0 * sum;  // passes on a NaN
  }

  // What is left at each point.
  INLINE void spread(Word car, const Scratch& s) const {
    const int points = count * finer;
    const double each = s.reached[components - 1] / points;
    for (int point = 0, m = 0; point < points; point++) {
      while (m < components - 1 && s.reached[m] < (point + 0.5) * each) m++;
      s.chosen[point] = m;
      for (int axis = 0, at = point; axis < 2; axis++, at += s.wide) {
        s.tail[at] = s.beyond[axis * s.few + m] + tails(point, axis);
        s.centre[at] = prospects(car, m, axis), s.scale[at] = prospects(car, m, 2 + axis);
      }
    }
    // Short loops, so that the processor overlaps their long chains.
    for (int at = 0; at < 2 * s.wide; at += LANES)
      lanes_at(s.odds + at) = 1 - exponential(lanes_at(s.tail + at));
    for (int at = 0; at < 2 * s.wide; at += LANES)
      lanes_at(s.odds + at) = logarithm(lanes_at(s.odds + at)) - lanes_at(s.tail + at);
    for (int at = 0; at < 2 * s.wide; at += LANES) {
      const Lanes whole = lanes_at(s.centre + at) + lanes_at(s.scale + at) * lanes_at(s.odds + at);
      // In this order, what is not a number stays so, and the plan fails in the open.
      const Lanes all = exponential(whole > longest ? filled<Lanes>(longest) : whole);
      lanes_at(s.all + at) = whole > longest ? Lanes{} : all;
      lanes_at(s.left + at) = larger(filled<Lanes>(least_left), all - 1 - seen(car, at >= s.wide));
    }
  }

  // Each point's place by its stay and by its need, and each draw's turn among the needs.
  INLINE void order(const Scratch& s) const {
    const int points = count * finer;
    for (int at = 0; at < 2 * s.wide; at += s.wide) rank(s.place + at, s.left + at, points, s.keys);
    for (int point = 0; point < points; point++)
      s.sorted[int(s.place[point])] = s.left[s.wide + point];
    for (int k = 0; k < count; k++) s.turn[k] = s.sorted[k * finer + finer / 2];
    rank(s.turn, s.turn, count, s.keys);
  }

  // Places in a stable sort of positive `values`. Counting takes no branch, so it beats moving
  // them.
  INLINE void rank(double* places, const double* values, int size, double* keys) const {
    for (int i = 0; i < padded(size); i++) {
      union {
        double value;
        Word bits;
      } key{i < size ? values[i] : HUGE_NUMBER};
      key.bits = (key.bits & ~Word(1023)) | i;  // no two are then equal
      keys[i] = key.value;
    }
    for (int first = 0; first < size; first += LANES) {
      const Lanes own = lanes_at(keys + first);
      Lanes below[4]{};
      for (int i = 0; i < size; i += 4) {
        UNROLLED
        for (int j = 0; j < 4; j++) below[j] = keys[i + j] < own ? below[j] + 1 : below[j];
      }
      lanes_at(places + first) = below[0] + below[1] + below[2] + below[3];
    }
  }

  INLINE void write(Word car, const Scratch& s) const {
    double check = 0;  // not a number if any point is none, and then the places mean nothing
    for (int point = 0; point < count * finer && among(car); point++) {
      check += 0 * (s.left[point] + s.left[s.wide + point]);
      for (int at = 0; at < 2 * s.wide; at += s.wide)
        s.sorted[at + int(s.place[at + point])] = s.left[at + point];
    }
    for (int k = 0; k < count; k++) {
      found[0](car, k) = among(car) ? mean(s.sorted + k * finer) + check : least_left;
      found[1](car, k) =
          among(car) ? mean(s.sorted + s.wide + int(s.turn[k]) * finer) + check : least_left;
      found[2](car, k) = 1.0 / count;
    }
  }

  INLINE void go_back(Word car, const Scratch& s) const {
    double *d_needs = s.sorted, *d_beyond = s.beyond, d_mean = 0, d_seen[2]{};
    for (int k = 0; k < count; k++)
      d_needs[int(s.turn[k])] = found[1](car, k), d_mean += found[2](car, k) / count;
    for (int at = 0; at < 2 * s.few; at++) d_beyond[at] = 0;
    for (int at = 0; at < 2 * s.wide; at += LANES)
      lanes_at(s.tail + at) = exponential(lanes_at(s.tail + at)) - 1;
    for (int point = 0; point < count * finer; point++) {
      const int m = s.chosen[point], k = int(s.place[point]) / int(finer);
      const double d_weight = (found[2](car, k) - d_mean) / (count * finer);
      d_prospects(car, m, 4) += d_weight;
      for (int axis = 0, at = point; axis < 2; axis++, at += s.wide) {
        d_beyond[axis * s.few + m] += d_weight;
        if (s.left[at] <= least_left) continue;
        const double d_left =
            (axis ? d_needs[int(s.place[at]) / int(finer)] : found[0](car, k)) / finer;
        const double d_whole = d_left * s.all[at];
        d_seen[axis] -= d_left;
        d_prospects(car, m, axis) += d_whole, d_prospects(car, m, 2 + axis) += d_whole * s.odds[at];
        d_beyond[axis * s.few + m] += d_whole * s.scale[at] / s.tail[at];
      }
    }
    for (int at = 0; at < 2 * s.few; at += LANES)
      lanes_at(d_beyond + at) /= 1 + exponential(lanes_at(s.z + at));
    for (int axis = 0; axis < 2; axis++) {
      for (int m = 0, at = axis * s.few; m < components; m++, at++) {
        const double d_centre = d_beyond[at] / prospects(car, m, 2 + axis);
        d_prospects(car, m, axis) += d_centre, d_prospects(car, m, 2 + axis) -= d_centre * s.z[at];
        d_seen[axis] -= d_centre / (1 + seen(car, axis));
      }
      if (so_far[axis](car) >= 0) d_so_far[axis](car) = d_seen[axis];
    }
  }

  INLINE double mean(const double* values) const {
    double sum = 0;
    for (int i = 0; i < finer; i++) sum += values[i];
    return sum / finer;
  }
};
