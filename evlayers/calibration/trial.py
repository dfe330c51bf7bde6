"""Tuning a policy's few settings, one at a time, on the bill of past days."""

from collections.abc import Callable

import numpy as np
import torch

from evlayers.calibration.criterion import Criterion, Tally
from evlayers.calibration.search import Grids, Settings, coordinate_search
from evlayers.control.decision import Policy
from evlayers.control.mpc import MPC
from evlayers.control.promise import Promise, Sized
from evlayers.control.rules import RULES, CheapHours, Rule
from evlayers.control.storage import RULE_SETTINGS
from evlayers.data.clock import INSTANT
from evlayers.forecast.visits import Forecaster
from evlayers.simulation.closed_loop import Course, Start, follow
from evlayers.simulation.costs import ledger
from evlayers.simulation.timeline import Timeline
from evlayers.simulation.windows import Windows, cut

_CAPS = (
    -1.0,
    -0.6,
    -0.3,
    -0.15,
    0.0,
    0.15,
    0.3,
    0.45,
    0.6,
    0.8,
    1.0,
    1.5,
    2.0,
    3.0,
    5.0,
    10.0,
    100.0,
)
# The cap comes last: raised first, it would hide that a policy waits too long.
RULE_GRIDS: Grids = {
    "caution": (0.05, 0.15, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95),
    "margin": (0.0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8),
    "hours": (4.0, 8.0, 12.0, 16.0, 20.0, 24.0),
    "from": tuple(float(hour) for hour in range(0, 24, 2)),
    "cap": _CAPS,
}
PLAN_GRIDS: Grids = {
    "penalty": (1.0, 2.0, 4.0, 8.0),
    "completion": (0.5, 5.0, 15.0),
    "reserve": (0.1, 0.5, 1.0, 1.5),
    "rho": (0.02, 0.1, 0.25, 0.6, 1.5),
    "haste": (0.0005, 0.002, 0.008, 0.03, 0.1, 0.4),
    "overbooking": (0.05, 0.3, 1.0, 3.0),
    "need": (0.6, 0.8, 1.0, 1.2, 1.5),
    "caution": (1.0, 1.3, 2.0),
    "cap": _CAPS,
    # Last, since every plan under a ball takes several times as long.
    "gamma": (0.0, 0.06, 0.2, 0.5),
}
# A smaller gain on past days is chance.
_LEAST_GAIN = 3e-4
# Beside a battery, one afternoon sets a month's peak.
_LEAST_GAIN_WITH_BATTERY = 3e-3
# Under a promise, a gain below the price of this many visits left short is chance too.
_LEAST_VISITS = 1.5
# Of the solver in a search. It moves a loss by less than any of those.
_TOLERANCE = 1e-6
# These can have several valleys, so every value is tried.
_UNEVEN = ("from", "above")


class Trial:
    """Days on which policies are compared, deciding only every `coarse` hours for speed.

    Attributes:
        start: how the windows begin under a cautious rule, from which every policy sets out.
        promise: if there is one, a day costs its bill and the promise's price on its service loss.
    """

    promise: Promise | None = None

    def __init__(
        self, timeline: Timeline, criterion: Criterion, device: torch.device, coarse: float = 0.5
    ) -> None:
        self.timeline, self.criterion, self.device = timeline, criterion, device
        horizon = timeline.facility.horizon
        # Where a short price can spike, how soon a policy answers is what it is judged on.
        # A battery has a decision at every moment, night and day.
        coarse = coarse if timeline.facility.battery is None else max(coarse, 1.0)
        most = min(coarse if timeline.conditions.steady else 0.25, horizon.block)
        count = round(horizon.block / horizon.every)
        lengths = [n * horizon.every for n in range(1, count + 1) if count % n == 0]
        coarse = max([hours for hours in lengths if hours < most + INSTANT] or lengths[:1])
        self.windows = cut(timeline, device, coarse)
        self.start = cautious_start(timeline, self.windows)
        self._months = (
            cut(timeline, device, coarse, months=True) if timeline.facility.battery else None
        )

    def tally(self, policy: Policy) -> Tally:
        return self.tally_of(self.course(policy))

    def course(self, policy: Policy) -> Course:
        if self._months is not None:
            return follow(self.acting(policy), self.timeline, self._months, passes=1)
        return follow(self.acting(policy), self.timeline, self.windows, self.start, passes=2)

    def acting(self, policy: Policy) -> Policy:
        return Sized(policy, self.promise) if self.promise and self.promise.first_kwh else policy

    def tally_of(self, course: Course) -> Tally:
        days = ledger(self.timeline, course)
        cost = days.lagrangian(self.promise.price) if self.promise else days.cost
        values = np.stack([cost, days.unmet, days.need, days.failures == 0])
        return Tally(*torch.as_tensor(values, device=self.windows.price.device))

    def score(self, policy: Policy) -> float:
        """The config's loss, in money a day."""
        return float(self.criterion.score(self.tally(policy)))

    def prefers(self, policy: Policy, other: Policy) -> bool:
        """Whether `policy` has the lower loss, by two standard errors of the days' differences."""
        own, others = self.tally(policy), self.tally(other)
        apart = others.cost - own.cost
        gain = self.criterion.score(others) - self.criterion.score(own)
        return len(apart) > 1 and bool(gain > 2 * apart.std() / len(apart) ** 0.5)


def cautious_start(timeline: Timeline, windows: Windows) -> Start:
    """How windows begin under a cautious rule, with no peak reached."""
    forecaster = Forecaster(0).to(windows.price.device)
    rule = CheapHours(forecaster, RULES["cheap_hours"] | {"cap": 1.0} | RULE_SETTINGS)
    start = follow(rule, timeline, windows, passes=2).start
    assert start is not None
    return start._replace(peaks=torch.zeros_like(start.peaks))


def highest_load(trial: Trial) -> float:
    """kW under uncontrolled charging."""
    rule = Rule(Forecaster(0).to(trial.windows.price.device), {})
    return ledger(trial.timeline, follow(rule, trial.timeline, trial.windows, passes=1)).peak.max()


def high_prices(trial: Trial) -> list[float]:
    """Per kWh, rising: where a pause might begin. The last is never passed."""
    timeline = trial.timeline
    prices = timeline.conditions.price[timeline.steps]
    values = np.quantile(prices, (0.7, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995)) + 1e-6
    return [*np.unique(values).tolist(), 1e3 * float(np.abs(prices).max() + 1)]


def tune(
    build: Callable[[Settings], Policy], start: Settings, grids: Grids, trial: Trial, rounds: int
) -> Settings:
    """The settings of least loss on `trial`. Only a charge by the kW has a `cap`."""
    charged = any(charge.price for charge in trial.timeline.facility.bill.charges)
    battery, price = trial.timeline.facility.battery, trial.promise.price if trial.promise else 0.0

    def loss(settings: Settings) -> float:
        policy = build(settings)
        if isinstance(policy, MPC):
            policy.layer.tolerance = max(policy.layer.tolerance, _TOLERANCE)
        return trial.score(policy)

    return coordinate_search(
        loss,
        start,
        {k: grid for k, grid in grids.items() if k in start and (charged or k != "cap")},
        rounds=rounds,
        least_gain=_LEAST_GAIN if battery is None else _LEAST_GAIN_WITH_BATTERY,
        least_amount=_LEAST_VISITS * price / len(trial.timeline.dates),
        exhaustive=_UNEVEN,
    )
