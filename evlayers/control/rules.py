"""Simple rules for a site through time. They know all that a planner knows."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from evlayers.control.decision import Orders, Policy, Situation, aimed
from evlayers.control.draws import Draws, draw
from evlayers.control.price_outlook import PriceFit

_DRAWS = 20
# Each rule's settings, where a search starts. `cap` is the margin on the peak target, and `caution`
# the chance that a car stays longer and needs less than the rule allows for.
RULES: dict[str, dict[str, float]] = {
    "uncontrolled": {},
    "tuned_cap": {"kw": 0.0},
    "moving_cap": {"cap": 0.3},
    "least_laxity": {"cap": 0.3, "caution": 0.7},
    "pause": {"cap": 0.3, "caution": 0.7, "above": 0.0},
    "timer": {"cap": 0.3, "caution": 0.8, "from": 22.0, "hours": 12.0},
    "cheap_hours": {"cap": 0.3, "caution": 0.8, "margin": 0.05},
}


class Rule(Policy):
    """The rule that `settings` describe; without any, everyone charges at once.

    With `kw` or `cap`, cars share a cap. With `caution`, those with least time to spare go first.
    While they have time to spare, cars wait for the `hours` that start at `from` o'clock, or for
    prices that are lower by the share `margin`, as `prices` foresee them. Or they pause while
    the price, with its last surprise, is `above` a level.
    """

    def __init__(
        self, foresight: nn.Module, settings: Mapping[str, float], prices: PriceFit | None = None
    ) -> None:
        super().__init__()
        self.foresight, self.settings, self.prices = foresight, dict(settings), prices or PriceFit()

    def forward(self, situation: Situation) -> Orders:
        settings, ceiling, rank = self.settings, situation.power * situation.drawing, None
        caps = self.caps(situation.targets, situation.peaks)
        if "caution" in settings:
            _, stay, charging = cautious(situation, settings["caution"])
            rank = stay - charging
            if (better := self._better_blocks(situation)) is not None:
                hours = situation.ahead.hours[:, None]
                there = (stay[..., None] - (hours.cumsum(-1) - hours)).clamp(min=0).minimum(hours)
                ceiling = ceiling * ((there * better[:, None]).sum(-1) < charging)
            if "above" in settings:
                price = situation.ahead.price[:, :1] + situation.ahead.surprises[:, -1:]
                ceiling = ceiling * ((price <= settings["above"]) | (rank <= 0))
        planned = torch.ones_like(situation.drawing[:, 0])
        return Orders(torch.zeros_like(ceiling), ceiling, rank, ceiling.sum(1), caps, planned)

    def caps(self, targets: Tensor, peaks: Tensor) -> Tensor:
        if "cap" in self.settings:
            return aimed(targets, self.settings["cap"]).maximum(peaks)
        return peaks.clamp(min=self.settings.get("kw", torch.inf))

    def safe_rule(self) -> "Rule":
        """Equal shares of the same cap, which need no forecast."""
        caps = {name: value for name, value in self.settings.items() if name in ("cap", "kw")}
        return Rule(self.foresight, caps)

    def _better_blocks(self, situation: Situation) -> Tensor | None:
        """(B, T) bool: the blocks that are worth waiting for."""
        settings, ahead = self.settings, situation.ahead
        if "from" in settings:
            on = (ahead.clock - settings["from"]) % 24 < settings["hours"]
            return on & ~on[:, :1]
        if "margin" in settings:
            lower = settings["margin"] * ahead.price.abs().mean(1, keepdim=True) + 1e-9
            price = ahead.price + self.prices.shift(ahead)
            return price < price[:, :1] - lower
        return None


def cautious(situation: Situation, caution: float) -> tuple[Draws, Tensor, Tensor]:
    """Draws, and by them (B, N) hours that each car stays at least, and charges at most."""
    draws = draw(
        situation.prospects, situation.elapsed, situation.delivered, _DRAWS, situation.drawing
    )
    place = min(max(round((1 - caution) * _DRAWS), 1), _DRAWS)
    stay, need = (values.kthvalue(place).values for values in (draws.stay, -draws.need))
    return draws, stay, -need / situation.power.clamp(min=1e-9)
