"""Plans that branch once the fleet's scenario is known."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from evlayers.days import Days
from evlayers.errors import InputError
from evlayers.sets.base import Stays
from evlayers.sets.checks import require_count
from evlayers.sets.domains import Free
from evlayers.sets.parameters import Value
from evlayers.sets.presence.scenarios import OverScenarios
from evlayers.sets.presence.shifts import QUANTILES, Shifts
from evlayers.sets.regions import Simplex
from evlayers.sets.rules import StayRecourse


class ScenarioRecourse(OverScenarios):
    """`Fleet` scenarios, with power `y + G·signals[k]` in scenario `k` from `reveal_step` on.

    `plan.rule` holds every branch, and `plan.power` is their mean. It runs on cvxpy.

    Args:
        scenarios: `Shifts`, or a tensor (N, K, T) or (B, N, K, T).
        reveal_step: the first step in which the branches may differ.
        announced: whether the rest of the day's stays are announced at that step. Otherwise only
            the steps before it have been seen, and scenarios that agree in them share a branch.
        signals: (K, M) what is revealed in each scenario. By default each branch is free.
    """

    scope = "day"

    def __init__(
        self,
        scenarios: Shifts | Tensor | nn.Module,
        reveal_step: int,
        *,
        announced: bool = False,
        signals: Value | None = None,
    ) -> None:
        super().__init__(scenarios)
        require_count("reveal_step", reveal_step, least=0)
        self.reveal_step, self.announced = reveal_step, announced
        if signals is not None:
            self.declare("signals", signals, Free(), rank=2, learn=False)

    @classmethod
    def fit(
        cls,
        expected: Days,
        actual: Days,
        *,
        reveal_step: int,
        quantiles: Sequence[float] = QUANTILES,
        announced: bool = False,
    ) -> Self:
        """Shifts at quantiles of each past day's mean error."""
        shifts = Shifts.fit(expected, actual, quantiles=quantiles, fleet=True)
        return cls(shifts, reveal_step, announced=announced)

    def forward(self, days: Days) -> Stays:
        return Stays(None, self.scenarios(days), Simplex(), bill="fleet")

    def recourse(self, days: Days, stays: Stays) -> StayRecourse:
        assert stays.directions is not None
        if self.reveal_step > days.steps:
            raise InputError(f"reveal_step is {self.reveal_step}; give a step in 0..{days.steps}")
        seen_steps = days.steps if self.announced else self.reveal_step
        seen = stays.directions.detach()[..., :seen_steps].transpose(1, 2).flatten(2)
        count = seen.shape[1]
        alike = (seen[:, :, None] == seen[:, None]).all(-1)
        first_alike = alike.to(torch.uint8).argmax(-1, keepdim=True)
        if "signals" in self.quantities:
            signals = self.value("signals", days, (count, None))
        else:
            # The first scenario follows `y` itself, which a gain of its own would only repeat.
            signals = torch.eye(count, dtype=seen.dtype, device=days.device)[None]
            signals = signals[..., min(1, count - 1) :]
        return StayRecourse(signals.take_along_dim(first_alike, 1), self.reveal_step, seen_steps)
