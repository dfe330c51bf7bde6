"""The interior-point loop on one day; step for step that of `native.mehrotra`."""

import math

from evlayers.backends.native.kernels import day as at
from evlayers.backends.native.kernels.compiler import inlined, kernel
from evlayers.backends.native.kernels.cones import (
    add_cone_curvature,
    complete_lorentz,
    complete_temperatures,
    cone_errors,
    scale_cones,
    shift_cones,
    weigh_entropy,
)
from evlayers.backends.native.kernels.day import Day
from evlayers.backends.native.kernels.dense import add_scaled, clear, dot
from evlayers.backends.native.kernels.lanes import (
    LANES,
    Lanes,
    Pointer,
    after,
    choose,
    distance,
    larger,
    largest,
    load,
    reciprocal_where,
    smaller,
    store,
    total,
    zeros,
)
from evlayers.backends.native.kernels.newton import factorise, solve
from evlayers.backends.native.kernels.operators import add_coupling
from evlayers.backends.native.kernels.packing import LORENTZ
from evlayers.backends.native.settings import (
    BLOCKED_MARGIN,
    CENTRING_POWER,
    DIVERGED,
    GAP_FLOOR,
    KEPT_PER_CENTRING,
    LEAST_PROGRESS,
    MAX_ITERATIONS,
    REFINEMENTS,
    TRUSTED_REACH,
    Attempt,
)


@kernel
def optimise(day: Day, tolerance: float, attempt: Attempt, exact: bool) -> tuple[float, float, int]:
    """Iterate to `tolerance`; returns the objective, the error and the iterations."""
    degree, iteration, deadline, best = max(_degree(day), 1.0), 0, attempt.patience, math.inf
    while True:
        primal_size, dual_size = _linearise(day, exact)
        gap, objective = dot(day.primal, day.partner, day.length), _objective(day)
        error = _error(day, gap, objective, dual_size, attempt.leniency)
        if error < 0.5 * best:
            best, deadline = error, min(iteration + attempt.patience, MAX_ITERATIONS)
        if not (
            error > tolerance and max(primal_size, dual_size) < DIVERGED and iteration < deadline
        ):
            return objective, error, iteration
        factorise(day, attempt.proximal * math.sqrt(dual_size / primal_size))
        unit = GAP_FLOOR * max(abs(objective), 1.0)
        reach = 1 / max(_direction(day, tolerance * unit / degree, 0.0, 1.0), 1.0)
        centring = min(max(_gap_after(day, reach) / gap, 0.0), 1.0) ** CENTRING_POWER
        floor = max(min(error * unit, LEAST_PROGRESS * gap), tolerance * unit)
        trust = min(reach / TRUSTED_REACH, 1.0)
        pace = _direction(day, max(centring * gap, floor) / degree, trust, attempt.overreach)
        fraction = attempt.step_fraction - BLOCKED_MARGIN * (1 - 1 / max(pace, 1.0))
        kept = min(max(KEPT_PER_CENTRING * centring, 1 - attempt.step_fraction), attempt.most_kept)
        _advance(day, fraction / max(pace, fraction), kept)
        iteration += 1


@kernel
def respond(day: Day, attempt: Attempt, exact: bool) -> None:
    """The adjoint: solve for `day.rhs` at the solution, into `day.d_primal`."""
    primal_size, dual_size = _linearise(day, exact)
    factorise(day, attempt.proximal * math.sqrt(dual_size / primal_size))
    solve(day, day.d_primal, day.rhs)
    for _ in range(REFINEMENTS):
        _refine(day)


@kernel
def _refine(day: Day) -> None:
    """Solve again for what `day.d_primal` leaves of the system without regularisation."""
    rest, step = day.spare, day.d_primal
    for j in range(0, day.headroom, LANES):
        store(rest, j, load(day.stiffness, j) * load(step, j) - load(day.rhs, j))
    add_coupling(day, rest, step)
    add_cone_curvature(day, rest, step)
    clear(day.d_partner, day.headroom)
    solve(day, day.d_partner, rest)
    add_scaled(step, -1.0, day.d_partner, day.headroom)


