"""Recourse: what a plan may wait to see, and the rules that such plans are."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from evlayers.days import Days
from evlayers.errors import InputError

Structure = Literal["own", "full", "constant"]
Bound = Literal["joint", "separate"]


@dataclass(frozen=True, eq=False)
class NeedRecourse:
    """Needs from `low` (B, N) kWh up to the problem's, each measured when its vehicle plugs in."""

    low: Tensor
    structure: Structure
    bound: Bound


@dataclass(frozen=True, eq=False)
class StayRecourse:
    """From `reveal_step` on, power in fleet scenario `k` is `y + G·signals[k]`.

    `signals` is (B, K, M). `seen_steps` is how much of the day tells the scenarios apart.
    """

    signals: Tensor
    reveal_step: int
    seen_steps: int


@dataclass(frozen=True, eq=False)
class AffineRule:
    """Power `base + gains·u`, where `u_j = (need_j − low_j)/(high_j − low_j)`, cut to [0, 1].

    Attributes:
        base: (B, N, T) kW if every need is the lowest.
        gains: (B, N, T, N) kW for each vehicle's `u`, or (B, N, T, 1) for the vehicle's own.
        low: (B, N) kWh.
        high: (B, N) kWh.
    """

    base: Tensor
    gains: Tensor
    low: Tensor
    high: Tensor

    def apply(self, actual: Days) -> Tensor:
        """(B, N, T) kW. Until a vehicle has really plugged in, its need counts as the highest."""
        _require_same_days(actual, self.base)
        width = self.high - self.low
        share = ((actual.energy - self.low) / width.where(width > 0, 1.0)).clamp(0, 1)
        known = share[..., None].where(actual.presence.cumsum(-1) > 0, 1.0)
        return self.at(known).to(actual.dtype)

    def at(self, shares: Tensor) -> Tensor:
        """(B, N, T) kW for `u` of shape (B, N, 1), or (B, N, T) as it is known in each step."""
        if self.gains.shape[-1] == 1:
            return (self.base + self.gains[..., 0] * shares).clamp(min=0)
        return (self.base + (self.gains * shares.mT[:, None]).sum(-1)).clamp(min=0)


@dataclass(frozen=True, eq=False)
class ScenarioRule:
    """One plan for each fleet scenario. They agree before `reveal_step`.

    Attributes:
        power: (B, N, K, T) kW.
        scenarios: (B, N, K, T) presence.
        reveal_step: the first step in which the plans may differ.
        seen_steps: the scenario is recognised from the stays in this many first steps.
    """

    power: Tensor
    scenarios: Tensor
    reveal_step: int
    seen_steps: int

    def choose(self, actual: Days) -> Tensor:
        """(B,) the scenario nearest to what has been seen."""
        _require_same_days(actual, self.power[:, :, 0])
        seen = slice(self.seen_steps)
        gaps = self.scenarios[..., seen] - actual.presence[:, :, None, seen]
        return gaps.abs().sum((1, 3)).argmin(-1)

    def apply(self, actual: Days) -> Tensor:
        """(B, N, T) kW."""
        chosen = self.choose(actual)[:, None, None, None]
        return torch.take_along_dim(self.power, chosen, 2)[:, :, 0].to(actual.dtype)


def _require_same_days(actual: Days, power: Tensor) -> None:
    if actual.presence.shape != power.shape:
        raise InputError(
            f"actual has presence of shape {tuple(actual.presence.shape)} but the rule is for "
            f"{tuple(power.shape)}; give the same days and vehicles"
        )
