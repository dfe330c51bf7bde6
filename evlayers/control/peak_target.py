"""The peak to aim for in a billing period: the best one for recent weeks, on the coming terms."""

import datetime
import warnings
from typing import Any

import numpy as np

from evlayers.data.clock import Clock
from evlayers.forecast.conditions import Conditions
from evlayers.site.battery import Stationary
from evlayers.site.bill import Calendar
from evlayers.site.hindsight import Cars, Steps, least_bill
from evlayers.site.wiring import Wiring

WEEKS = 6
# Days of each month on which targets are set anew. Every billing period begins on one of them or,
# if it is a day, takes the target of its weekday.
_REVIEW_DAYS = (1, 4, 8, 15, 22)
_WEEK = 7 * 24
# Beyond this many, like visits are pooled, or a large site's review would take minutes.
_MOST_VISITS = 4000
# A trend is fitted to between these numbers of weeks, and followed at most at this rate a week.
_TREND_WEEKS, _MOST_GROWTH = (5, 9), 0.11
# Growth seldom keeps its pace, and a target that is too high is paid for in full.
_DAMPING = 0.5
# Of the last so many weeks with visits, one below this share of a busy one's need was a closure.
_RECALLED_WEEKS, _CLOSED_SHARE = 16, 0.2
# A period that is joined late had cars before: it is priced as if this share of it were left.
_JOINED_SHARE = 0.75
# Where the building's own peak is no floor, this share of a target bears the margin.
_DOUBTED_SHARE = 0.2
# A tier can be bought later but not given back, so it must pay this many times over.
_TIER_HURDLE = 1.25
# One review's targets: for each weekday and charge, the building's own peak, the kW above it,
# and the spread of a fleet's load of that size, which grows as its square root.
FLOOR, ABOVE, SPREAD = range(3)


class Keeper:
    """Holds the targets from day to day. Within a period none falls: that peak is paid for.

    Attributes:
        fault: why the last review failed; empty if it did not.
    """

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        state = state or {"date": "", "reviewed": "", "by_weekday": [], "periods": [], "held": []}
        self.date, self._reviewed = state["date"], state["reviewed"]
        self.fault: str = state.get("fault", "")
        self._periods = np.array(state["periods"])
        self._by_weekday, self.held = (
            np.nan_to_num(np.array(state[name], float), nan=np.inf).reshape(*shape, 3)
            for name, shape in (
                ("by_weekday", (7, len(self._periods))),
                ("held", (len(self._periods),)),
            )
        )

    def on(
        self,
        date: datetime.date,
        conditions: Conditions,
        published_until: float,
        cars: Cars,
        limit: float,
        wiring: Wiring,
        battery: Stationary | None = None,
    ) -> np.ndarray:
        """(C, 3) the targets of `date`, which lies after every date asked for before."""
        now = conditions.clock.midnight(date)
        due = str(date.replace(day=max(day for day in _REVIEW_DAYS if day <= date.day)))
        periods = conditions.calendar.period[conditions.index(now)]
        new = cars.come.min(initial=now) > now - _WEEK and (battery is None or len(cars.come) > 0)
        if due != self._reviewed or new or np.isinf(self._by_weekday).any():
            joined = periods != self._periods if len(self._periods) else periods == periods
            try:
                self._by_weekday = review(
                    conditions, now, published_until, cars, limit, wiring, joined, battery
                )
                self._reviewed, self.fault = due, ""
            except Exception as error:  # whatever went wrong, the cars must still be served
                self.fault = f"the peak target could not be reviewed ({error})"
                warnings.warn(f"{self.fault}; the last one holds until tomorrow", stacklevel=2)
                if not len(self._periods):
                    self._by_weekday = _unbounded(len(periods))
        targets = self._by_weekday[date.weekday()]
        if len(self._periods):
            held = self.held.sum(1)
            keep = (periods == self._periods) & np.isfinite(held) & (held > targets.sum(1))
            targets = np.where(keep[:, None], self.held, targets)
        self.date, self._periods, self.held = str(date), periods, targets
        return targets

    def to_state(self) -> dict[str, Any]:
        """For JSON, which has no infinity."""
        found = {"by_weekday": self._by_weekday, "held": self.held}
        state = {k: np.where(np.isinf(v), np.array(None), v).tolist() for k, v in found.items()}
        return state | {
            "date": self.date,
            "reviewed": self._reviewed,
            "fault": self.fault,
            "periods": self._periods.tolist(),
        }