@kernel
def _degree(day: Day) -> float:
    count = 0.0
    for first in (day.power, day.headroom):
        count += dot(after(day.barrier, first), after(day.barrier, first), day.entries)
    for first in (day.dual, day.relief, day.temperature):
        count += dot(after(day.barrier, first), day.emphasis, day.rows)
    for cone in range(day.cones):
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        count += day.emphasis[term[at.FIRST]] * term[at.SIZE] * (term[at.KIND] == LORENTZ)
    return count


@kernel
def _linearise(day: Day, exact: bool) -> tuple[float, float]:
    """The Newton matrix's diagonal and the residuals; returns the primal and the dual size."""
    primal, partner, stiffness = day.primal, day.partner, day.stiffness
    weigh_entropy(day, exact)
    for j in range(day.power, day.length, LANES):
        value, other = load(primal, j), load(partner, j)
        over = reciprocal_where(load(day.barrier, j), value * other)  # one division for the pair
        store(day.over_primal, j, other * over)
        store(day.over_partner, j, value * over)
        store(stiffness, j, other * other * over)
    for j in range(day.site_dual, day.headroom, LANES):
        store(day.residual, j, load(day.constant, j))
    for j in range(0, day.stride, LANES):
        store(stiffness, j, load(day.curvature, j))
        store(day.residual, j, load(day.curvature, j) * load(primal, j))
    primal_size = dual_size = zeros() + 1.0
    for j in range(day.power, day.dual, LANES):
        ceiling = load(stiffness, j + day.headroom - day.power)
        store(stiffness, j, load(stiffness, j) + ceiling + load(day.smoothing, j))
        store(day.residual, j, load(day.residual, j) + load(day.smoothing, j) * load(primal, j))
        primal_size = larger(load(primal, j), primal_size)
    for j in range(day.dual, day.relief, LANES):
        dual_size = larger(distance(load(primal, j), 0.0), dual_size)
    add_coupling(day, day.residual, primal)
    scale_cones(day, exact)
    return largest(primal_size), largest(dual_size)


@kernel
def _objective(day: Day) -> float:
    power, sums = after(day.primal, day.power), zeros()
    for j in range(0, day.stride, LANES):
        sums = sums + load(day.curvature, j) * load(day.primal, j) * load(day.primal, j)
    for j in range(day.power, day.dual, LANES):
        sums = sums + load(day.smoothing, j) * load(day.primal, j) * load(day.primal, j)
    return (
        dot(after(day.constant, day.power), power, day.entries)
        + 0.5 * total(sums)
        + dot(after(day.constant, day.relief), after(day.primal, day.relief), day.rows)
    )


@kernel
def _error(day: Day, gap: float, objective: float, dual_size: float, leniency: float) -> float:
    residual, partner, worst = day.residual, day.partner, zeros()
    uncoupled = of_power = of_reliefs = zeros()
    for j in range(0, day.stride, LANES):
        site, site_dual = load(day.primal, j), load(day.primal, day.site_dual + j)
        worst = larger(
            distance(load(residual, j), 0.0) / (dual_size + distance(site_dual, 0.0)), worst
        )
        coupling = distance(load(residual, day.site_dual + j), 0.0)
        uncoupled = larger(coupling / (1.0 + distance(site, 0.0)), uncoupled)
    for j in range(day.power, day.dual, LANES):
        bounds = load(partner, j) - load(partner, j + day.headroom - day.power)
        of_power = of_power + load(day.primal, j) * (load(residual, j) - bounds)
        lacking = distance(load(residual, j), bounds) * load(day.barrier, j)
        worst = larger(lacking / (dual_size + distance(load(day.constant, j), 0.0)), worst)
    for j in range(day.relief, day.headroom, LANES):
        lacking = distance(load(residual, j), load(partner, j))
        of_reliefs = of_reliefs + distance(load(day.primal, j), 0.0) * lacking
        worst = larger(lacking / (dual_size + load(day.constant, j)), worst)
    violation, unsettled = cone_errors(day)
    unsettled += abs(total(of_power)) + total(of_reliefs)
    unsettled += abs(
        dot(after(day.primal, day.site_dual), after(residual, day.site_dual), day.sums)
    )
    relative_gap = (gap + unsettled / leniency) / max(abs(objective), 1.0)
    others = max(largest(worst) / leniency, largest(uncoupled), violation)
    # In this order, a gap that is not a number is the result.
    return others if others > relative_gap else relative_gap


