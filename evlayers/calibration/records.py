"""From a config and its files to a facility and its timelines."""

import datetime
import math
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from evlayers.calibration.inputs import (
    read_building,
    read_emissions,
    read_load_forecast,
    read_solar,
    warn_of,
)
from evlayers.config.file import Config
from evlayers.control.facility import Facility, Intervals, Signals
from evlayers.control.operation import Operation
from evlayers.data.car_rates import car_rates, doubt_rates
from evlayers.data.clock import Clock
from evlayers.data.readers import Prices, Sessions
from evlayers.data.readers.results import Reading, list_rows
from evlayers.data.readers.tariff import look_up
from evlayers.errors import InputError
from evlayers.forecast.conditions import Horizon
from evlayers.forecast.outside import Outside
from evlayers.simulation.timeline import Timeline
from evlayers.site.battery import Stationary
from evlayers.site.bill import Bill
from evlayers.site.demand import DemandCharge
from evlayers.site.intake import Intake
from evlayers.site.wiring import UNLISTED, Wiring

_MOST_DAYS = 5000
# Under a promise the target must follow the busiest days, whatever the season's prices.
_PROMISED_FACTOR = 4.0


def bill_of(config: Config) -> Bill:
    bill, taxed, step = config.bill, 1 + config.bill.vat, config.site.step_minutes
    charges = [
        DemandCharge(
            taxed * (t.price or 0.0),
            t.per,
            partial(look_up, t.table(), holidays=bill.holidays),
            t.highest_days,
            tuple((tier.up_to_kw or math.inf, taxed * tier.price) for tier in t.tiers),
            0.0 if t.window_minutes in (None, step) else (t.window_minutes or 0) / 60,
            t.ratchet,
            t.ratchet_periods,
            1 if t.per == "day" else bill.billing_day,
        )
        for t in bill.demand
        if t.price or t.tiers
    ]
    if config.costs.demand_charge:
        charges.append(DemandCharge(taxed * config.costs.demand_charge, "day"))
    return Bill(
        tuple(charges),
        bill.fee_per_kwh,
        config.costs.shortfall_price,
        (config.emissions and config.emissions.price_per_kg) or 0.0,
        None if bill.grid_fee is None else bill.grid_fee.at,
        bill.vat,
        bill.export_price,
        math.inf if bill.export_limit_kw is None else bill.export_limit_kw,
        _PROMISED_FACTOR if config.service else 1.0,
    )


def facility_of(config: Config) -> Facility:
    site, control = config.site, config.control
    assert control is not None
    hour, _, minute = control.prices_published.partition(":")
    every = control.minutes_between(site.step_minutes)
    return Facility(
        Clock(site.timezone, site.step_minutes / 60),
        bill_of(config),
        Horizon(every / 60, control.block_minutes / 60, control.horizon_hours),
        site.wiring(),
        site.limit_kw or math.inf,
        tuple(np.atleast_1d(site.base_load_kw)),
        config.building is not None,
        config.tariff,
        int(hour) + int(minute) / 60 if minute else None,
        control.booking_hours,
        Intake(**dict(control.cars)),
        None if config.battery is None else Stationary(**dict(config.battery)),
        config.solar is not None,
    )


@dataclass(frozen=True, eq=False)
class Records:
    """What a site has on file.

    Attributes:
        log: finished visits, with the columns of `Sessions`.
        dates: every day from the first arrival to the last, as far as there are prices.
    """

    facility: Facility
    log: pd.DataFrame
    signals: Signals
    dates: list[datetime.date]
    outside: Outside | None = None

    @classmethod
    def of(cls, config: Config, sessions: Sessions, prices: Prices) -> "Records":
        facility, log = facility_of(config), sessions.frame
        clock = facility.clock
        finished = (log["departure"] > log["arrival"]) & (log["energy_kwh"] >= 0)
        _leave_out(log[~finished], "without an arrival, a departure or an energy")
        log = log[finished].reset_index(drop=True)
        if log.empty and not (sessions.frame.empty and facility.battery and config.building):
            raise InputError("there are no finished sessions; give a log of past ones")
        if log.empty and config.service is not None:
            raise InputError("[service] is a promise to drivers; give their sessions, or remove it")
        _tell_of_unlisted(facility.wiring, log)
        _tell_of_rates(facility, log)
        readers = read_building, read_emissions, read_solar, read_load_forecast
        building, emissions, solar, foreseen = (_told(read(config)) for read in readers)
        priced = None if facility.tariff else prices.frame
        signals = Signals(
            Intervals.of(clock, priced, "forecast"),
            Intervals.of(clock, priced, "actual"),
            Intervals.of(clock, building, "kw"),
            Intervals.of(clock, emissions, "kg_per_kwh"),
            Intervals.of(clock, solar, "kw"),
            Intervals.of(clock, foreseen, "kw"),
        )
        _tell_of_export(facility, signals)
        times = signals.building.start if log.empty else np.sort(clock.hours(log["arrival"]))
        first, last = (clock.time(t).date() for t in times[[0, -1]])
        if (last - first).days >= _MOST_DAYS:
            raise InputError(
                f"the sessions run from {first} to {last}, over {_MOST_DAYS:,} days; "
                "look for a mistyped date, or give a shorter log"
            )
        dates = [first + datetime.timedelta(day) for day in range((last - first).days + 1)]
        if priced is not None:
            dates = _covered(clock, dates, signals.realised, "prices")
        if building is not None:
            dates = _covered(clock, dates, signals.building, "readings of the building's load")
        if solar is not None:
            dates = _covered(clock, dates, signals.solar, "readings of the solar output")
        if emissions is not None:
            dates = _covered(clock, dates, signals.emissions, "emissions")
        return cls(facility, log, signals, dates)

    def after(self, past: Operation) -> "Records":
        """With a run's own records before them. Where both hold a visit or a price, these count."""
        earlier = past.visits[past.visits["arrival"] < self.log["arrival"].min()]
        log = pd.concat([earlier.assign(row=0), self.log], ignore_index=True)
        signals = Signals(*map(Intervals.updated, past.signals, self.signals))
        return replace(self, log=log, signals=signals, outside=past.outside)

    def timeline(self, first: datetime.date, before: datetime.date | None, tell: bool) -> Timeline:
        """The days from `first`, with a warning of visits that outlast them if `tell`."""
        dates = [day for day in self.dates if day >= first and (before is None or day < before)]
        timeline = Timeline.of(self.facility, self.log, self.signals, dates, self.outside)
        come, go = (self.facility.clock.hours(self.log[k]) for k in ("arrival", "departure"))
        start, end = timeline.midnights[[0, -1]]
        if len(self.log) and not len(timeline.rows):
            raise InputError(f"no session lies within the days from {first} to {dates[-1]}")
        if tell:
            beyond = (come >= start) & (come < end) & (go > end)
            _leave_out(self.log[beyond], f"that end after the last test day, {dates[-1]}")
        return timeline