def review(
    conditions: Conditions,
    now: float,
    published_until: float,
    cars: Cars,
    limit: float,
    wiring: Wiring,
    joined: np.ndarray | bool = False,
    battery: Stationary | None = None,
) -> np.ndarray:
    """(7, C, 3) targets from `now` on; infinite until there are visits to go by.

    The visits of the last weeks are replayed with hindsight, hour by hour, each week under the
    prices and demand charges of the week to come. A kW is priced at the share of its charge that
    those weeks would bear, were they to go on for the rest of the period.

    Args:
        cars: visits, of which only those that had ended by `now` are read.
        joined: (C,) bool; the period has had no target yet.
    """
    clock, calendar, prices = conditions.clock, conditions.calendar, conditions.bill.prices
    targets = np.zeros((7, len(prices), 3))
    ended = _without_closures(recalled(cars.where(cars.go <= now), now), now)
    ended = ended._replace(need=ended.need.clip(max=ended.power * (ended.go - ended.come + 1)))
    cars = ended.where(ended.go > now - WEEKS * _WEEK)
    since = cars.come.min(initial=now)
    if battery is not None and conditions.net_load is not None and not len(cars.come):
        since = conditions.starts[conditions.net_load.first]
    if not (since < now and len(prices)):
        return _unbounded(len(prices))
    seen = (now - since) / _WEEK
    # Without cars, the load follows the season and has little chance in it.
    weeks = int(np.clip(np.ceil(seen - 0.2), 1, WEEKS if len(cars.come) else WEEKS // 2))

    at = conditions.index(now)
    coming = at + np.arange(7 * clock.steps_a_day)
    asked = coming[None], np.array([now]), np.array([published_until])
    past = (at + np.arange(-weeks * len(coming), 0)).clip(0)
    building = _hourly(conditions.building.values[past], clock)
    # A battery smooths what lies within an hour.
    building = building.max(1) if battery is None else building.mean(1)
    active = _hourly(calendar.active[coming], clock).any(1)
    weekday = ((conditions.local[at] + 0.5 + np.arange(_WEEK)) // 24 + 3).astype(int) % 7

    daily = np.array([charge.per == "day" for charge in conditions.bill.charges])
    which = np.arange(len(prices)) + len(prices) * np.outer(np.arange(7), daily)
    peak = np.tile(np.where(active, which[weekday], -1), (weeks, 1))
    left = np.maximum(
        calendar.left[at], joined * _JOINED_SHARE * clock.step_hours / calendar.share[at]
    )
    # A new site's first days are not a week's visits.
    borne = np.where(daily, weeks, (weeks if seen > 0.8 else max(seen, 1 / 7)) * _WEEK / left)
    borne = borne * [_TIER_HURDLE if charge.tiers else 1 for charge in conditions.bill.charges]
    price, earned = (
        np.tile(_hourly(of(*asked)[0], clock).mean(1), weeks)
        for of in (conditions.expected, conditions.expected_export)
    )
    steps = Steps(now - weeks * _WEEK, 1.0, price, building, peak, np.tile(prices * borne, 7))
    steps = steps._replace(earned=earned, bill=conditions.bill, calendar=_hours_as(peak))
    pools = cars.pooled(wiring) if len(cars.come) > _MOST_VISITS else cars
    shortfall_price = conditions.bill.target_factor * conditions.bill.shortfall_price
    best = least_bill(pools, steps, limit, shortfall_price, wiring, battery)
    if all(charge.tiers for charge in conditions.bill.charges) and published_until < now + _WEEK:
        # A guess at next week's prices has swings of its own, so a tier must also have paid lately.
        came = (_hourly(x[past], clock).mean(1) for x in (conditions.price, conditions.earned))
        steps = steps._replace(**dict(zip(("price", "earned"), came, strict=True)))
        lately = least_bill(pools, steps, limit, shortfall_price, wiring, battery)
        best = min(best, lately, key=lambda each: each.peaks.sum())
    floor = np.zeros(len(best.peaks) + 1)
    np.maximum.at(floor, peak, building[:, None])
    if battery is not None or not all(charge.plain for charge in conditions.bill.charges):
        floor[:-1] = np.minimum(floor[:-1], (1 - _DOUBTED_SHARE) * best.peaks)
    targets[..., FLOOR] = floor[which]
    # Weeks from the middle of those replayed to that of the next ones.
    lead = _DAMPING * (weeks + (calendar.left[at] / _WEEK).clip(max=5)) / 2
    above = (best.peaks - floor[:-1]).clip(0)[which]
    targets[..., ABOVE] = above * np.exp(growth(ended, now) * lead)
    unit = cars.power.mean() if battery is None else targets[..., ABOVE]
    targets[..., SPREAD] = np.sqrt(targets[..., ABOVE] * unit)
    for column, charge in enumerate(conditions.bill.charges):
        if charge.tiers:  # all of a tier is paid for, and a margin would buy the next
            kw = best.peaks[which[:, column], None].repeat(charge.highest_days, 1)
            targets[:, column] = 0
            targets[:, column, ABOVE] = [charge.paid_for(days) for days in kw]
    return targets


def _hours_as(peak: np.ndarray) -> Calendar:
    """Hours from a midnight, each a window, and nothing else that `least_bill` would read."""
    hours = np.arange(len(peak))[:, None] + 0 * peak
    return Calendar(peak, peak >= 0, 0 * hours, 0 * hours, hours // 24, hours)


def recalled(cars: Cars, now: float) -> Cars:
    """The visits that a review may read: those of the last weeks that had any, however long ago."""
    age = (now - cars.go) // _WEEK
    return cars.where(age <= np.unique(age[age >= 0])[: _RECALLED_WEEKS + 1].max(initial=0))


def _without_closures(cars: Cars, now: float) -> Cars:
    """Weeks without records are not weeks without cars: the earlier ones move up in their place."""
    ages, week = np.unique((now - cars.go) // _WEEK, return_inverse=True)
    needs = np.bincount(week, cars.need)[:_RECALLED_WEEKS]
    if not len(needs):
        return cars
    # A median would be a closure's own once it has lasted, and the largest may be a fluke.
    busy = np.sort(needs)[-min(2, (len(needs) + 1) // 2)]
    kept = np.append(needs >= _CLOSED_SHARE * busy, np.zeros(len(ages) - len(needs), bool))
    later = _WEEK * (ages - (kept.cumsum() - 1))[week]
    return cars._replace(come=cars.come + later, go=cars.go + later).where(kept[week])


def _unbounded(charges: int) -> np.ndarray:
    targets = np.zeros((7, charges, 3))
    targets[..., ABOVE] = np.inf
    return targets


def growth(cars: Cars, now: float) -> float:
    """The rate a week at which the need has surely been growing: its trend less two errors.

    A target can be raised later but never lowered, so a busy fortnight must not pass for growth.
    """
    fewest, most = _TREND_WEEKS
    needs = np.bincount(((now - cars.go) // _WEEK).astype(int), cars.need)[: most + 1]
    # The earliest week with visits may be a part of one.
    needs = np.trim_zeros(needs, "b")[:-1]
    if len(needs) < fewest or not needs.all():
        return 0.0
    (rate, _), variance = np.polyfit(-np.arange(len(needs)), np.log(needs), 1, cov=True)
    return float(np.clip(rate - 2 * np.sqrt(variance[0, 0]), 0, _MOST_GROWTH))


def _hourly(values: np.ndarray, clock: Clock) -> np.ndarray:
    steps = round(1 / clock.step_hours)
    return values.reshape(len(values) // steps, steps, *values.shape[1:])
