"""What the entropy and second-order cones add to the pairs; `native.cones` has the formulas."""

import math

from evlayers.backends.native.kernels import day as at
from evlayers.backends.native.kernels.compiler import inlined, kernel
from evlayers.backends.native.kernels.day import Day
from evlayers.backends.native.kernels.dense import dot
from evlayers.backends.native.kernels.lanes import Pointer, after
from evlayers.backends.native.kernels.packing import ENTROPY, LORENTZ
from evlayers.backends.native.settings import DRAWN_BACK_TO, OVERSHOOT, SKEW_WEIGHT


@inlined
def inner(a: Pointer, b: Pointer, first: int, last: int) -> float:
    """A dot product that reads no padding."""
    result = 0.0
    for i in range(first, last):
        result += a[i] * b[i]
    return result


@kernel
def _size(value: Pointer, first: int, last: int) -> float:
    radius = math.sqrt(inner(value, value, first + 1, last))
    return math.sqrt((value[first] - radius) * (value[first] + radius))


@kernel
def _boost(out: Pointer, unit: Pointer, sign: float, value: Pointer, first: int, last: int) -> None:
    """The hyperbolic rotation that takes the axis to `unit`; its inverse for `sign` −1."""
    tail, head = sign * inner(unit, value, first + 1, last), value[first]
    gain = sign * (head + tail / (1 + unit[first]))
    out[first] = unit[first] * head + tail
    for i in range(first + 1, last):
        out[i] = value[i] + gain * unit[i]


@kernel
def weigh_entropy(day: Day, exact: bool) -> None:
    """Each KL constraint's value and gradient, after drawing back weights far outside it."""
    dual = after(day.primal, day.dual)
    for cone in range(day.cones):
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        if term[at.KIND] != ENTROPY:
            continue
        first, last = term[at.FIRST], term[at.FIRST] + term[at.SIZE]
        pair, gamma, mass = (
            day.temperature + first,
            day.gamma[first],
            inner(dual, day.axis, first, last),
        )
        margin, divergence = day.partner[pair], _divergence(day, mass, first, last)
        if divergence > OVERSHOOT * gamma and not exact:
            factor = math.sqrt(divergence / max(gamma - margin / mass, DRAWN_BACK_TO * gamma))
            for i in range(first, last):
                dual[i] = day.weights[i] * math.exp((day.g[i] + gamma) / factor)
            rescale = mass / inner(dual, day.axis, first, last)
            for i in range(first, last):
                dual[i] *= rescale
            day.primal[pair] *= factor
            divergence = _divergence(day, mass, first, last)
        day.excess[first] = mass * (divergence - gamma) + margin
        day.alpha[first], day.beta[first] = -day.primal[pair] / mass, day.primal[pair] / margin


@inlined
def _divergence(day: Day, mass: float, first: int, last: int) -> float:
    divergence = 0.0
    for i in range(first, last):
        ratio = day.primal[day.dual + i] / (mass * day.weights[i])
        log_ratio = math.log(ratio)
        divergence += day.weights[i] * (ratio * log_ratio - (ratio - 1))
        day.g[i] = log_ratio - day.gamma[first]
    return divergence


@kernel
def scale_cones(day: Day, exact: bool) -> None:
    """Each cone's `H`, and its part of the residual."""
    dual, slack = after(day.primal, day.dual), after(day.partner, day.dual)
    for cone in range(day.cones):
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        first, last = term[at.FIRST], term[at.FIRST] + term[at.SIZE]
        if term[at.KIND] == ENTROPY:
            temperature = day.primal[day.temperature + first]
            for i in range(first, last):
                day.residual[day.dual + i] += temperature * day.g[i]
                day.stiffness[day.dual + i] += temperature * day.over_primal[day.dual + i]
        elif term[at.KIND] == LORENTZ:
            slack_size, dual_size = _size(slack, first, last), _size(dual, first, last)
            norm = math.sqrt(2 + 2 * inner(slack, dual, first, last) / (slack_size * dual_size))
            square = slack[first] / dual[first] if exact else slack_size / dual_size
            of_slack, of_dual = 1 / (slack_size * norm), 1 / (dual_size * norm)
            for i in range(first, last):
                day.g[i] = of_slack * slack[i] + (2 * day.axis[i] - 1) * of_dual * dual[i]
                day.stiffness[day.dual + i] = square
            day.alpha[first], day.beta[first] = -2 * square, 2 * square


@kernel
def shift_cones(day: Day, target: float, trust: float) -> None:
    """Their part of the right-hand side; `trust` weighs the step that was predicted."""
    dual = after(day.primal, day.dual)
    rhs, a, b = after(day.rhs, day.dual), day.row_work, after(day.row_work, day.rows)
    for cone in range(day.cones):
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        first, last = term[at.FIRST], term[at.FIRST] + term[at.SIZE]
        if term[at.KIND] == ENTROPY:
            shift = _temperature_shift(day, first)
            for i in range(first, last):
                rhs[i] -= day.g[i] * shift
        elif term[at.KIND] == LORENTZ:
            dual_size = _size(dual, first, last)
            pull = term[at.SIZE] * day.emphasis[first] * target / (dual_size * dual_size)
            for i in range(first, last):
                rhs[i] += pull * (2 * day.axis[i] - 1) * dual[i]
            if trust == 0:
                continue
            _boost(a, day.g, -1.0, after(day.d_partner, day.dual), first, last)
            _boost(b, day.g, 1.0, after(day.d_primal, day.dual), first, last)
            product = inner(a, b, first, last)
            for i in range(first + 1, last):
                a[i] = a[first] * b[i] + b[first] * a[i]
            # The scaled point is η times this, and η cancels.
            _boost(b, day.g, 1.0, dual, first, last)
            head = (b[first] * product - inner(a, b, first + 1, last)) / (dual_size * dual_size)
            a[first], over = head, 1 / b[first]
            for i in range(first + 1, last):
                a[i] = (a[i] - head * b[i]) * over
            _boost(a, day.g, 1.0, a, first, last)
            for i in range(first, last):
                rhs[i] -= trust * a[i]


