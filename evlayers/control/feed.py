"""What a running controller has been told of prices, loads and limits, and its peak targets."""

import datetime
import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from evlayers.control.building import BuildingMeter, closed_up
from evlayers.control.facility import AHEAD, BEHIND, NOTHING, Facility, Intervals, Signals
from evlayers.control.metering import KEPT_HOURS, by_step
from evlayers.control.peak_target import WEEKS, Keeper, recalled
from evlayers.control.series import absurd, intervals_of, negligible
from evlayers.data.clock import INSTANT
from evlayers.forecast.conditions import Ahead, Conditions, Horizon
from evlayers.site.hindsight import Cars

# No building draws this many times the site's limit; or without one, times its highest load.
_OVERLOAD, _UNHEARD_OF = 1.5, 20.0
# A silent meter's last reading is heeded for these hours, if it leaves this share of the limit.
_HEEDED_HOURS, _HEEDED_SHARE = 24.0, 0.1
_QUARTER = 0.25


class Feed:
    """Keeps the last weeks, and answers for the present as a timeline does for the past."""

    def __init__(self, facility: Facility, past: Signals) -> None:
        self._facility, self._price_hours = facility, past.price_hours or 1.0
        self._emission_hours = past.emissions.hours or 1.0
        self._usual_price, self._usual_emissions = (
            float(np.abs(values).mean()) if len(values) else 0.0
            for values in (np.append(past.published.value, past.realised.value), past[3].value)
        )
        self._signals, self._keeper = Signals(*[NOTHING] * len(past)), Keeper()
        self._keeper_before, self._meter = Keeper().to_state(), BuildingMeter()
        self._sun = BuildingMeter()
        self._visits: list[list[float]] = []
        self._curtailed: list[float] = []  # kW, and until when if that is known
        self._date: datetime.date | None = None
        self._conditions: Conditions | None = None
        self._asked_at = math.nan
        self._warned: dict[str, datetime.date] = {}

    def begin(self, now: float, past: Signals, visits: Cars) -> None:
        """Take from a run's records what was known at `now`, and nothing later."""
        facility = self._facility
        until = facility.published_until(np.array([now]), facility.conditions(now, now, past))[0]
        ends = (until, now, now, now, now, math.inf)
        known = (old.where(old.end <= end + INSTANT) for old, end in zip(past, ends, strict=True))
        self._signals = Signals(*map(Intervals.updated, known, self._signals))
        self._visits = np.column_stack(recalled(visits.where(visits.go <= now), now)).tolist()
        self._conditions = None
        self.count_from(now)

    def count_from(self, now: float) -> None:
        """The building's earlier energy is not for `building_energy` to tell."""
        self._meter.since = self._sun.since = now

    def add_prices(self, series: pd.Series, realised: bool) -> str:
        """A note on those that are not believed."""
        name = "realised" if realised or self._facility.published_at is None else "published"
        given = intervals_of(self._facility, series, self._price_hours, "price")
        usual = self._usual_price or self._facility.bill.shortfall_price / 4
        return self._add(name, given, usual, "prices", "a kWh, not a MWh, and not in cents")

    def add_emissions(self, series: pd.Series) -> str:
        given = intervals_of(self._facility, series, self._emission_hours, "emission")
        return self._add("emissions", given, self._usual_emissions, "emissions", "in kg a kWh")

    def add_load(self, time: float, now: float, kw: float) -> str:
        """The building's load from `time` on; or else why that is not believed."""
        most, record = _OVERLOAD * self._facility.limit, self._signals.building.value
        if math.isinf(most) and (len(record) or self._meter.readings):
            last = [each for _, each in self._meter.readings[-1:]]
            usual = max(np.abs(np.append(record, last)).max(), self._facility.wiring.power.max())
            most = _UNHEARD_OF * usual
        if abs(kw) > most:
            return f"the building cannot draw {kw:g} kW, so that is not used; give kW, not W"
        if self._meter.readings and time < self._meter.readings[-1][0] - INSTANT:
            if not self._meter.silent(now):
                return "a later reading of the building is known, so this one is not used"
            time = now  # its clock has been set back
        self._meter.add(time, now, kw)
        return ""

    def add_solar(self, time: float, now: float, kw: float) -> str:
        """As `add_load`, of the solar output."""
        record = np.append(self._signals.solar.value, [each for _, each in self._sun.readings[-1:]])
        if abs(kw) > _UNHEARD_OF * max(record.max(initial=0), self._facility.wiring.power.max()):
            return f"the panels cannot make {kw:g} kW, so that is not used; give kW, not W"
        if self._sun.readings and time < self._sun.readings[-1][0] - INSTANT:
            if not self._sun.silent(now):
                return "a later reading of the solar output is known, so this one is not used"
            time = now
        self._sun.add(time, now, kw)
        return ""

    def add_load_forecast(self, series: pd.Series) -> None:
        given = intervals_of(self._facility, series, self._signals.foreseen.hours or 1.0, "load")
        self._signals = self._signals._replace(foreseen=self._signals.foreseen.updated(given))
        self._conditions = None

    def add_visit(self, come: float, go: float, need: float, power: float, place: int) -> None:
        self._visits.append([come, go, need, power, place])

    def curtail(self, kw: float | None, until: float | None) -> None:
        self._curtailed = [] if kw is None else [kw] if until is None else [kw, until]

    def correct(self, now: float, kw: float) -> None:
        """No load was above `kw`, so no target may rest on one."""
        self._tidy(now)
        record = self._signals.building
        kw = math.inf if self._facility.battery or self._facility.solar else kw  # which hide a load
        record = record._replace(value=record.value.clip(max=kw))
        self._signals, self._conditions = self._signals._replace(building=record), None
        self._meter.readings[:-1] = [[t, min(x, kw)] for t, x in self._meter.readings[:-1]]
        self._keeper = Keeper()

    def rewind(self, now: float) -> None:
        """Forget what was thought of the time after `now`."""
        self._meter.rewind(now)
        self._sun.rewind(now)
        record, today = self._signals.building, str(self._facility.clock.time(now).date())
        self._signals = self._signals._replace(building=record.where(record.start < now))
        if self._keeper.date > today:
            before = self._keeper_before
            self._keeper = Keeper(before if before["date"] <= today else None)
        self._conditions = None

    def conditions(self, now: float) -> Conditions:
        if self._conditions is not None and now == self._asked_at:
            return self._conditions
        clock, self._asked_at = self._facility.clock, now
        date = clock.time(now + INSTANT).date()
        if self._conditions is None or date != self._date:
            self._tidy(now)
            midnight = clock.midnight(date)
            signals = self._signals._replace(building=closed_up(self._signals.building, now))
            signals = signals._replace(solar=closed_up(signals.solar, now))
            self._conditions = self._facility.conditions(midnight, midnight + 26, signals)
            self._date = date
        return self._conditions

    def limit(self, now: float) -> float:
        """kW for the whole site."""
        kw, until, *_ = *self._curtailed, math.inf, math.inf
        return min(self._facility.limit, kw if now + INSTANT < until else math.inf)

    def building(self, now: float) -> float:
        """kW besides the cars and the battery."""
        return self._used(now) - self._made(now)

    def _made(self, now: float) -> float:
        """kW of solar output by the last reading. Without one, none is counted on."""
        if self._facility.solar and not self._sun.readings:
            self.warn("the solar output has not been given, and is taken as none; call solar()")
        return 0.0 if self._sun.silent(now) or not self._sun.readings else self._sun.readings[-1][1]

    def _used(self, now: float) -> float:
        """kW of the building: by the last reading, or else as a week ago."""
        conditions = self.conditions(now)
        step = conditions.index(now)
        if self._meter.silent(now):
            self.warn(self.faults(now)[-1])
        elif not self._meter.readings and self._facility.metered:
            self.warn("the building's load has not been given, and is guessed; call building()")
        if self._guessing(now):
            return float(conditions.used[step])
        return self._meter.readings[-1][1] + self._base_load(now)

    def most_building(self, now: float) -> float:
        """kW to keep free for the building: its load, or without readings its highest likely."""
        kw = self.building(now)
        if not (self._guessing(now) and self._meter.readings):
            return kw
        conditions, day = self.conditions(now), self._facility.clock.steps_a_day
        around = np.arange(-(day // 24), day // 24 + 1)
        steps = conditions.index(now) + around - day * np.arange(1, 7 * WEEKS)[:, None]
        last = self._meter.readings[-1][1] + self._base_load(now)
        heeded = now < self._meter.heard + _HEEDED_HOURS
        heeded &= last < (1 - _HEEDED_SHARE) * self._facility.limit
        most = max(float(conditions.used[steps].max()), last if heeded else -math.inf)
        return max(kw, most - self._made(now))

    def steady_building(self, now: float) -> float:
        """The lowest load since the step before began, which no burst and no one reading lifts."""
        if self._guessing(now):
            return self.building(now)
        clock = self._facility.clock
        lowest = self._meter.lowest((clock.step(now) - 1) * clock.step_hours)
        return lowest + self._base_load(now) - self._made(now)

    def building_energy(self, start: float, now: float) -> dict[int, float]:
        """kWh besides the cars', of the steps that may have changed since `start`."""
        conditions, hours, meter = (
            self.conditions(now),
            self._facility.clock.step_hours,
            self._meter,
        )
        if meter.silent(now) and not meter.silent(start):
            start = min(start, meter.readings[-1][0])
        start = max(start // hours * hours, meter.since, now - KEPT_HOURS)
        read, found = meter.energy(start, now, hours, self._lasting), {}
        made = self._sun.energy(start, now, hours, False)
        for step, length in by_step(start, now, hours).items():
            (kwh, covered), at = read.get(step, (0.0, 0.0)), step - conditions.first
            base = self._facility.base_loads(conditions.local[at])
            guessed = conditions.used[at] * (length - covered)
            found[step] = float(kwh + base * covered + guessed - made.get(step, (0.0,))[0])
        return found

    def horizon(self, now: float) -> Horizon:
        """The site's, in quarters while prices are finer than those that it was trained on."""
        horizon, given = self._facility.horizon, self._signals.published
        coming = (given.end > now) & (given.start < now + horizon.length)
        shortest = round(60 * float((given.end[coming] - given.start[coming]).min(initial=24))) / 60
        if shortest >= min(self._price_hours, horizon.block):
            return horizon
        hours = self._facility.clock.step_hours
        block = hours * math.ceil(max(shortest, _QUARTER) / hours - INSTANT)
        return replace(horizon, every=min(horizon.every, block), block=min(horizon.block, block))

    def ahead(self, now: float) -> Ahead:
        conditions, until = self.conditions(now), self._published_until(now)
        if until < now - 2 * self._price_hours * (self._facility.published_at is None):
            self.warn("no price has been given for now, so prices are guessed; call add_prices()")
        told = self._signals.emissions.end
        if self._facility.bill.emissions_price and told.max(initial=0) < now - 24:
            self.warn(
                "no emissions have been given for a day, so are guessed; call add_emissions()"
            )
        present = self._used(now), self._made(now)
        ahead = conditions.ahead(np.array([now]), np.array([until]), self.horizon(now), present)
        ahead.building[:, 0] = present[0] - present[1]
        return ahead

    def targets(self, now: float) -> np.ndarray:
        """(C, 3), as `peak_target` gives them."""
        conditions, limits = self.conditions(now), (self._facility.limit, self._facility.wiring)
        assert self._date is not None
        battery = self._facility.battery
        if self._keeper.date != str(self._date):
            self._keeper_before = self._keeper.to_state()
            until = self._published_until(now)
            self._keeper.on(self._date, conditions, until, self._cars(), *limits, battery)
        return self._keeper.held

    def faults(self, now: float) -> list[str]:
        """What is standing in for something that has failed."""
        found = [self._keeper.fault] if self._keeper.fault else []
        if self._sun.silent(now):
            found.append("the solar meter has fallen silent, so no output is counted on")
        if self._meter.silent(now):
            since = f"{self._facility.clock.time(self._meter.heard):%Y-%m-%d %H:%M}"
            does = "its last reading holds" if self._lasting else "its load is guessed"
            found.append(f"the building's meter has been silent since {since}, so {does}")
        return found

    def warn(self, message: str, topic: str = "") -> None:
        """Once a day for each topic."""
        if self._date is not None and self._warned.get(topic or message) != self._date:
            self._warned = {k: date for k, date in self._warned.items() if date == self._date}
            self._warned[topic or message] = self._date
            warnings.warn(message, stacklevel=5)

    def to_state(self) -> dict[str, Any]:
        return self._meter.to_state() | {
            "signals": [np.array(each).tolist() for each in self._signals],
            "visits": [*self._visits],
            "stations": list(self._facility.wiring.ids),
            "targets": self._keeper.to_state(),
            "targets_before": self._keeper_before,
            "solar": self._sun.to_state(),
            "curtailed": [*self._curtailed],
        }

    def load_state(self, state: dict[str, Any]) -> None:
        self._signals = Signals(*(Intervals(*np.array(each, float)) for each in state["signals"]))
        # The run may have been trained anew, with other stations.
        places = self._facility.wiring.places([*state["stations"], None]).tolist()
        self._visits = [[*visit[:-1], places[int(visit[-1])]] for visit in state["visits"]]
        self._meter.load_state(state)
        self._sun.load_state(state.get("solar", {"readings": []}))
        self._keeper, self._conditions = Keeper(state["targets"]), None
        self._keeper_before = state.get("targets_before", self._keeper_before)
        self._curtailed = list(state.get("curtailed", ()))

    @property
    def _lasting(self) -> bool:
        """Without a record of the building, nothing is better than its last reading."""
        return not (self._facility.metered and len(self._signals.building.value))

    def _guessing(self, now: float) -> bool:
        return not self._meter.readings or (self._meter.silent(now) and not self._lasting)

    def _base_load(self, now: float) -> float:
        if len(self._facility.base_load) == 1:
            return float(self._facility.base_load[0])
        conditions = self.conditions(now)
        return float(self._facility.base_loads(conditions.local[conditions.index(now)]))

    def _cars(self) -> Cars:
        return Cars(*np.array(self._visits).reshape(-1, 5).T)

    def _add(self, name: str, given: Intervals, usual: float, kind: str, unit: str) -> str:
        wrong, note = absurd(given, usual or math.inf), ""
        if wrong.any():
            note = (
                f"{wrong.sum()} {kind}, such as {given.value[wrong][0]:g}, are far above the usual "
                f"{usual:.3g}, and are not used; give them {unit}"
            )
        elif negligible(given, usual):
            note = f"these {kind} are far below the usual {usual:.3g}; check that they are {unit}"
        updated = getattr(self._signals, name).updated(given.where(~wrong))
        self._signals, self._conditions = self._signals._replace(**{name: updated}), None
        return note

    def _published_until(self, now: float) -> float:
        if self._facility.tariff is not None:
            return float(self._facility.published_until(np.array([now]), self.conditions(now))[0])
        given = self._signals.realised if self._facility.published_at is None else self._signals[0]
        # One under a mistyped date does not vouch for all before it.
        return float(given.end[given.start < now + 2 * AHEAD].max(initial=0))

    def _tidy(self, now: float) -> None:
        """File the building's readings, and drop what no decision reads any more.

        Age is counted in weeks that have values, so that no gap and no stray date empties a record.
        """
        building = self._signals.building.updated(self._meter.filed(now))
        solar = self._signals.solar.updated(self._sun.filed(now))
        kept = self._signals._replace(building=building, solar=solar)
        self._signals = Signals(
            *(each.where(closed_up(each, now).end > now - BEHIND - 48) for each in kept)
        )
        self._visits = np.column_stack(recalled(self._cars(), now)).tolist()
