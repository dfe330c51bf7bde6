"""The least bill over whole billing periods, had every visit been known: one program."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from evlayers.site.battery import Stationary
from evlayers.site.bill import Bill, Calendar
from evlayers.site.demand import DemandCharge
from evlayers.site.program import Program, Sum, ones
from evlayers.site.wiring import Wiring


class Cars(NamedTuple):
    """`n` visits, all (n,): the hours of coming and going, kWh needed, the charger's kW, and its
    `place` in the wiring."""

    come: np.ndarray
    go: np.ndarray
    need: np.ndarray
    power: np.ndarray
    place: np.ndarray

    def where(self, chosen: np.ndarray) -> "Cars":
        return Cars(*(values[chosen] for values in self))

    def pooled(self, wiring: Wiring) -> "Cars":
        """Visits as one where they come and go in the same hours, load the same circuits, and
        need about as long. A pool is a little easier to serve than its visits."""
        loads = np.vstack([wiring.columns.real, wiring.columns.imag]).T
        place = self.place.astype(int)
        circuits = np.unique(loads, axis=0, return_inverse=True)[1].ravel()[place]
        keys = [self.come, self.go, 2 * np.sqrt(self.need / self.power), circuits, place < 0]
        _, first, pool = np.unique(
            np.floor(np.column_stack(keys)), axis=0, return_index=True, return_inverse=True
        )
        sums = self.come * self.power, self.go * self.power, self.need, self.power
        come, go, need, power = (np.bincount(pool.ravel(), each) for each in sums)
        return Cars(come / power, go / power, need, power, place[first])


class Steps(NamedTuple):
    """`S` steps of `hours` each, from the time `start`.

    Attributes:
        price: (S,) per kWh.
        building: (S,) kW.
        peak: (S, C) which of the peaks each step counts towards, or -1 for none.
        peak_price: (P,) money a kW of each; under tiers, that share of the charge's `slope`.
        earned: (S,) per kWh of export. It is taken to be no more than the price.
        bill, calendar: for the terms of export, and of any charge that is not `plain`.
    """

    start: float
    hours: float
    price: np.ndarray
    building: np.ndarray
    peak: np.ndarray
    peak_price: np.ndarray
    earned: np.ndarray | None = None
    bill: Bill | None = None
    calendar: Calendar | None = None


class Best(NamedTuple):
    """kWh that the cars draw in each step (S,), kWh that each gets (n,), the peaks (P,) kW, and
    kWh (2, S) that a battery takes and gives."""

    energy: np.ndarray
    delivered: np.ndarray
    peaks: np.ndarray
    flows: np.ndarray


def least_bill(
    cars: Cars,
    steps: Steps,
    limit: float,
    shortfall_price: float,
    wiring: Wiring,
    battery: Stationary | None = None,
) -> Best:
    """Minimise energy, demand charges and unmet energy together, under `limit` kW and the circuits.

    A car at an unlisted station is on no circuit, and a battery, which starts half full, may charge
    and discharge at once. Both leave the result a lower bound.
    """
    count, length, program = len(cars.come), len(steps.price), Program()
    come, go = (((t - steps.start) / steps.hours).clip(0, length) for t in (cars.come, cars.go))
    spans = (np.ceil(go) - np.floor(come)).astype(int)
    car = np.repeat(np.arange(count), spans)
    step = np.arange(len(car)) + np.repeat(come.astype(int) - (spans.cumsum() - spans), spans)
    share = (np.minimum(go[car], step + 1) - np.maximum(come[car], step)).clip(0)

    of_car, of_step, upper = ones(car, count), ones(step, length), cars.power[car] * share
    most = max(limit, steps.building.max(initial=0))
    drawn = program.columns(steps.hours * (steps.price[step] - shortfall_price), upper)
    peaks = program.columns(steps.peak_price, most)
    load = {drawn: of_step} | ({} if battery is None else _stored(program, steps, battery))
    program.at_most({drawn: of_car}, cars.need / steps.hours)
    plain = _billed(program, steps, load, peaks)
    # Where a plain peak stands over a step, the limit is a bound on that peak and needs no row.
    bare = np.flatnonzero(~plain.any(1) & np.isfinite(limit))
    bare = np.concatenate([bare, np.flatnonzero(plain.any(1) & (most > limit))])
    program.at_most(_of(load, bare), (limit - steps.building[bare]).clip(0))
    _exported(program, steps, load, 0.0 if battery is None else battery.kw)
    for phasors, amps in zip(wiring.columns, wiring.limits, strict=True):
        weights = np.append(phasors[:-1], 0)[cars.place.astype(int)[car]] / amps
        at_risk = np.flatnonzero(of_step @ (np.abs(weights) * upper) > 1)
        loads = of_step[at_risk] @ sparse.diags_array(weights, shape=(len(car), len(car)))
        if len(at_risk) and weights.imag.any():
            program.line({drawn: loads})
        elif len(at_risk):
            program.at_most({drawn: loads.real}, np.ones(len(at_risk)))
    # Cars under plain peaks are nearly a flow in a network, which simplex finds in half the time.
    charges = steps.bill.charges if steps.bill else ()
    found = program.solve(battery is None and all(each.plain and each.price for each in charges))
    energy, *flows = (steps.hours * found[block].clip(0) for block in load)
    return Best(
        of_step @ energy, of_car @ energy, found[peaks], np.array(flows or np.zeros((2, length)))
    )


def _of(load: Sum, steps: np.ndarray) -> Sum:
    return {block: matrix[steps] for block, matrix in load.items()}


def _stored(program: Program, steps: Steps, battery: Stationary) -> Sum:
    """The battery's part of the load."""
    length, usable = len(steps.price), battery.kwh - battery.min_kwh
    taken = program.columns(steps.hours * steps.price, battery.kw)
    given = program.columns(steps.hours * (battery.wear_per_kwh - steps.price), battery.kw)
    level = program.columns(np.zeros(length), usable)
    each, first = sparse.eye_array(length, format="csr"), usable / 2 * (np.arange(length) == 0)
    balance = {
        level: each - sparse.eye_array(length, k=-1),
        taken: -steps.hours * battery.efficiency * each,
        given: steps.hours / battery.efficiency * each,
    }
    program.at_most(balance, first)
    program.at_most({block: -matrix for block, matrix in balance.items()}, -first)
    return {taken: each, given: -each}


