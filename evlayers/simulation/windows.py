"""A timeline cut into windows of a day, as tensors, so that they can be run side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evlayers.data.clock import INSTANT
from evlayers.forecast.conditions import Ahead
from evlayers.simulation.timeline import Timeline, quiet_hour

# The share of its remaining steps, cheapest first, at whose price a car is taken to finish.
_LATER_QUANTILE, _LATER_HOURS = 0.25, 24


@dataclass(frozen=True, eq=False)
class Windows:
    """`B` windows, each with up to `N` entries, `D` decisions and `S` steps. Times are in hours.

    Attributes:
        entries: (B, N) positions in the timeline; -1 for padding.
        come, go, need, power, place, draws, due, booking: (B, N) as in the timeline.
        later_price, later_room: (B, N) a kWh's price after the window, and the kWh that fit there.
        edges: (B, D, J + 1) each decision's time, and the ends of the parts of steps that follow.
        step: (B, D, J) the window's step in which each part lies.
        ahead: (B, D, ...) what each decision knows.
        targets: (B, D, C, 3).
        first: (B,) the position of the window's first step in the timeline.
        inside: (B, S) bool; False for padding.
        price, building: (B, S) as they happened.
        period, active, share: (B, S, C) as in `Calendar`.
        alone: (B, S, C) kW, the building's own peak in the window and the period before each step.
        earned: (B, S) by a kWh of export.
        cheap_price: (B,) of a kWh in the day after the window.
    """

    entries: Tensor
    come: Tensor
    go: Tensor
    need: Tensor
    power: Tensor
    place: Tensor
    draws: Tensor
    due: Tensor
    booking: Tensor
    later_price: Tensor
    later_room: Tensor
    edges: Tensor
    step: Tensor
    ahead: Ahead[Tensor]
    targets: Tensor
    first: Tensor
    inside: Tensor
    price: Tensor
    building: Tensor
    period: Tensor
    active: Tensor
    share: Tensor
    alone: Tensor
    earned: Tensor
    cheap_price: Tensor

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, rows: Tensor) -> "Windows":
        chosen = {f.name: getattr(self, f.name)[rows] for f in fields(self) if f.name != "ahead"}
        return replace(self, ahead=Ahead(*(each[rows] for each in self.ahead)), **chosen)


def cut(
    timeline: Timeline,
    device: torch.device,
    coarse: float | None = None,
    days: int | None = 1,
    also: Sequence[float] = (),
    *,
    months: bool = False,
) -> Windows:
    """Cut at the hour of the day at which fewest cars were plugged in, in the weeks before.

    Args:
        coarse: decide only at multiples of this many hours, and move each arrival to the nearest.
            That makes far fewer plans, for searches and training. Their days are all past, so
            their own quiet hour is taken.
        days: in a window; None for all in one.
        also: further times to cut at.
        months: with a battery, cut only where a billing month begins. It ties each day to the one
            before, through its energy and the peak, so guesses at the days' starts settle slowly.
    """
    facility, conditions, cars = timeline.facility, timeline.conditions, timeline.cars
    horizon, hours, midnights = facility.horizon, facility.clock.step_hours, timeline.midnights
    come, due = cars.come, timeline.due
    if coarse is not None:
        horizon = replace(horizon, every=coarse)
        come = np.round(come / coarse) * coarse
        due = np.where(timeline.booking, due, come)
    hour = timeline.quiet_hour
    if coarse is not None:
        hour = quiet_hour(cars.where(~timeline.booking), midnights[:-1])
    cuts = (midnights[:-1] + hour)[::days] if days else ()
    if months and facility.battery is not None:
        first_day = max((charge.billing_day for charge in facility.bill.charges), default=1)
        cuts = midnights[:-1][[date.day == first_day for date in timeline.dates]]
    bounds = np.unique([*midnights[[0, -1]], *cuts, *also])
    start, end = bounds[:-1, None], bounds[1:, None]
    entries = _padded(
        [np.flatnonzero((come < b) & (cars.go > a)) for a, b in np.c_[start, end]], -1
    )
    real = entries >= 0

    def of_entries(values: np.ndarray) -> np.ndarray:
        return np.append(values, values.dtype.type(0))[entries]

    grid = np.arange(*np.round(bounds[[0, -1]] / horizon.every)) * horizon.every
    times = np.sort(np.concatenate([grid, come[~timeline.booking & (come < bounds[-1])]]))
    times = times[np.diff(times, prepend=-np.inf) > INSTANT]
    until = np.append(times[1:], bounds[-1])
    chosen = _padded(
        np.split(np.arange(len(times)), np.searchsorted(times, end[:-1, 0] - INSTANT)), -1
    )
    now, until = times[chosen], np.where(chosen >= 0, until[chosen], times[chosen])

    first = conditions.index(start)
    steps = first + np.arange((conditions.index(end) - first).max())
    parts = conditions.index(now)[..., None] + np.arange(round(horizon.every / hours))
    ends = np.minimum(conditions.starts[parts + 1], until[..., None])
    ahead = conditions.ahead(times, facility.published_until(times, conditions), horizon)
    day = np.searchsorted(midnights, now + INSTANT) - 1

    left = (of_entries(cars.go) - end).clip(0) * real
    later = conditions.index(end) + np.arange(round(_LATER_HOURS / hours))
    there = np.arange(later.shape[1]) * hours < left[..., None]
    prices = np.sort(np.where(there, conditions.price[later][:, None], np.inf), -1)
    place = (there.sum(-1, keepdims=True) * _LATER_QUANTILE).astype(int)
    later_price = np.take_along_axis(prices, place, -1)[..., 0]

    def moved(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=device)

    values = [
        entries,
        *map(of_entries, (come, cars.go, cars.need, cars.power, cars.place.astype(int))),
        *map(of_entries, (timeline.draws, due, timeline.booking)),
        later_price.clip(max=facility.bill.shortfall_price),
        left * of_entries(timeline.draws),
        np.concatenate([now[..., None], ends], -1),
        (parts - first[..., None]).clip(0, steps.shape[1] - 1),
    ]
    calendar, plain = conditions.calendar, [charge.plain for charge in facility.bill.charges]
    counted = conditions.building.values[steps, None] * (
        calendar.active[steps] & np.array(plain, bool)
    )
    rest = [
        timeline.targets[day],
        first[:, 0] - first[0, 0],
        steps < conditions.index(end),
        conditions.price[steps],
        conditions.building.values[steps],
        *(each[steps] for each in (calendar.period, calendar.active, calendar.share)),
        _highest_before(counted, calendar.period[steps]),
        conditions.earned[steps],
        np.quantile(conditions.price[later], _LATER_QUANTILE, 1),
    ]
    known = Ahead(*(moved(each[chosen]) for each in ahead))
    parts_of: list[Any] = [*map(moved, values), known, *map(moved, rest)]
    return Windows(*parts_of)


def _highest_before(kw: np.ndarray, period: np.ndarray) -> np.ndarray:
    """(B, S, C) of the earlier steps in the same period, and at least 0."""
    found = np.zeros_like(kw)
    for step in range(1, kw.shape[1] if kw.any() else 0):
        highest = np.maximum(found[:, step - 1], kw[:, step - 1])
        found[:, step] = highest * (period[:, step] == period[:, step - 1])
    return found


def _padded(rows: list[np.ndarray], filler: int) -> np.ndarray:
    table = np.full((len(rows), max(max(map(len, rows)), 1)), filler)
    for line, row in zip(table, rows, strict=True):
        line[: len(row)] = row
    return table