@kernel
def _direction(day: Day, target: float, trust: float, overreach: float) -> float:
    """The step to the barrier parameter `target`; returns the reciprocal of its longest length.

    `trust` weighs the second-order term of the step that the direction still holds.
    """
    d_primal, rhs, away = day.d_primal, day.rhs, day.headroom - day.power
    for j in range(0, day.power, LANES):
        store(rhs, j, 0.0 - load(day.residual, j))
    for j in range(day.power, day.dual, LANES):
        bounds = _aim(day, j, target, trust) - _aim(day, j + away, target, trust)
        store(rhs, j, bounds - load(day.residual, j))
    for row in range(0, day.rows, LANES):
        weighed = target * load(day.emphasis, row)
        for j in (day.dual + row, day.relief + row):
            store(rhs, j, _aim(day, j, weighed, trust) - load(day.residual, j))
        _aim(day, day.temperature + row, weighed, trust)
    shift_cones(day, target, trust)
    solve(day, d_primal, day.rhs)

    complete_temperatures(day)
    pace = ceiling_pace = zeros()
    for j in range(day.power, day.dual, LANES):
        store(d_primal, j + away, 0.0 - load(d_primal, j) * load(day.barrier, j + away))
        pace = larger(_complete(day, j), pace)
        ceiling_pace = larger(_complete(day, j + away), ceiling_pace)
    for j in range(day.dual, day.headroom, LANES):
        pace = larger(_complete(day, j), pace)
    for j in range(day.temperature, day.length, LANES):
        pace = larger(_complete(day, j), pace)
    return max(largest(larger(ceiling_pace, pace)) / overreach, complete_lorentz(day))


@inlined
def _aim(day: Day, j: int, target: Lanes, trust: float) -> Lanes:
    """Set and return the products that one vector of pairs aims at, over their primal."""
    aim = load(day.over_primal, j)
    if trust == 0:
        aim = target * aim
    else:
        aim = (target - trust * load(day.d_primal, j) * load(day.d_partner, j)) * aim
    store(day.aim, j, aim)
    return aim


@inlined
def _complete(day: Day, j: int) -> Lanes:
    """Set the change of one vector of partners; returns the pace of its pairs."""
    growth = load(day.d_primal, j) * load(day.over_primal, j)
    change = load(day.aim, j) - load(day.partner, j) * (load(day.barrier, j) + growth)
    store(day.d_partner, j, change)
    return larger(0.0 - growth, 0.0 - change * load(day.over_partner, j))


@kernel
def _advance(day: Day, length: float, kept: float) -> None:
    """Take the step; variables with a barrier keep a share `kept` of themselves at least."""
    primal, away, everything = day.primal, day.headroom - day.power, zeros() + math.inf
    add_scaled(primal, length, day.d_primal, day.power)
    for j in range(day.power, day.dual, LANES):
        power, headroom = load(primal, j), load(primal, j + away)
        capped = load(day.barrier, j + away)
        rise = larger(length * load(day.d_primal, j), (kept - 1) * power)
        rise = smaller(rise, choose(capped, (1 - kept) * headroom, everything))
        store(primal, j, power + rise)
        store(primal, j + away, headroom - rise * capped)
    for first, last in ((day.dual, day.headroom), (day.temperature, day.length)):
        for j in range(first, last, LANES):
            _move(day, primal, day.d_primal, j, length, kept)
    for j in range(day.power, day.length, LANES):
        _move(day, day.partner, day.d_partner, j, length, kept)


@inlined
def _move(day: Day, values: Pointer, changes: Pointer, j: int, length: float, kept: float) -> None:
    value = load(values, j)
    moved = value + length * load(changes, j)
    store(values, j, choose(load(day.barrier, j), larger(kept * value, moved), moved))


@kernel
def _gap_after(day: Day, length: float) -> float:
    sums = zeros()
    for j in range(day.power, day.length, LANES):
        primal = load(day.primal, j) + length * load(day.d_primal, j)
        sums = sums + primal * (load(day.partner, j) + length * load(day.d_partner, j))
    return total(sums)
