"""A stretch of a site's log, with what the site knew at each moment of it."""

import datetime
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from evlayers._utils.processes import cores, started
from evlayers.control import peak_target
from evlayers.control.decision import LAPSE_HOURS
from evlayers.control.facility import Facility, Signals
from evlayers.control.past import arrivals_in, visits_in
from evlayers.data.car_rates import car_rates
from evlayers.data.clock import Clock
from evlayers.forecast.conditions import Conditions
from evlayers.forecast.memory import analogues_of
from evlayers.forecast.outside import Outside
from evlayers.forecast.visits import Forecaster, no_prospects
from evlayers.site.hindsight import Cars
from evlayers.site.wiring import UNLISTED

_WORTH_A_WORKER = 700  # entries
_BLOCK = 256  # entries that are forecast together; so few stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Timeline:
    """Whole days of a site, and `n` entries: the visits that lie within them, and their bookings.

    A booking's `come` and `go` are when it is known and when it ends, and it needs nothing.

    Attributes:
        dates: the local days.
        cars: the entries, as they happened.
        draws: (n,) the most kW that each car can draw, by its station and its on-board charger.
        due: (n,) when a visit came, or when a booking was due.
        booking: (n,) bool.
        rows: (n,) each entry's position in the log.
        analogues: (n, M, F) from the visits that had ended when each entry was first known.
        targets: (days, C, 3) the peak targets, from the visits that had ended before each day.
        quiet_hour: of the day, by the visits that had ended before the first.
    """

    facility: Facility
    conditions: Conditions
    dates: list[datetime.date]
    cars: Cars
    draws: np.ndarray
    due: np.ndarray
    booking: np.ndarray
    rows: np.ndarray
    analogues: np.ndarray
    targets: np.ndarray
    quiet_hour: int = 0
    _forecasts: dict[bytes, dict[int, Tensor]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls,
        facility: Facility,
        log: pd.DataFrame,
        signals: Signals,
        dates: list[datetime.date],
        outside: Outside | None = None,
    ) -> "Timeline":
        """The consecutive `dates` of a `log` of finished visits; earlier ones are its memory."""
        clock = facility.clock
        start, end = _span(clock, dates)
        conditions = facility.conditions(start, end, signals)
        cars = visits_in(facility, log)
        rows = np.flatnonzero((cars.come >= start) & (cars.go <= end))
        due = clock.hours(log["declared_arrival"])
        booked = rows[due[rows] - facility.booking_hours < cars.come[rows]]
        booked = booked if facility.booking_hours else booked[:0]
        known = (due[booked] - facility.booking_hours).clip(start)
        over = np.minimum(cars.come, due + LAPSE_HOURS)[booked]
        # Where a booked car will stand is not known.
        nowhere = np.full(len(booked), UNLISTED)
        bookings = Cars(known, over, 0 * known, facility.wiring.power[nowhere], nowhere)
        entries = Cars(*np.concatenate([cars.where(rows), bookings], 1))

        arrivals = arrivals_in(clock, log, cars.come)
        asked = [arrivals[row] for row in rows] + arrivals_in(clock, log.iloc[booked], due[booked])

        def recalled(part: np.ndarray) -> np.ndarray:
            own = [asked[entry] for entry in part]
            return analogues_of(own, entries.come[part], arrivals, cars.go, cars.need)

        workers = min(1 + len(asked) // _WORTH_A_WORKER, cores())
        parts = np.array_split(np.arange(len(asked)), workers)
        with started(recalled, parts, torch.device("cpu")) as found:
            targets = _targets(facility, conditions, cars, dates)
            analogues = np.concatenate(list(found))
        return cls(
            facility,
            conditions,
            dates,
            entries,
            np.concatenate([_draws(facility, log, cars)[rows], bookings.power]),
            np.array([arrival.come for arrival in asked]),
            np.arange(len(asked)) >= len(rows),
            np.concatenate([rows, booked]),
            analogues if outside is None else outside.appended(analogues, entries.come),
            targets,
            quiet_hour(cars.where(cars.go <= start), start - 24.0 * np.arange(2, 44)),
        )

    @property
    def midnights(self) -> np.ndarray:
        """(days + 1,) the times that bound the days."""
        days = [*self.dates, self.dates[-1] + datetime.timedelta(1)]
        return np.array([self.facility.clock.midnight(date) for date in days])

    @property
    def steps(self) -> slice:
        """Its part of the conditions' steps."""
        return slice(*self.conditions.index(self.midnights[[0, -1]]))

    def prospects(self, forecaster: nn.Module, entries: Tensor) -> tuple[Tensor, Tensor]:
        """A table (n, M, 5) of forecasts, and the row of each of `entries`; padding gets any.

        A search asks the same forecaster for each of its settings, so the last answers are kept.
        """
        if not len(self.rows):
            return no_prospects(entries.device)[None], torch.zeros_like(entries)

        def forecast(rows: slice | np.ndarray) -> Tensor:
            return forecaster(torch.as_tensor(self.analogues[rows], device=entries.device))

        entries = entries.where(entries >= 0, entries.max().clamp(min=0))
        key = forecaster.fingerprint() if type(forecaster) is Forecaster else None
        if key is None:
            used, rows = entries.unique(return_inverse=True)
            return forecast(used.cpu().numpy()), rows
        if key not in self._forecasts:
            self._forecasts.clear()
        kept = self._forecasts.setdefault(key, {})
        blocks, which = (entries // _BLOCK).unique(return_inverse=True)
        for block in set(blocks.tolist()) - kept.keys():
            kept[block] = forecast(slice(block * _BLOCK, (block + 1) * _BLOCK))
        return torch.cat([kept[n] for n in blocks.tolist()]), which * _BLOCK + entries % _BLOCK

    def between(self, first: datetime.date | None, before: datetime.date | None) -> "Timeline":
        """Some of the days, with the entries that lie within them."""
        kept = [(first or day) <= day and (before is None or day < before) for day in self.dates]
        dates = [day for day, keep in zip(self.dates, kept, strict=True) if keep]
        start, end = _span(self.facility.clock, dates)
        inside = (self.cars.come >= start) & (self.cars.go <= end)
        names = "draws", "due", "booking", "rows", "analogues"
        own = {name: getattr(self, name)[inside] for name in names}
        return replace(
            self, dates=dates, cars=self.cars.where(inside), targets=self.targets[kept], **own
        )


def quiet_hour(cars: Cars, midnights: np.ndarray) -> int:
    """The hour at which fewest of `cars` are plugged in, on the days that begin at `midnights`."""
    times = midnights[:, None] + np.arange(22)
    there = np.searchsorted(np.sort(cars.come), times) - np.searchsorted(np.sort(cars.go), times)
    return int(there.sum(0).argmin())


def _draws(facility: Facility, log: pd.DataFrame, cars: Cars) -> np.ndarray:
    """A stranger's car goes by the time of arrival. A DC station bypasses the on-board charger."""
    owners = log["driver"].astype(object).fillna(pd.Series(cars.come.astype(str), log.index))
    direct = np.array([each.direct for each in facility.wiring.stations])[cars.place]
    kw = np.where(direct, cars.power, cars.power.clip(max=facility.intake.onboard(owners)))
    return np.fmin(kw, car_rates(log)) if facility.intake.own_rates else kw


def _span(clock: Clock, dates: list[datetime.date]) -> tuple[float, float]:
    return clock.midnight(dates[0]), clock.midnight(dates[-1] + datetime.timedelta(1))


def _targets(
    facility: Facility, conditions: Conditions, cars: Cars, dates: list[datetime.date]
) -> np.ndarray:
    keeper, found = peak_target.Keeper(), []
    for date in dates:
        now = facility.clock.midnight(date)
        until = facility.published_until(np.array([now]), conditions)[0]
        limits = facility.limit, facility.wiring, facility.battery
        found.append(keeper.on(date, conditions, until, cars, *limits))
    return np.stack(found)
