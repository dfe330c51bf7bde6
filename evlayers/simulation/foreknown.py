"""The least bill over whole billing periods, had every visit been known: one linear program."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from evlayers.errors import SolveError


class Cars(NamedTuple):
    """`n` visits, all (n,): the hours of coming and going, kWh needed, and the charger's kW."""

    come: np.ndarray
    go: np.ndarray
    need: np.ndarray
    power: np.ndarray

    def where(self, chosen: np.ndarray) -> "Cars":
        return Cars(*(values[chosen] for values in self))


class Steps(NamedTuple):
    """`S` steps of `hours` each, from the time `start`.

    Attributes:
        price: (S,) per kWh.
        building: (S,) kW.
        peak: (S, C) which of the peaks each step counts towards, or -1 for none.
        peak_price: (P,) money a kW of each.
    """

    start: float
    hours: float
    price: np.ndarray
    building: np.ndarray
    peak: np.ndarray
    peak_price: np.ndarray


class Best(NamedTuple):
    """kWh that the cars draw in each step (S,), kWh that each gets (n,), and the peaks (P,) kW."""

    energy: np.ndarray
    delivered: np.ndarray
    peaks: np.ndarray


def least_bill(cars: Cars, steps: Steps, limit: float, shortfall_price: float) -> Best:
    """Minimise energy, demand charges and unmet energy together, under `limit` kW."""
    count, length, peaks = len(cars.come), len(steps.price), len(steps.peak_price)
    come, go = (((t - steps.start) / steps.hours).clip(0, length) for t in (cars.come, cars.go))
    spans = (np.ceil(go) - np.floor(come)).astype(int)
    car = np.repeat(np.arange(count), spans)
    step = np.arange(len(car)) + np.repeat(come.astype(int) - (spans.cumsum() - spans), spans)
    share = (np.minimum(go[car], step + 1) - np.maximum(come[car], step)).clip(0)

    of_car, of_step = _ones(car, count), _ones(step, length)
    counted, charge = np.nonzero(steps.peak >= 0)
    # Where a peak stands over a step, the limit is a bound on that peak and needs no row.
    bare = np.flatnonzero((steps.peak < 0).all(1) & np.isfinite(limit))
    most = max(limit, steps.building.max(initial=0))
    over = np.flatnonzero((steps.peak >= 0).any(1) & (most > limit))
    bare = np.concatenate([bare, over])
    rows = [
        [of_car, sparse.csr_array((count, peaks))],
        [of_step[counted], -_ones(steps.peak[counted, charge], peaks).T],
        [of_step[bare], sparse.csr_array((len(bare), peaks))],
    ]
    room = [
        cars.need / steps.hours,
        -steps.building[counted],
        (limit - steps.building[bare]).clip(0),
    ]
    upper = np.concatenate([cars.power[car] * share, np.full(peaks, most)])
    if not len(upper):
        return Best(np.zeros(length), np.zeros(count), upper)
    found = linprog(
        np.concatenate([steps.hours * (steps.price[step] - shortfall_price), steps.peak_price]),
        sparse.block_array(rows),
        np.concatenate(room),
        bounds=np.column_stack([0 * upper, upper]),
        method="highs-ipm",
    )
    if found.x is None:
        raise SolveError(f"the least bill in hindsight was not found: {found.message}")
    energy = steps.hours * found.x[: len(car)].clip(0)
    return Best(of_step @ energy, of_car @ energy, found.x[len(car) :])


def _ones(rows: np.ndarray, count: int) -> sparse.csr_array:
    """(count, len(rows)) with a one in each column."""
    entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
    return sparse.csr_array(entries, shape=(count, len(rows)))