@inlined
def _temperature_shift(day: Day, first: int) -> float:
    pair = day.temperature + first
    aimed = day.aim[pair] * day.beta[first]
    return aimed - day.primal[pair] + day.beta[first] * day.excess[first]


@kernel
def complete_temperatures(day: Day) -> None:
    d_dual = after(day.d_primal, day.dual)
    for cone in range(day.cones):
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        if term[at.KIND] == ENTROPY:
            first, last = term[at.FIRST], term[at.FIRST] + term[at.SIZE]
            rise = day.beta[first] * inner(day.g, d_dual, first, last)
            day.d_primal[day.temperature + first] = _temperature_shift(day, first) + rise


@kernel
def complete_lorentz(day: Day) -> float:
    """The change of the second-order cones' slacks; returns their pace."""
    shape, pace, d_slack = day.shape, 0.0, after(day.d_partner, day.dual)
    for cone in range(day.cones):
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        if term[at.KIND] != LORENTZ:
            continue
        first, last = term[at.FIRST], term[at.FIRST] + term[at.SIZE]
        if first < day.site_row:
            vehicle = cone // shape.vehicle_terms
            row = after(day.vehicle_table, vehicle * at.VEHICLE_COLUMNS)
            stride = width = row[at.WIDTH]
            start = (
                row[at.ENTRY] * (shape.height + shape.links)
                + (first - vehicle * shape.height) * width
            )
            rows, change = (
                after(day.vehicle_rows, start),
                after(day.d_primal, day.power + row[at.ENTRY]),
            )
        else:
            stride, width, change = day.stride, day.sums, day.d_primal
            rows = after(day.dense, (first - day.site_row - shape.diagonal_rows) * stride)
        for i in range(first, last):
            lacking = day.residual[day.dual + i] - day.partner[day.dual + i]
            relief = day.lever[i] * day.d_primal[day.relief + first]
            d_slack[i] = dot(after(rows, (i - first) * stride), change, width) + relief + lacking
        pace = max(pace, _pace(day, after(day.partner, day.dual), d_slack, first, last))
        pace = max(
            pace,
            _pace(day, after(day.primal, day.dual), after(day.d_primal, day.dual), first, last),
        )
    return pace


@kernel
def _pace(day: Day, value: Pointer, change: Pointer, first: int, last: int) -> float:
    over, unit = 1 / _size(value, first, last), day.row_work
    moved = after(unit, day.rows)
    for i in range(first, last):
        unit[i] = value[i] * over
    _boost(moved, unit, -1.0, change, first, last)
    return (math.sqrt(inner(moved, moved, first + 1, last)) - moved[first]) * over


@kernel
def cone_errors(day: Day) -> tuple[float, float]:
    """The largest relative violation of a term, and what the violations could add to the gap."""
    worst = gap = 0.0
    dual, slack = after(day.primal, day.dual), after(day.partner, day.dual)
    rows, offset = after(day.residual, day.dual), after(day.constant, day.dual)
    dense = day.site_row + day.shape.diagonal_rows
    for cone in range(day.cones):
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        first, last = term[at.FIRST], term[at.FIRST] + term[at.SIZE]
        violation = size = weighed = 0.0
        for i in range(first, last):
            lacking = rows[i] - slack[i]
            weighed += dual[i] * lacking
            violation, size = max(violation, abs(lacking)), max(size, abs(offset[i]))
            if day.site_row <= first < dense:
                relief = day.primal[day.relief + day.slot[i]]
                worst, violation = max(worst, violation / (1 + abs(offset[i]) + relief)), 0.0
        gap += abs(weighed)
        if term[at.KIND] == LORENTZ:
            skew = 0.0
            for i in range(first + 1, last):
                skew += (slack[first] * dual[i] + dual[first] * slack[i]) ** 2
            gap += SKEW_WEIGHT * math.sqrt(skew)
        if term[at.KIND] == ENTROPY:
            temperature, mass = (
                day.primal[day.temperature + first],
                inner(dual, day.axis, first, last),
            )
            least = math.inf
            for i in range(first, last):
                least = min(least, rows[i])
            violation = -least
            if violation > 0:
                spread = 0.0
                for i in range(first, last):
                    spread += dual[i] * math.exp((least - rows[i]) / temperature)
                violation += temperature * math.log(spread / mass)
            violation = max(violation, day.excess[first] - day.partner[day.temperature + first])
            gap += temperature * abs(day.excess[first])
        worst = max(worst, violation / (1 + size + abs(day.primal[day.relief + first])))
    return worst, gap


@kernel
def add_cone_curvature(day: Day, out: Pointer, vector: Pointer) -> None:
    """`out += (β·ggᵀ + α·eeᵀ)·vector`, on the multipliers."""
    dual = after(vector, day.dual)
    for cone in range(day.cones):
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        first, last = term[at.FIRST], term[at.FIRST] + term[at.SIZE]
        across = day.beta[first] * inner(day.g, dual, first, last)
        along = day.alpha[first] * inner(day.axis, dual, first, last)
        for i in range(first, last):
            out[day.dual + i] += across * day.g[i] + along * day.axis[i]
