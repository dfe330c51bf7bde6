"""A site that runs on through time: its limits, its bill, and what it is told when."""

import datetime
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from evlayers.control.peak_target import WEEKS
from evlayers.data.clock import INSTANT, Clock, next_edge
from evlayers.data.readers import Tariff
from evlayers.data.readers.results import step_means
from evlayers.forecast.conditions import Conditions, Horizon
from evlayers.site.battery import Stationary
from evlayers.site.bill import Bill
from evlayers.site.intake import Intake
from evlayers.site.wiring import Wiring

# Hours of conditions that a decision may read: behind it for the peak target, and ahead likewise.
BEHIND, AHEAD = (7 * WEEKS + 8) * 24, 9 * 24


class Intervals(NamedTuple):
    """Values that hold from `start` to `end`, in hours; all (n,), in order and apart."""

    start: np.ndarray
    end: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, clock: Clock, frame: pd.DataFrame | None, column: str) -> "Intervals":
        if frame is None:
            return cls(*np.zeros((3, 0)))
        frame = frame[frame[column].notna()]
        return cls(clock.hours(frame["start"]), clock.hours(frame["end"]), frame[column].to_numpy())

    @property
    def hours(self) -> float:
        """How long a value usually holds, to the minute; 0 if there is none."""
        return round(60 * np.median(self.end - self.start)) / 60 if len(self.value) else 0.0

    def where(self, chosen: np.ndarray) -> "Intervals":
        return Intervals(*(values[chosen] for values in self))

    def updated(self, newer: "Intervals") -> "Intervals":
        """Both; where they overlap, `newer` holds."""
        begun = np.searchsorted(newer.start, self.end - INSTANT)
        ended = np.searchsorted(newer.end, self.start + INSTANT)
        both = np.concatenate([self.where(begun == ended), newer], 1)
        return Intervals(*both[:, both[0].argsort()])

    def means(self, edges: np.ndarray) -> np.ndarray:
        """(S,) between `edges` (S + 1,); NaN where any part has no value."""
        start, end, ticks = (np.round(t * 3600).astype(np.int64) for t in (*self[:2], edges))
        return step_means(start, end, self.value, ticks)


NOTHING = Intervals(*np.zeros((3, 0)))


class Signals(NamedTuple):
    """Prices a kWh as published and as realised, a building's kW, the kg that a kWh emits, the
    solar kW, and a user's forecast of the building's kW less those."""

    published: Intervals
    realised: Intervals
    building: Intervals
    emissions: Intervals
    solar: Intervals = NOTHING
    foreseen: Intervals = NOTHING

    @property
    def price_hours(self) -> float:
        return self.realised.hours or self.published.hours


@dataclass(frozen=True, eq=False)
class Facility:
    """The fixed facts of a site.

    Attributes:
        wiring: its stations and circuits.
        limit: the site's, in kW with all other load; infinite if it has none.
        base_load: kW that add to the building's: one value, or one for each step from midnight.
        metered: a building shares the connection, and its load is measured.
        tariff: takes the place of published prices.
        published_at: the local hour at which the next day's prices come out; None where a price
            is known only once its interval has ended.
        booking_hours: how long before its declared arrival a booking is known.
        intake: how its cars charge when it is simulated. No policy is told.
        solar: panels share the connection, and their output is measured.
    """

    clock: Clock
    bill: Bill
    horizon: Horizon
    wiring: Wiring
    limit: float
    base_load: tuple[float, ...]
    metered: bool
    tariff: Tariff | None
    published_at: float | None
    booking_hours: float
    intake: Intake
    battery: Stationary | None = None
    solar: bool = False

    @property
    def limits(self) -> tuple[float, float]:
        """kW of export and of import."""
        return self.bill.export_limit, self.limit

    def conditions(self, start: float, end: float, signals: Signals) -> Conditions:
        """All that decisions between these times can read."""
        clock = self.clock
        first, last = clock.step(np.array([start - BEHIND, end + AHEAD + self.horizon.length]))
        edges = np.arange(first, last + 1) * clock.step_hours
        published, realised, building, emissions, solar, foreseen = signals
        if self.tariff is not None:
            dates = (clock.time(edge).date() for edge in edges[[0, -1]])
            frame = self.tariff.prices(next(dates), next(dates), clock.timezone).frame
            published = realised = Intervals.of(clock, frame, "actual")
        load = building.means(edges) if len(building.value) else np.zeros(len(edges) - 1)
        load = load + self.base_loads(clock.local(edges[:-1]))
        announced = self.tariff is not None or self.published_at is not None
        prices = published.means(edges) if announced else None, realised.means(edges)
        lengths = signals.price_hours, emissions.hours
        supply = None
        if self.battery or self.solar:
            supply = solar.means(edges), foreseen.means(edges)
        return Conditions(
            clock, self.bill, int(first), *prices, load, emissions.means(edges), lengths, supply
        )

    def base_loads(self, local: np.ndarray) -> np.ndarray:
        """kW of `base_load` in the steps that start at these local hours."""
        of_day = np.rint(local % 24 / self.clock.step_hours).astype(int)
        return np.array(self.base_load)[of_day % len(self.base_load)]

    def mark(self) -> list[str | float]:
        """What a controller's state rests on."""
        return [self.clock.timezone, self.clock.step_hours, *(c.per for c in self.bill.charges)]

    def published_until(self, now: np.ndarray, conditions: Conditions) -> np.ndarray:
        """(n,) the time up to which prices are out at each of the times `now`."""
        if self.tariff is not None:
            return now + 2 * AHEAD + self.horizon.length
        if self.published_at is None:
            return next_edge(now, conditions.price_hours) - conditions.price_hours
        day = (self.clock.local(now) + INSTANT - self.published_at) // 24 + 2
        days, which = np.unique(day.astype(int), return_inverse=True)
        first = datetime.date(1970, 1, 1)
        return np.array([self.clock.midnight(first + datetime.timedelta(int(n))) for n in days])[
            which
        ]
