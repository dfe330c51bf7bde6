"""The part that every policy shares: keeping to the period's peak target."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from evlayers.control.decision import Orders, Policy, Situation, aimed
from evlayers.control.rules import RULES, Rule


class CappedPolicy(Policy):
    """A base for policies: write `forward(situation)`, and return `self.orders(...)`.

    Many days are asked at once, so a policy keeps no state and answers each row by itself.

    Args:
        foresight: makes `situation.prospects`.
        settings: the policy's own, and `cap`, the margin on the peak target.
    """

    def __init__(self, foresight: nn.Module, settings: Mapping[str, float] | None = None) -> None:
        super().__init__()
        self.foresight, self.settings = foresight, RULES["moving_cap"] | dict(settings or {})
        self.cap_raw = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def caps(self, targets: Tensor, peaks: Tensor) -> Tensor:
        return aimed(targets, self.settings["cap"] + self.cap_raw).maximum(peaks)

    def safe_rule(self) -> Rule:
        return Rule(self.foresight, {"cap": self.settings["cap"] + float(self.cap_raw.detach())})

    def orders(
        self,
        situation: Situation,
        *,
        claim: Tensor | None = None,
        ceiling: Tensor | None = None,
        rank: Tensor | None = None,
    ) -> Orders:
        """Each car gets its `claim` in kW, then by `rank` up to its `ceiling`; all (B, N).

        By default nobody has a claim, and all share the cap up to full power.
        """
        ceiling = (situation.power if ceiling is None else ceiling) * situation.drawing
        claim = torch.zeros_like(ceiling) if claim is None else claim
        caps = self.caps(situation.targets, situation.peaks)
        planned = torch.ones_like(situation.drawing[:, 0])
        return Orders(claim, ceiling, rank, ceiling.sum(1), caps, planned)
