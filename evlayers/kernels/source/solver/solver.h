// The whole solve of a day, or its adjoint. `native/reference.py` does the same in PyTorch.
#pragma once
#include "adjoint.h"
#include "start.h"

struct Solver : Call {
  template <class V>
  INLINE Word bytes(int members) const {
    Arena arena{nullptr, 0};
    carve<V>(shape, members, arena);
    return arena.used;
  }

  INLINE Word fast_bytes() const {
    const Bounds b(shape, 1);
    return 8 *
           (b.order * stride_for(b.order) + rounded_up(shape.steps + shape.links, 4) * b.stride);
  }

  INLINE void run(const Team& team, Word index, Arena memory, Arena fast) const {
    clear_outputs(team, *this, index);
    if (adjoint && !converged(index)) return;
    Day day = lay_out(team, *this, index, memory, fast);
    pack_program(day);
    if (!adjoint) return solve(day);
    respond(day);
    unpack(day);
    unpack_stranded(day);
  }

 private:
  // A day that fails is solved again, more carefully.
  INLINE void solve(Day& day) const {
    const Team& team = day.team;
    for (int b : team.share(warm.data ? day.count.bundles : 0)) {
      Bundle<Lanes>& bundle = day.bundles[b];
      pack_field(day, bundle, warm, 1 / day.power_unit, &Entry<Lanes>::d_power);
      for (int t = 0; t < bundle.width; t++) {
        Lanes& power = bundle.entries[t].d_power;
        power = only(HUGE_NUMBER - power, larger(power, 0.0));
      }
    }
    Word count = 0;
    Progress last{};
    bool solved = false;
    for (int i = 0; i < ATTEMPTS && !solved; i++) {
      if (i) pack_program(day);  // clears any NaN that the last attempt left
      start(day, settings.attempts[i].barrier, i == 0 && warm.data);
      last = optimise(day, tolerance, settings.attempts[i], count);
      solved = last.error <= tolerance;
    }
    solved = !is_hopeless(day) && solved;
    double cost = 0;
    if (solved) {
      if (state.data) transfer_state(day, true);
      unpack(day);
      cost = last.objective * day.money_unit + unpack_stranded(day);
    }
    const double* shortfall = Cells(day, 0, 0).relief;
    for (int j : team.share(shape.fleet * shape.term[0].reliefs()))
      (&relief(day.index, 0, 0))[j] = shortfall[j];
    if (team.leads())
      objective(day.index) = cost, converged(day.index) = solved, iterations(day.index) = count;
  }
};
