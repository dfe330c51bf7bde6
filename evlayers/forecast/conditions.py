"""Prices, the building's load and the bill's calendar, and what of them is known at any time."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from evlayers.data.clock import Clock, next_edge
from evlayers.forecast.net_load import NetLoad
from evlayers.forecast.signal import Signal
from evlayers.site.bill import Bill

Array = TypeVar("Array")
RECENT_STEPS = 12
# Beside a battery, a guessed price follows the residual of the last published hours, as it fades.
_DRIFT_HOURS, _FADING_HOURS = 6, 48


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
        price: (n, T) per kWh, with the fee and the emissions: as published, or else as usual.
        guessed: (n, T) the share of the block whose price is not published.
        building: (n, T) kW expected besides the cars.
        active: (n, T, C) bool; the block counts towards each demand charge.
        surprises: (n, RECENT_STEPS) realised less foreseen price of the last steps, oldest first.
        export_price: (n, T) per kWh, expected like `price`.
        load_spread: (n, T) kW, the standard deviation of the error in `building`; 0 at a site with
            neither a battery nor solar.
        period_left: (n, C) the share of each charge's billing period that is still to come.
    """

    hours: Array
    clock: Array
    price: Array
    guessed: Array
    building: Array
    active: Array
    surprises: Array
    # Only an `Ahead` of a user's own making can lack these.
    export_price: Array = None  # type: ignore[assignment]
    load_spread: Array = None  # type: ignore[assignment]
    period_left: Array = None  # type: ignore[assignment]