def _exported(program: Program, steps: Steps, load: Sum, given: float) -> None:
    if steps.bill is None or steps.earned is None:
        return
    earned = np.minimum(steps.earned, steps.price)
    for below, rate in ((0.0, steps.price - earned), (-steps.bill.export_limit, earned)):
        (at,) = np.nonzero((steps.building - given < below) & (rate > 0))
        if len(at):
            passed = {program.columns(steps.hours * rate[at], np.inf): sparse.eye_array(len(at))}
            rows = {block: -matrix for block, matrix in (_of(load, at) | passed).items()}
            program.at_most(rows, steps.building[at] - below)


def _billed(program: Program, steps: Steps, load: Sum, peaks: int) -> np.ndarray:
    """Tie the peaks to the load. Returns (S, C) bool: a peak is no lower than the step's load."""
    charges = steps.bill.charges if steps.bill else [DemandCharge(0.0)] * steps.peak.shape[1]
    plain = (steps.peak >= 0) & np.array([charge.plain for charge in charges], bool)
    counted, which = np.nonzero(plain)
    above = {peaks: -ones(steps.peak[counted, which], len(steps.peak_price)).T}
    program.at_most(_of(load, counted) | above, -steps.building[counted])
    for column, charge in enumerate(charges):
        own = np.unique(steps.peak[steps.peak[:, column] >= 0, column])
        if len(own) and not charge.plain:
            _averaged(program, steps, load, peaks, column, charge)
        if len(own) and (charge.ratchet or charge.tiers):
            _priced(program, steps, load, peaks, own, charge)
    return plain


def _averaged(
    program: Program, steps: Steps, load: Sum, peaks: int, column: int, charge: DemandCharge
) -> None:
    """The mean of the `n` highest days is the least of `level + Σ (day − level)₊ / n`."""
    assert steps.calendar is not None
    at, count = np.flatnonzero(steps.peak[:, column] >= 0), len(steps.peak_price)
    windows = steps.calendar.window[at, column]
    _, first, window, sizes = np.unique(
        windows, return_index=True, return_inverse=True, return_counts=True
    )
    mean = sparse.diags_array(1 / sizes) @ ones(window, len(sizes))
    peak = steps.peak[at[first], column]
    _, one, day = np.unique(
        steps.calendar.day[at[first], column], return_index=True, return_inverse=True
    )
    level, excess = (program.columns(np.zeros(n), np.inf) for n in (count, len(one)))
    rows = {block: mean @ matrix for block, matrix in _of(load, at).items()}
    rows |= {level: -ones(peak, count).T, excess: -ones(day, len(one)).T}
    program.at_most(rows, -mean @ steps.building[at])
    days, each = ones(peak[one], count), sparse.eye_array(count)
    highest = sparse.diags_array(1 / days.sum(1).clip(1, charge.highest_days))
    program.at_most({level: each, excess: highest @ days, peaks: -each}, np.zeros(count))


def _priced(
    program: Program, steps: Steps, load: Sum, peaks: int, own: np.ndarray, charge: DemandCharge
) -> None:
    """The periods `own` are billed on what a ratchet makes of their peaks, or by their tiers."""
    rate, each = steps.peak_price[own], sparse.eye_array(len(own))
    program.cost[peaks][own] = 0
    billed = program.columns(rate * (not charge.tiers), np.inf)
    chosen = ones(own, len(steps.peak_price)).T.tocsr()
    for back in range(min(len(own), 1 + charge.ratchet_periods * bool(charge.ratchet))):
        earlier = (charge.ratchet if back else 1.0) * sparse.eye_array(len(own), k=-back) @ chosen
        program.at_most({peaks: earlier, billed: -each}, np.zeros(len(own)))
    if not charge.tiers:
        return
    kw, money = np.array(charge.tiers).T
    most = steps.building + sum(abs(matrix) @ program.upper[k] for k, matrix in load.items())
    kw[-1] = max(most.max(), kw[-2])
    # A column for each step up, which needs the one before it.
    ups = program.columns(np.outer(rate / charge.slope, np.diff(money)).ravel(), 1, whole=True)
    added = sparse.kron(each, np.diff(kw)[None], format="csr")
    program.at_most({billed: each, ups: -added}, np.full(len(own), kw[0]))
    order = sparse.kron(each, np.diff(np.eye(len(kw) - 1), axis=0), format="csr")
    program.at_most({ups: order}, np.zeros(order.shape[0]))
