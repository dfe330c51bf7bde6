"""Scenarios that move all vehicles together."""

from collections.abc import Sequence
from typing import Self

from evlayers.days import Days
from evlayers.sets.base import Stays
from evlayers.sets.distributions import kl_ball
from evlayers.sets.presence.scenarios import OverDistributions, OverScenarios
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


class FleetKL(OverDistributions):
    """`Fleet`, with the worst mean over `KL(p‖weights) ≤ gamma` in place of the worst scenario."""

    scope = "day"

    def forward(self, days: Days) -> Stays:
        scenarios = self.scenarios(days)
        ball = kl_ball(self, days, scenarios.shape[-2])
        region = KLBall(ball.weights[:, None], ball.gamma[:, None])
        return Stays(None, scenarios, region, bill="fleet")