class Conditions:
    """A run of `S` steps that begins with the clock's step `first`.

    Args:
        published: (S,) the price a kWh as it is announced beforehand; NaN where there is none.
            None if none ever is.
        realised: (S,) the price that is billed, known once its interval has ended.
        building: (S,) kW besides the cars.
        emissions: (S,) kg a kWh, known once their interval has ended.
        lengths: the hours that one realised price holds, and one value of the emissions.
        supply: at a site with a battery or solar, (S,) kW each: the solar output, which `building`
            then leaves out, and a user's forecast of their difference.

    Attributes:
        price: (S,) all that a kWh cost.
        earned: (S,) what a kWh of export earned.
        used: (S,) kW of the building, before any solar output.
        net_load: the forecaster of a site with a `supply`.
        surprise: (S,) by how much that passed what was foreseen a day before.
    """

    def __init__(
        self,
        clock: Clock,
        bill: Bill,
        first: int,
        published: np.ndarray | None,
        realised: np.ndarray,
        building: np.ndarray,
        emissions: np.ndarray,
        lengths: tuple[float, float],
        supply: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.clock, self.bill, self.first = clock, bill, first
        self.price_hours, emission_hours = (max(each, clock.step_hours) for each in lengths)
        self.starts = (first + np.arange(len(realised))) * clock.step_hours
        self.local = clock.local(self.starts)
        times, taxed = clock.times(self.starts), 1 + bill.vat
        self.calendar = bill.calendar(times, clock.step_hours)
        local = times.tz_localize(None)
        self._grid_fee = 0 * self.starts if bill.grid_fee is None else taxed * bill.grid_fee(local)
        told = realised if published is None else published
        self.published = Signal(taxed * (told + bill.fee), clock.steps_a_day, 7)
        self.emissions = Signal(emissions, clock.steps_a_day, 7)
        self.net_load = None
        if supply is not None:
            self.net_load = NetLoad(building, *supply, self.local // 24, clock.step_hours)
            building = self.net_load.used.values - self.net_load.made.values
        self.building = Signal(building, 7 * clock.steps_a_day, 1)
        self.used = self.building.values if self.net_load is None else self.net_load.used.values
        billed = np.where(np.isnan(realised), self.published.values, taxed * (realised + bill.fee))
        foreseen = self.published.usual if published is None else self.published.values
        self.price = billed + self._grid_fee + bill.emissions_price * self.emissions.values
        self.earned = self._earned(billed, self.price)
        self._surprises = (
            (self.price_hours, billed - foreseen),
            (emission_hours, bill.emissions_price * (self.emissions.values - self.emissions.usual)),
        )
        self.surprise = self._surprises[0][1] + self._surprises[1][1]

    @property
    def surprising(self) -> bool:
        """Whether any kWh costs another amount than was foreseen."""
        return bool(self.surprise.any())

    @property
    def steady(self) -> bool:
        """Whether no surprise is over within half an hour."""
        return all(hours >= 0.5 or not values.any() for hours, values in self._surprises)

    def index(self, hours: np.ndarray | float) -> np.ndarray:
        """The position of the step under way at each time."""
        return self.clock.step(hours) - self.first

    def expected(self, steps: np.ndarray, now: np.ndarray, until: np.ndarray) -> np.ndarray:
        """The price of `steps` (n, W) as seen at `now` (n,), with prices out `until` (n,)."""
        fee = self._grid_fee[steps.clip(max=len(self.starts) - 1)]
        price = self._market(steps, until) + fee
        if not self.bill.emissions_price:
            return price
        known = self._settled(now, self._surprises[1][0])
        return price + self.bill.emissions_price * self.emissions.expected(steps, known)

    def expected_export(self, steps: np.ndarray, now: np.ndarray, until: np.ndarray) -> np.ndarray:
        """As `expected`, for a kWh of export."""
        return self._earned(self._market(steps, until), self.expected(steps, now, until))

    def recent(self, now: np.ndarray) -> np.ndarray:
        """(n, RECENT_STEPS) the last surprises that are known at `now` (n,), oldest first."""
        found = np.zeros((len(now), RECENT_STEPS))
        for hours, values in self._surprises:
            steps = self._settled(now, hours) - np.arange(RECENT_STEPS, 0, -1)
            found += values[steps.clip(0)] * (steps >= 0)
        return found

    def ahead(
        self,
        now: np.ndarray,
        published_until: np.ndarray,
        horizon: Horizon,
        present: tuple[float, float] | None = None,
    ) -> Ahead:
        """At the times `now` (n,), when prices are out for all before `published_until` (n,).

        `present` are a live site's readings of its building and its solar output, in kW.
        """
        edges = horizon.edges(now)
        bounds, known = self.index(edges), self.index(published_until)[:, None]
        start = bounds[:, :1]
        steps, bounds = start + np.arange((bounds - start).max(initial=0)), bounds - start

        rows, lengths = np.arange(len(now))[:, None], bounds[:, 1:] - bounds[:, :-1]

        def by_block(values: np.ndarray) -> np.ndarray:
            sums = np.zeros((len(now), 1 + steps.shape[1], *values.shape[2:]))
            values.cumsum(1, float, sums[:, 1:])
            at = sums[rows, bounds]
            return (at[:, 1:] - at[:, :-1]) / lengths[(..., *[None] * (values.ndim - 2))]

        seen = start if present else (start - 1).clip(0)
        if self.net_load is None:
            building = by_block(self.building.expected(steps, start))
            spread = np.zeros_like(building)
        else:
            building, spread = map(by_block, self.net_load.expected(steps, seen, present))
        building[:, 0], spread[:, 0] = self.building.values[seen[:, 0]], 0
        price = earned = by_block(self.expected(steps, now, published_until))
        if self.bill.export_price is not None:
            earned = by_block(self.expected_export(steps, now, published_until))
        inside = steps.clip(max=len(self.starts) - 1)
        return Ahead(
            np.diff(edges),
            self.local[inside[rows, bounds[:, :-1]]] % 24,
            price,
            by_block(steps >= known),
            building,
            by_block(self.calendar.active[inside]) > 0,
            self.recent(now),
            earned,
            spread,
            self.calendar.left[start[:, 0]]
            * self.calendar.share[start[:, 0]]
            / self.clock.step_hours,
        )

    def _market(self, steps: np.ndarray, until: np.ndarray) -> np.ndarray:
        """With the fixed fee and the VAT."""
        known = self.index(until)[:, None]
        price = self.published.expected(steps, known)
        if self.net_load is None:
            return price
        # What a battery should hold overnight rests on the level of tomorrow's prices.
        hours, known = self.clock.step_hours, known.clip(0, len(self.starts))
        last = (known - 1 - np.arange(round(_DRIFT_HOURS / hours))).clip(0)
        drift = self.published.values[last] - self.published.expected(last, last)
        fading = np.exp((known - steps).clip(max=0) * hours / _FADING_HOURS) * (steps >= known)
        return price + drift.mean(1, keepdims=True) * fading

    def _earned(self, market: np.ndarray, price: np.ndarray) -> np.ndarray:
        bill = self.bill
        if bill.export_price == "market":
            return market / (1 + bill.vat) - bill.fee
        return price if bill.export_price is None else np.full_like(price, bill.export_price)

    def _settled(self, now: np.ndarray, hours: float) -> np.ndarray:
        """(n, 1) the first step of the interval under way, where intervals last `hours`."""
        return self.index(next_edge(now, hours) - hours)[:, None]
