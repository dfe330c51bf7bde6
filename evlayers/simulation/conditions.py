"""Prices, the building's load and the bill's calendar, and what of them is known at any time."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from evlayers.data.clock import Clock, next_edge
from evlayers.data.signal import Signal
from evlayers.simulation.bill import Bill

Array = TypeVar("Array")
RECENT_STEPS = 12


@dataclass(frozen=True)
class Horizon:
    """How decisions look ahead; all in hours.

    Attributes:
        every: a decision is made at each multiple of this, and at each plug-in.
        block: a plan's first block lasts until the next such multiple, and the others this long.
        length: how far it looks.
    """

    every: float
    block: float
    length: float

    def edges(self, now: np.ndarray) -> np.ndarray:
        """(n, T + 1) the bounds of the blocks that lie ahead of the times `now` (n,)."""
        first = next_edge(now, self.every)
        later = self.block * np.arange(max(round(self.length / self.block), 1))
        return np.column_stack([now, first, next_edge(first, self.block)[:, None] + later])


class Ahead(NamedTuple, Generic[Array]):
    """What is known of the `T` blocks that lie ahead of `n` times.

    Attributes:
        hours: (n, T) each block's length.
        clock: (n, T) the local hour of the day at which it starts.
        price: (n, T) per kWh, with the fee: as published, and beyond that as usual.
        guessed: (n, T) the share of the block whose price is not published.
        building: (n, T) kW expected besides the cars.
        active: (n, T, C) bool; the block counts towards each demand charge.
        surprises: (n, RECENT_STEPS) realised less published price of the last steps, oldest first.
    """

    hours: Array
    clock: Array
    price: Array
    guessed: Array
    building: Array
    active: Array
    surprises: Array


class Conditions:
    """A run of `S` steps that begins with the clock's step `first`.

    Args:
        published: (S,) the price a kWh as it is announced beforehand; NaN where there is none.
        realised: (S,) the price that is billed, known once its interval has ended.
        building: (S,) kW besides the cars.
        price_hours: how long one realised price holds.
    """

    def __init__(
        self,
        clock: Clock,
        bill: Bill,
        first: int,
        published: np.ndarray,
        realised: np.ndarray,
        building: np.ndarray,
        price_hours: float,
    ) -> None:
        self.clock, self.bill, self.first = clock, bill, first
        self.price_hours = max(price_hours, clock.step_hours)
        self.starts = (first + np.arange(len(published))) * clock.step_hours
        self.local = clock.local(self.starts)
        self.calendar = bill.calendar(clock.times(self.starts), clock.step_hours)
        self.published = Signal(published + bill.fee, clock.steps_a_day, 7)
        self.price = np.where(np.isnan(realised), self.published.values, realised + bill.fee)
        self.building = Signal(building, 7 * clock.steps_a_day, 1)

    @property
    def surprising(self) -> bool:
        """Whether any price is billed at another value than was published."""
        return bool((self.price != self.published.values).any())

    def index(self, hours: np.ndarray | float) -> np.ndarray:
        """The position of the step under way at each time."""
        return self.clock.step(hours) - self.first

    def ahead(self, now: np.ndarray, published_until: np.ndarray, horizon: Horizon) -> Ahead:
        """At the times `now` (n,), when prices are out for all before `published_until` (n,)."""
        edges = horizon.edges(now)
        bounds, known = self.index(edges), self.index(published_until)[:, None]
        start = bounds[:, :1]
        steps, bounds = start + np.arange((bounds - start).max(initial=0)), bounds - start

        def by_block(values: np.ndarray) -> np.ndarray:
            sums = np.insert(values.cumsum(1, dtype=float), 0, 0, 1)
            at = bounds.reshape(*bounds.shape, *(1,) * (values.ndim - 2))
            return np.diff(np.take_along_axis(sums, at, 1), axis=1) / np.diff(at, axis=1)

        building = by_block(self.building.expected(steps, start))
        building[:, 0] = self.building.values[(start[:, 0] - 1).clip(0)]
        settled = self.index(next_edge(now, self.price_hours) - self.price_hours)[:, None]
        recent = (settled - np.arange(RECENT_STEPS, 0, -1)).clip(0)
        inside = steps.clip(max=len(self.starts) - 1)
        return Ahead(
            np.diff(edges),
            self.local[np.take_along_axis(inside, bounds[:, :-1], 1)] % 24,
            by_block(self.published.expected(steps, known)),
            by_block(steps >= known),
            building,
            by_block(self.calendar.active[inside]) > 0,
            (self.price - self.published.values)[recent] * (recent < settled),
        )