def _told(reading: Reading | None) -> pd.DataFrame | None:
    if reading is None:
        return None
    skipped = [each for each in reading.messages if each.startswith("skipped")]
    warn_of([*skipped, *reading.warnings])
    return reading.frame


def _covered(
    clock: Clock, dates: list[datetime.date], given: Intervals, what: str
) -> list[datetime.date]:
    """The days from the first to the last that `given` covers whole."""
    edges = [clock.midnight(day) for day in (*dates, dates[-1] + datetime.timedelta(1))]
    whole = np.flatnonzero(np.isfinite(given.means(np.array(edges))))
    if not len(whole):
        raise InputError(
            f"no day from {dates[0]} to {dates[-1]}, when the sessions are, has {what} throughout; "
            "give files of the same period"
        )
    kept = dates[whole[0] : whole[-1] + 1]
    if len(kept) < len(dates):
        warnings.warn(
            f"the sessions run from {dates[0]} to {dates[-1]}, but there are {what} only from "
            f"{kept[0]} to {kept[-1]}, so only those days are billed",
            stacklevel=3,
        )
    if len(whole) < len(kept):
        gap = dates[whole[np.diff(whole).argmax()] + 1]
        warnings.warn(
            f"{len(kept) - len(whole)} of the days, such as {gap}, lack some {what}; what was "
            "usual at that time in the week before stands in",
            stacklevel=3,
        )
    return kept


def _leave_out(log: pd.DataFrame, why: str) -> None:
    if len(log):
        rows = list_rows(log["row"].tolist())
        warnings.warn(f"left out {len(log):,} of the sessions {why} ({rows})", stacklevel=3)


def _tell_of_export(facility: Facility, signals: Signals) -> None:
    if facility.bill.export_price is not None:
        return
    used, made = signals.building, signals.solar
    lowest = used.value.min(initial=np.inf) if len(used.value) else 0.0
    if len(made.value):
        edges = np.append(made.start, made.end[-1])
        net = (used.means(edges) if len(used.value) else 0.0) - made.means(edges)
        lowest = min(lowest, np.nanmin(net, initial=np.inf))
    lowest += min(facility.base_load)
    if lowest < 0 or facility.battery:
        cause = f"the meter falls to {lowest:.3g} kW" if lowest < 0 else "the battery may export"
        warnings.warn(
            f"{cause}, and export is credited at the full import price, fees included; "
            "set export_price in [bill]",
            stacklevel=3,
        )


def _tell_of_unlisted(wiring: Wiring, log: pd.DataFrame) -> None:
    unlisted = log[wiring.places(log["station"]) == UNLISTED]
    if len(wiring.limits) and len(unlisted):
        warnings.warn(
            f"{len(unlisted):,} of the sessions are at no station of [[site.stations]] "
            f"({list_rows(unlisted['row'].tolist())}), so each counts against every circuit",
            stacklevel=3,
        )


def _tell_of_rates(facility: Facility, log: pd.DataFrame) -> None:
    intake, wiring = facility.intake, facility.wiring
    own = intake.own_rates and not np.isnan(car_rates(log)).all()
    if intake.own_rates and not own:
        warn_of(["control.cars.own_rates is set, but the log has no charging times or powers"])
    if len(log) and not (own or intake.onboard_kw):
        places = wiring.places(log["station"])
        direct = np.array([station.direct for station in wiring.stations])
        warn_of(doubt_rates(log, wiring.power[places], direct[places]))
