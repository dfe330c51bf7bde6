"""Plans for days that have not happened yet, or have only begun."""

from __future__ import annotations

import datetime
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from evlayers.calibration.inputs import complete
from evlayers.calibration.progress import Progress, quiet
from evlayers.data.readers import Prices, Sessions
from evlayers.data.site import instants
from evlayers.dayahead.beliefs import Progress as DayProgress
from evlayers.dayahead.replanning import revise
from evlayers.dayahead.sitedays import Batch, SiteDays
from evlayers.dayahead.sizing import adapted
from evlayers.days import Days
from evlayers.errors import InputError
from evlayers.plan import Plan, Rule

if TYPE_CHECKING:
    from evlayers.runs.run import Run


@dataclass(frozen=True, eq=False)
class DaySchedule:
    """One day's plan for `N` vehicles.

    Attributes:
        date: the local date on which the day starts.
        edges: (T + 1,) the bounds of the steps, in the site's zone.
        first_step: the first step planned; power is zero before it.
        vehicles: the `N` sessions.
        power: (N, T) kW offered.
        load: (T,) kW offered by the site, base load included.
        price: (T,) forecast per kWh.
        energy: (N,) kWh that each vehicle is expected still to need.
        shortfall: (N,) kWh of `energy` that the plan cannot promise: what it would not deliver in
            the worst case of its presence set.
        presence: (N, T) expected share of each step.
        max_power: (N,) kW.
        site_limit: (T,) kW, infinite where there is none.
        base_load: (T,) kW.
        solved: False if no plan was found; power is then zero.
        reason: why not.
        rule: with recourse, the day's part of each field of the plan's rule.
    """

    date: datetime.date
    edges: pd.DatetimeIndex
    first_step: int
    vehicles: pd.DataFrame
    power: np.ndarray
    load: np.ndarray
    price: np.ndarray
    energy: np.ndarray
    shortfall: np.ndarray
    presence: np.ndarray
    max_power: np.ndarray
    site_limit: np.ndarray
    base_load: np.ndarray
    solved: bool
    reason: str
    rule: dict[str, np.ndarray] | None

    def to_frame(self) -> pd.DataFrame:
        """A row for each vehicle and step with power. A vehicle with none gets one row of 0 kW."""
        power = self.power.clip(0).round(4)
        listed = power > 0
        listed[:, self.first_step] |= ~listed.any(1)
        vehicle, step = np.nonzero(listed)
        who = self.vehicles[["id", "station", "driver"]].iloc[vehicle].reset_index(drop=True)
        start, end = self.edges[step], self.edges[step + 1]
        kwh = power[listed] * ((end - start) / pd.Timedelta(hours=1)).to_numpy()
        rows = who.rename(columns={"id": "session"}).assign(start=start, end=end)
        rows.insert(0, "date", self.date)
        return rows.assign(power_kw=power[listed], energy_kwh=kwh)


class Schedule(Iterator[DaySchedule]):
    """Days' plans, made as they are asked for."""

    def __init__(self, days: Iterator[DaySchedule]) -> None:
        self._days = days

    def __next__(self) -> DaySchedule:
        return next(self._days)

    def to_frame(self) -> pd.DataFrame:
        """The rows of all remaining days."""
        frames = [day.to_frame() for day in self]
        if not frames:
            raise InputError("this schedule has no days left; call schedule again")
        return pd.concat(frames, ignore_index=True)


def schedule(
    run: Run,
    sessions: Sessions,
    prices: Prices | None = None,
    *,
    start: datetime.datetime | None = None,
    peak_so_far: float = 0.0,
    policy: str = "learned",
    chunk_days: int = 64,
    progress: Progress | None = None,
) -> Schedule:
    """Plan each day of `sessions`, a chunk at a time, so that memory does not grow with the days.

    Args:
        run: from `train` or `load_run`.
        sessions: from `read_sessions(..., outcomes=False)`.
        prices: forecasts for those days; by default the config's files or tariff.
        start: plan only the rest of the day under way at this time (the site's, if it has no
            zone). Sessions that have arrived by then are plugged in and have had `delivered_kwh`;
            those that have departed by then are gone. Later times are not read.
        peak_so_far: with `start`, the day's largest site load until then, in kW.
        policy: "learned", "grid", "classical" or "nominal".
        chunk_days: the most days to solve at once.
        progress: told of the days done.
    """
    planner = run.planner(policy)
    if run.control is not None:
        cap = f", under its latest cap of {run.caps['learned']:,.1f} kW" if run.caps else ""
        warnings.warn(
            f"this run was trained for the controller, so day-ahead plans use sets fitted by "
            f"statistics{cap}; to learn them, train a config without [control]",
            stacklevel=2,
        )
    if run.config.building is not None:
        warnings.warn(
            "day-ahead plans leave out the [building], so with it they can pass site.limit_kw; "
            "run 'evlayers control', or train with its load as site.base_load_kw",
            stacklevel=2,
        )
    if not 0 <= peak_so_far < math.inf or (peak_so_far and start is None):
        raise InputError(f"peak_so_far is {peak_so_far}; give 0 kW or more, together with start")
    if chunk_days < 1:
        raise InputError(f"chunk_days is {chunk_days}; give at least 1")
    sessions, prices = complete(run.config, sessions, prices, outcomes=False)
    days = run.days(sessions, prices, outcomes=False, under_way=start is not None)
    factors, now = run.price_factors(policy, days), None
    if start is not None:
        now = _in_zone(start, days.site.timezone)
        row = _day_at(now, days)
        days, factors = days[row], None if factors is None else factors[row]

    def plans() -> Iterator[DaySchedule]:
        done = 0
        for batch in adapted(planner, factors, days, run.device, chunk_days):
            seen = batch.expected
            with torch.no_grad():
                if now is not None:
                    so_far = _progress(batch, sessions.frame, now, peak_so_far)
                    seen = revise(seen, so_far, batch.outlook)
                plan = planner(seen)
                lacking = (seen.energy - planner.promised(seen, plan)).clamp(min=0)
                plan = replace(plan, shortfall=lacking.minimum(seen.energy))
            yield from _by_day(batch, seen, plan, sessions.frame)
            done += len(batch)
            (progress or quiet)("scheduling", done, len(days))

    return Schedule(plans())


