"""Training under a promise: its price, and each policy's size by conformal risk control."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import torch

from evlayers.calibration.search import Settings, coordinate_search
from evlayers.calibration.trial import RULE_GRIDS, Trial, cautious_start
from evlayers.config.file import Config
from evlayers.control.decision import Policy
from evlayers.control.promise import AIM, LEAST_SIZE, MOST_SIZE, URGENCY, Promise, Sized, Sizing
from evlayers.control.rules import RULES, Rule
from evlayers.forecast.visits import Declarations
from evlayers.simulation.closed_loop import follow
from evlayers.simulation.costs import Ledger, ledger
from evlayers.simulation.timeline import Timeline
from evlayers.simulation.windows import cut

# The promise's price is one of these multiples of the shortfall price.
_PRICES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64)
_SIZE_STEP, _FIRST_STRIDE = 0.05, 4
# Of the energy, at most this share of what the promise allows of the visits may be lacking.
_ENERGY_SHARE = 0.5
# Cars that are imagined to have left unfilled, and the share of them that was short.
_PRIOR_CARS, _PRIOR_SHARE = 30, 0.8


def promise_of(config: Config) -> Promise | None:
    service = config.service
    if service is None:
        return None
    return Promise(service.full_share, service.first_kwh, config.site.charger_kw, urgency=URGENCY)


class HeldOut:
    """Days on which a policy makes every decision that the controller would."""

    def __init__(self, timeline: Timeline, device: torch.device) -> None:
        self.timeline, self._windows = timeline, cut(timeline, device, months=True)
        self._start = cautious_start(timeline, self._windows)
        self.weekly_visits = 7 * int((~timeline.booking).sum()) / len(timeline.dates)

    def ledger(self, policy: Policy) -> Ledger:
        course = follow(policy, self.timeline, self._windows, self._start, passes=2)
        return ledger(self.timeline, course)

    def sizing(self, policy: Policy, promise: Promise, start: float = 0.0) -> Sizing:
        """The least size at which `(short + 1)/(visits + 1)` is within the promise.

        That is conformal risk control with the visits as its units. The energy has a limit too.
        """
        allowed, tried = AIM * (1 - promise.full_share), dict[int, Ledger]()

        def keeps(level: int) -> bool:
            tried[level] = days = self.ledger(Sized(policy, promise, level * _SIZE_STEP))
            fair = days.unmet.sum() <= _ENERGY_SHARE * allowed * days.need.sum()
            return bool(fair and days.short.sum() + 1 <= allowed * (days.visits.sum() + 1))

        least, most = (round(size / _SIZE_STEP) for size in (LEAST_SIZE, MOST_SIZE))
        level = _first_true(keeps, least, most, round(start / _SIZE_STEP))
        # A cap that is too low can cost more, as when it empties a battery before the peak.
        level = min((n for n in sorted(tried) if n >= level), key=lambda n: tried[n].bill.sum())
        days = tried[level]
        share = (days.short.sum() + _PRIOR_SHARE * _PRIOR_CARS) / (
            days.unfilled.sum() + _PRIOR_CARS
        )
        curve = [
            (n * _SIZE_STEP, float(x.bill.mean()), served(x)) for n, x in sorted(tried.items())
        ]
        return Sizing(level * _SIZE_STEP, float(share), tuple(curve))


def served(days: Ledger) -> float:
    return 1 - float(days.short.sum() / max(days.visits.sum(), 1))


def tell_if_out_of_reach(promise: Promise, timeline: Timeline, device: torch.device) -> float:
    """The share of the visits that uncontrolled charging serves."""
    share = served(HeldOut(timeline, device).ledger(Rule(Declarations(), {})))
    if share < promise.full_share:
        warnings.warn(
            f"the promise cannot be kept: even charging every car at once serves {share:.1%} of "
            f"the visits from {timeline.dates[0]} on, so the controller will do that; lower "
            f"service.full_share from {promise.full_share:g}, or check limit_kw and charger_kw",
            stacklevel=4,
        )
    return share


def tell_if_unproven(promise: Promise, policy: str, held_out: Timeline) -> None:
    if promise.sizing(policy).size >= MOST_SIZE:
        warnings.warn(
            f"the {(~held_out.booking).sum():,} visits of the validation days do not show that any "
            "control keeps the promise, so the controller begins by charging every car at once; "
            "give a longer history, raise split.validation_share, or lower service.full_share",
            stacklevel=4,
        )


def priced(
    promise: Promise, build: Callable[[Settings], Policy], trial: Trial, best_share: float
) -> Promise:
    """With the least price at which the rule `cheap_hours`, tuned for it, keeps the promise.

    Every policy is then tuned on that one Lagrangian.
    """
    line, settings = trial.timeline, dict(RULES["cheap_hours"])
    # Rounding the arrivals, as a trial does, leaves some cars short under any policy.
    rounded = best_share - served(ledger(line, trial.course(Rule(Declarations(), {}))))
    grids = {k: v for k, v in RULE_GRIDS.items() if k in settings}

    @cache
    def days(items: tuple[tuple[str, float], ...]) -> Ledger:
        return ledger(line, trial.course(build(dict(items))))

    def keeps(level: int) -> bool:
        def loss(tried: Settings) -> float:
            return float(days(tuple(tried.items())).lagrangian(prices[level]).sum())

        settings.update(coordinate_search(loss, settings, grids, rounds=2))
        return served(days(tuple(settings.items()))) + rounded >= promise.full_share

    prices = line.facility.bill.shortfall_price * np.array(_PRICES)
    level = _first_true(keeps, 0, len(prices) - 1, len(prices) // 2, stride=1)
    return replace(promise, price=float(prices[level]))


def _first_true(
    test: Callable[[int], bool], least: int, most: int, start: int, stride: int = _FIRST_STRIDE
) -> int:
    """The least number that passes a monotone `test`, or else `most`; it has been tested."""
    low, high, at = least - 1, math.inf, min(max(start, least), most)
    while True:
        low, high = (low, at) if test(at) else (at, high)
        if low == most or high - low == 1:
            return int(min(high, most))
        if math.isinf(high):
            at = min(low + stride, most)
        else:
            at = max(int(high) - stride, least) if low < least else (low + int(high)) // 2
        stride *= 2
