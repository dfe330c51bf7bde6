// The battery's part of the Newton system. Its rows tie each step's level to the one before, so
// their block `AΘAᵀ` is tridiagonal. One member keeps the battery, as it would a vehicle.
#pragma once
#include "day.h"

// The battery's entries and rows, by the columns of the Schur complement.
struct Battery {
  Entry<Lanes>* entries[BATTERY_PARTS];
  Row<double>* rows;
  const double *gain_in, *gain_out;
  int span;

  INLINE Battery(const Day& day)
      : entries{day.parts[IN].entries, day.parts[OUT].entries, day.parts[LEVEL].entries},
        rows(day.balance().rows + day.count.first_step),
        gain_in(day.gains),
        gain_out(day.gains + day.stride),
        span(day.count.span) {}

  INLINE double& at(Part part, unsigned t, Field field) const {
    return lane(entries[part][t / LANES].*field, t % LANES);
  }

  // The rows' `value` on `x(part, t)`.
  template <class X>
  INLINE void apply(X x) const {
    double before = 0;
    for (int t = 0; t < span; t++) {
      const double level = x(LEVEL, t);
      rows[t].value = gain_in[t] * x(IN, t) + gain_out[t] * x(OUT, t) - (level - before);
      before = level;
    }
  }

  // `take(part, t, force)`, with the rows' transpose on one of their fields.
  template <class Take>
  INLINE void transpose(double Row<double>::* field, Take take) const {
    for (int t = 0; t < span; t++) {
      const double own = rows[t].*field, next = t + 1 < span ? rows[t + 1].*field : 0;
      take(IN, t, gain_in[t] * own), take(OUT, t, gain_out[t] * own), take(LEVEL, t, next - own);
    }
  }
};

// What the load's multiplier charges a part.
INLINE double price_of(Part part, double of_load) {
  return part == IN ? of_load : part == OUT ? -of_load : 0;
}

// As `apply_bundle`.
APART void apply_battery(const Day& day) {
  const Battery battery(day);
  const double* prices = day.site_dual;
  battery.apply([&](Part part, int t) { return battery.at(part, t, &Entry<Lanes>::power); });
  battery.transpose(&Row<double>::dual, [&](Part part, int t, double force) {
    battery.at(part, t, &Entry<Lanes>::residual) = price_of(part, prices[t]) - force;
  });
}

// Factor the block as `LDLᵀ`, with `−carries` below the diagonal of `L` and `D⁻¹` as the rows'
// `compliance`. Its pivots are found as sums of positive numbers, so nothing cancels.
APART void factor_battery(const Day& day, double proximal) {
  for_parts(day, [=](Bundle<Lanes>& part, auto smoothing) {
    for (int c = 0; c < part.width; c++) comply(part.entries[c], smoothing(c) + proximal);
  });
  const Battery battery(day);
  const double floor = day.settings->pivot_floor;
  double carried = 0;
  for (int t = 0; t < battery.span; t++) {
    const double in = battery.gain_in[t] * battery.at(IN, t, &Entry<Lanes>::compliance);
    const double out = battery.gain_out[t] * battery.at(OUT, t, &Entry<Lanes>::compliance);
    const double level = battery.at(LEVEL, t, &Entry<Lanes>::compliance);
    const double own = carried + (battery.gain_in[t] * in + battery.gain_out[t] * out);
    const double over = battery.rows[t].compliance = 1 / (own + (level + floor));
    day.pulls[t] = in - out, day.carries[t] = level * over, carried = own * level * over;
  }
  double inverse = 0;  // the diagonal of the block's inverse
  for (int t = battery.span - 1; t >= 0; t--) {
    inverse = battery.rows[t].compliance + day.carries[t] * day.carries[t] * inverse;
    day.yields[t] = inverse * day.pulls[t];
  }
}

// Take `pulls·(AΘAᵀ)⁻¹·pulls` from the Schur complement. Above its diagonal, each row of that
// inverse is the next one times its carry.
APART void subtract_battery(const Day& day) {
  const int span = day.count.span;
  for (int vector : day.team.share((span + LANES - 1) / LANES)) {
    const int first = vector * LANES;
    Lanes column{}, places;
    for (int l = 0; l < LANES; l++) lane(places, l) = first + l;
    for (int t = least(first + LANES, span) - 1; t >= 0; t--) {
      column *= day.carries[t];
      if (t >= first)
        column = places == filled<Lanes>(double(t)) ? filled<Lanes>(day.yields[t]) : column;
      lanes_at(day.schur + Word(t) * day.schur_stride + first) -= day.pulls[t] * column;
    }
  }
  day.team.sync();
}

// As `answer_bundle`.
template <bool FIRST>
APART void answer_battery(const Day& day) {
  const Battery battery(day);
  Row<double>* const rows = battery.rows;
  const double *prices = day.d_site_dual, *carries = day.carries;
  auto change = [&](Part part, int t) -> double& {
    return battery.at(part, t, &Entry<Lanes>::d_power);
  };
  auto push = [&](Part part, int t) {
    return FIRST ? change(part, t) : -price_of(part, prices[t]);
  };
  auto compliance = [&](Part part, int t) {
    return battery.at(part, t, &Entry<Lanes>::compliance);
  };
  battery.apply([&](Part part, int t) { return compliance(part, t) * push(part, t); });
  double value = 0;
  for (int t = 0; t < battery.span; t++) {
    value += (FIRST ? rows[t].d_dual : 0) - rows[t].value;
    rows[t].value = value * rows[t].compliance, value *= carries[t];
  }
  value = 0;
  for (int t = battery.span - 1; t >= 0; t--) {
    value = rows[t].value += carries[t] * value;
    rows[t].d_dual = FIRST ? value : rows[t].d_dual + value;
  }
  battery.transpose(&Row<double>::value, [&](Part part, int t, double force) {
    const double own = compliance(part, t) * (push(part, t) + force);
    change(part, t) = FIRST ? own : change(part, t) + own;
  });
}