def _in_zone(start: datetime.datetime, zone: str) -> pd.Timestamp:
    time = pd.Timestamp(start)
    if time.tzinfo is not None:
        return time.tz_convert(zone)
    local = time.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if pd.isna(local):
        raise InputError(f"the clocks change at {time} in {zone}; give the time with its offset")
    return local


def _day_at(now: pd.Timestamp, days: SiteDays) -> list[int]:
    date = days.site.dates_of(instants(pd.DatetimeIndex([now])))[0].item()
    if date not in days.dates:
        raise InputError(
            f"{now} falls in the day of {date}, which has no sessions with prices; give a time in "
            f"a day from {days.dates[0]} to {days.dates[-1]}"
        )
    return [days.dates.index(date)]


def _progress(batch: Batch, frame: pd.DataFrame, now: pd.Timestamp, peak: float) -> DayProgress:
    vehicles, hour = frame.iloc[batch.sessions[0]], pd.Timedelta(hours=1)
    gone = vehicles["departure"] <= now
    arrived = (vehicles["arrival"] <= now) | gone | (vehicles["delivered_kwh"] > 0)
    unknown = arrived & ~gone & vehicles["delivered_kwh"].isna()
    if unknown.any():
        warnings.warn(
            f"{unknown.sum()} of the vehicles plugged in have no delivered_kwh, and are taken to "
            "have had nothing yet",
            stacklevel=2,
        )
    delivered = vehicles["delivered_kwh"].fillna(vehicles["energy_kwh"].where(gone)).fillna(0)
    elapsed = (now - batch.starts[0]) / hour
    came = ((vehicles["arrival"] - batch.starts[0]) / hour).fillna(elapsed).clip(0, max(elapsed, 0))

    def row(values: pd.Series) -> Tensor:
        return torch.tensor(values.to_numpy(), device=batch.expected.device)[None]

    step = max(math.floor(elapsed / batch.expected.step_hours + 1e-9), 0)
    reached = batch.expected.price.new_full((1,), peak)
    return DayProgress(step, row(delivered), row(arrived), row(gone), reached, row(came))


def _by_day(batch: Batch, days: Days, plan: Plan, frame: pd.DataFrame) -> Iterator[DaySchedule]:
    of_vehicles = _arrays(
        power=plan.power,
        energy=days.energy,
        shortfall=plan.shortfall,
        presence=days.presence,
        max_power=days.charger_limits(),
    )
    of_site = _arrays(
        load=plan.load, price=days.price, site_limit=days.site_limits(), base_load=days.base_loads()
    )
    for day, solved in enumerate(plan.solved.tolist()):
        rows = batch.sessions[day][batch.sessions[day] >= 0]
        times = batch.times(day)
        yield DaySchedule(
            date=batch.dates[day],
            edges=pd.date_range(times[0], periods=len(times) + 1, freq=times.freq),
            first_step=days.first_step,
            vehicles=frame.iloc[rows],
            **{name: values[day, : len(rows)].copy() for name, values in of_vehicles.items()},
            **{name: values[day].copy() for name, values in of_site.items()},
            solved=solved,
            reason=plan.reasons[day],
            rule=None if plan.rule is None else _rule_of_day(plan.rule, day, len(rows)),
        )


def _rule_of_day(rule: Rule, day: int, vehicles: int) -> dict[str, np.ndarray]:
    parts = {
        name: value[day, :vehicles].cpu().numpy() if torch.is_tensor(value) else np.asarray(value)
        for name, value in vars(rule).items()
    }
    if "gains" in parts:
        parts["gains"] = parts["gains"][..., :vehicles]
    return parts


def _arrays(**tensors: Tensor) -> dict[str, np.ndarray]:
    return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
