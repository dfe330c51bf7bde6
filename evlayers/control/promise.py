"""A promise of service: one size for any policy's caution, and its correction as cars leave."""

import datetime
import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from scipy.optimize import brentq
from torch import Tensor

from evlayers.control.decision import Orders, Policy, Situation
from evlayers.control.peak_target import ABOVE, SPREAD
from evlayers.control.rules import Rule

# At the largest size, everyone charges at once.
LEAST_SIZE, MOST_SIZE = -1.5, 4.0
# A unit of size raises the cap by one spread, and takes this off each stay's `log(1 + hours)`.
_STAY_SHIFT = 0.25
# It also multiplies the price of service, up to a point. A cap and a price that move apart buy the
# same service at two prices.
URGENCY, _MOST_URGENCY = 5.0, 8.0
# Days of the month on which the size is corrected.
CORRECTION_DAYS = (1, 8, 15, 22)
# The share of the allowance that is aimed at: a promise that is only kept on average is broken half
# of the time.
AIM = 0.95
# A month's peak is paid for all month. So within one, the cap follows only what lies beyond this
# much for each e-fold by which the rest of the month is shorter.
_CAP_LAG = 0.33
# A cap that proves too low is dear to mend, so it follows only this share of a credit that has
# not lasted for a month.
_CAP_CREDIT = 0.25
_FEWEST_VISITS = 100


@dataclass(frozen=True)
class Sizing:
    """What held-out days showed of one policy.

    Attributes:
        size: the least at which it kept the promise.
        short_of_unfilled: the share of the cars that left unfilled that lacked over half a kWh.
        curve: each size that was tried, with the bill a day and the share of visits served.
    """

    size: float = 0.0
    short_of_unfilled: float = 1.0
    curve: tuple[tuple[float, float, float], ...] = ()


@dataclass(frozen=True)
class Promise:
    """What a site promises its drivers, and what training found out about keeping it.

    Attributes:
        full_share: of the visits leave with their need, to half a kWh.
        first_kwh: each car gets as soon as it plugs in, within the cap.
        charger_kw: the least by which a unit of size moves a cap.
        price: money for each unit of `service_loss`: the promise's Lagrange multiplier.
        weekly_visits: on the held-out days.
        fitted_visits: from which the forecaster was fitted.
        sizings: by policy.
        urgency: the factor on a planner's price of service for each unit of size.
    """

    full_share: float
    first_kwh: float
    charger_kw: float
    price: float = 0.0
    weekly_visits: float = 0.0
    fitted_visits: int = 0
    sizings: dict[str, Sizing] = field(default_factory=dict)
    urgency: float = 1.0

    def sizing(self, policy: str) -> Sizing:
        return self.sizings.get(policy, Sizing())


class Sized(Policy):
    """Any policy, made to expect shorter stays by `size`, and to aim higher by `cap_size`."""

    def __init__(
        self, policy: Policy, promise: Promise, size: float = 0.0, cap_size: float | None = None
    ) -> None:
        super().__init__()
        self.policy, self.foresight, self.promise = policy, policy.foresight, promise
        self.size, self.cap_size = size, size if cap_size is None else cap_size

    def forward(self, situation: Situation) -> Orders:
        if self.size >= MOST_SIZE:
            return self.safe_rule()(situation)
        targets, peaks = self._raised(situation.targets, situation.peaks)
        prospects = situation.prospects
        if self.size:
            prospects = prospects - prospects.new_tensor([_STAY_SHIFT * self.size, 0, 0, 0, 0])
        urgency = min(self.promise.urgency**self.size, _MOST_URGENCY)
        orders: Orders = self.policy(
            replace(situation, prospects=prospects, targets=targets, peaks=peaks, urgency=urgency)
        )
        if not self.promise.first_kwh:
            return orders
        due = (self.promise.first_kwh - situation.delivered) / situation.ahead.hours[:, :1]
        due = due.clamp(min=0).minimum(situation.power) * situation.drawing
        ceiling = orders.ceiling.maximum(due)
        total = orders.total + (ceiling - orders.ceiling).sum(1)
        return orders._replace(claim=orders.claim.maximum(due), ceiling=ceiling, total=total)

    def caps(self, targets: Tensor, peaks: Tensor) -> Tensor:
        if self.size >= MOST_SIZE:
            return torch.full_like(peaks, torch.inf)
        return self.policy.caps(*self._raised(targets, peaks))

    def safe_rule(self) -> Policy:
        if self.size >= MOST_SIZE:
            return Rule(self.foresight, {})
        return Sized(self.policy.safe_rule(), self.promise, self.size, self.cap_size)

    def _raised(self, targets: Tensor, peaks: Tensor) -> tuple[Tensor, Tensor]:
        """A rise is given as a peak that is paid for, which even a constant cap follows."""
        kw = self.cap_size * targets[..., SPREAD].clamp(min=self.promise.charger_kw)
        if self.cap_size > 0:
            return targets, peaks.maximum(self.policy.caps(targets, torch.zeros_like(peaks)) + kw)
        lower = torch.zeros_like(targets)
        lower[..., ABOVE] = kw
        return targets + lower, peaks


class Correction:
    """Adaptive conformal control of the size, from the cars that leave unfilled.

    Attributes:
        debt: visits left short beyond the allowance so far, in allowances of four periods.
    """

    def __init__(self, promise: Promise, policy: str) -> None:
        self.promise, self.sizing = promise, promise.sizing(policy)
        self.debt = self._cap_shift = self._month_shift = 0.0
        self._visits = [promise.weekly_visits] * 4

    @property
    def size(self) -> float:
        return self._size_at(self.debt)

    def sized(self, policy: Policy) -> Sized:
        return Sized(policy, self.promise, self.size, self.sizing.size + self._cap_shift)

    def update(self, date: datetime.date, visits: int, unfilled: int) -> None:
        """On one of the `CORRECTION_DAYS`, with the visits that have ended since the last."""
        allowed = AIM * (1 - self.promise.full_share)
        self._visits = [*self._visits[1:], visits]
        excess = self.sizing.short_of_unfilled * unfilled - allowed * visits
        self.debt += excess / (allowed * max(sum(self._visits), _FEWEST_VISITS))
        # Beyond these the size could not answer, and would be slow to come back.
        size = min(max(self.size, LEAST_SIZE), MOST_SIZE + 0.5)
        if size != self.size:
            self.debt = brentq(lambda debt: self._size_at(debt) - size, -10, 5)
        shift = self.size - self.sizing.size
        if date.day < CORRECTION_DAYS[1]:
            self._cap_shift = max(shift, min(_CAP_CREDIT * shift, self._month_shift))
            self._month_shift = shift
        else:
            lag = -_CAP_LAG * math.log(1 - (date.day - 1) / 31)
            self._cap_shift = max(self._cap_shift, max(shift, _CAP_CREDIT * shift) - lag)

    def to_state(self) -> dict[str, Any]:
        return {"debt": [self.debt, self._cap_shift, self._month_shift], "visits": [*self._visits]}

    def load_state(self, state: dict[str, Any]) -> None:
        self.debt, *shifts = state["debt"]
        self._cap_shift, self._month_shift = shifts if len(shifts) == 2 else (0.0, 0.0)
        self._visits = [*state["visits"]]

    def _size_at(self, debt: float) -> float:
        # The root repays a small debt, and the cube catches up with a site that has changed.
        return float(
            self.sizing.size + math.copysign(0.6 * abs(debt) ** 0.5, debt) + 0.06 * debt**3
        )
