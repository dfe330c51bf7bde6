// The solver's arguments, in the order in which `native/compiled.py` writes them.
#pragma once
#include "../team.h"

enum Kind { FREE, ORTHANT, ENTROPY, LORENTZ };
enum Relief { NONE, SHARED, EPIGRAPH, EACH };
enum Place { OF_VEHICLES, DIAGONAL, DENSE, BY_STEP, OF_BATTERY };  // what a term's rows act on
enum Part { IN, OUT, LEVEL, BATTERY_PARTS };

constexpr int MAX_TERMS = 8, ATTEMPTS = 6;

// The rows of a tile of a matrix. Orders are padded to this, which is a whole number of vectors.
INLINE constexpr int tall_for(int lanes) { return most(lanes, 4); }
constexpr int TALL = tall_for(LANES);

struct TermShape {
  Word kind, relief, place, owners, size;
  INLINE int reliefs() const { return relief == EACH ? size : 1; }
};

// What all days of a batch share.
struct Shape {
  Word fleet, steps, links, groups, battery, vehicle_terms, terms;
  TermShape term[MAX_TERMS];

  INLINE Word rows_at(Place place) const {
    Word count = 0;
    for (int i = 0; i < terms; i++) count += term[i].place == place ? term[i].size : 0;
    return count;
  }
  INLINE Word parts() const { return battery * BATTERY_PARTS; }  // they follow the fleet
  INLINE int circuit_term() const { return terms - 1 - battery; }
  INLINE Word circuits() const { return groups ? term[circuit_term()].owners / steps : 0; }
  // Whether vehicles may have the form of `stairs.h`, with rows enough to gain by it.
  INLINE bool may_have_stairs() const {
    const TermShape& energy = term[0];
    return vehicle_terms == 1 && !links && energy.kind == ORTHANT && energy.size >= 4 &&
           (energy.relief == EACH || energy.relief == NONE);
  }
  INLINE Word sums() const { return steps * (1 + groups) + links; }

  // Where a term starts in `engine.Table`.
  INLINE Word table_start(int index) const {
    Word start = 2 * sums() + fleet + parts();
    for (int i = 0; i < index; i++)
      start += term[i].owners * (term[i].size + term[i].reliefs() + 1);
    return start;
  }
};

// `native/settings.py` explains these.
struct Attempt {
  double barrier, overreach, most_kept, step_fraction, closest, lead, proximal, patience, leniency;
};

struct Settings {
  Attempt attempts[ATTEMPTS];
  double small_fleet, centring_power, closing, kept_per_centring, max_iterations, diverged,
      blocked_margin;
  double trusted_reach, gap_floor, least_progress, skew_weight, overshoot, drawn_back_to;
  double pivot_guard, pivot_floor, no_weight, least_price, free_cost;
  double sharp_tolerance, polished_gap, polish_steps, polish_slip, stiffest, refinements, decided;
};

using Data = View<const double>;

struct TermData {
  Data rows, offset, price, log_weights, gamma;
};

struct Call {
  Shape shape;
  Settings settings;
  double tolerance;
  Word adjoint;
  View<double> power, table, state;  // outputs, but the adjoint reads the state
  View<bool> converged;              // likewise
  View<double> relief, objective;
  View<Word> iterations;
  Data warm, d_power, d_relief;
  Data cost, smoothing, upper, tariff, curvature, links;
  View<const bool> allowed;
  View<const Word> groups;
  TermData term[MAX_TERMS];
};
