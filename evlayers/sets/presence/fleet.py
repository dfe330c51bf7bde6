"""Scenarios that move all vehicles together."""

from collections.abc import Sequence
from typing import Self

from torch import Tensor, nn

from evlayers.days import Days
from evlayers.sets.base import Stays
from evlayers.sets.distributions import declare_kl, kl_ball
from evlayers.sets.parameters import Value
from evlayers.sets.presence.scenarios import OverScenarios, fit_kl
from evlayers.sets.presence.shifts import QUANTILES, Shifts
from evlayers.sets.regions import KLBall, Simplex


class Fleet(OverScenarios):
    """Scenario `k` happens to every vehicle at once.

    Each need is met in every scenario. Bill, production cost and demand charge together are those
    of the costliest, on the load that is drawn in it.
    """

    scope = "day"

    @classmethod
    def fit(cls, expected: Days, actual: Days, *, quantiles: Sequence[float] = QUANTILES) -> Self:
        """Shifts at quantiles of each past day's mean error."""
        return cls(Shifts.fit(expected, actual, quantiles=quantiles, fleet=True))

    def forward(self, days: Days) -> Stays:
        return Stays(None, self.scenarios(days), Simplex(), bill="fleet")


class FleetKL(OverScenarios):
    """`Fleet`, with the worst mean over `KL(p‖weights) ≤ gamma` in place of the worst scenario."""

    scope = "day"

    def __init__(
        self,
        scenarios: Shifts | Tensor | nn.Module,
        gamma: Value = 0.1,
        weights: Value | None = None,
    ) -> None:
        super().__init__(scenarios)
        declare_kl(self, gamma, weights, self.scenarios.count())

    @classmethod
    def fit(
        cls, expected: Days, actual: Days, *, shifts: Shifts | None = None, level: float = 0.9
    ) -> Self:
        """How often each shift was nearest to a day's mean error, and a confidence region."""
        return cls(*fit_kl(expected, actual, shifts, level, fleet=True)).to(expected.device)

    def forward(self, days: Days) -> Stays:
        scenarios = self.scenarios(days)
        ball = kl_ball(self, days, scenarios.shape[-2])
        region = KLBall(ball.weights[:, None], ball.gamma[:, None])
        return Stays(None, scenarios, region, bill="fleet")
