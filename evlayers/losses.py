"""Training losses. Costs hold one value a day along their last axis, which is reduced."""

import math

import torch
from torch import Tensor, nn

from evlayers.errors import InputError

__all__ = ["DeliveryConstraint", "cvar", "mean", "mix", "regret", "tail_weights", "unmet_share"]


def mean(cost: Tensor) -> Tensor:
    """The mean cost of a day."""
    _require_days(cost)
    return cost.mean(-1)


def cvar(cost: Tensor, level: float) -> Tensor:
    """The mean of the dearest `1 − level` of the days: `min_t t + E(cost − t)₊ / (1 − level)`.

    A day on the edge of the tail counts in part. Level 0 gives the mean and 1 the worst day.

    >>> cvar(torch.tensor([1.0, 2.0, 3.0, 6.0]), 0.625)
    tensor(5.)
    """
    return (tail_weights(cost, level) * cost).sum(-1)


def tail_weights(cost: Tensor, level: float) -> Tensor:
    """Each day's weight in `cvar`. They add up to one and carry no gradient."""
    _require_days(cost)
    _require_share("level", level)
    days = cost.shape[-1]
    tail = max((1 - level) * days, 1.0)
    ranks = cost.detach().argsort(dim=-1, descending=True, stable=True).argsort(-1)
    return (tail - ranks.to(torch.result_type(cost, 1.0))).clamp(0, 1) / tail


def regret(cost: Tensor, oracle_cost: Tensor) -> Tensor:
    """The mean excess over the cost in hindsight of the same days."""
    if cost.shape != oracle_cost.shape:
        raise InputError(
            f"cost has shape {tuple(cost.shape)} but oracle_cost has "
            f"{tuple(oracle_cost.shape)}; give one value a day in both"
        )
    return mean(cost - oracle_cost.detach())


def mix(cost: Tensor, level: float, weight: float) -> Tensor:
    """`(1 − weight)·mean + weight·cvar`."""
    _require_share("weight", weight)
    return (1 - weight) * mean(cost) + weight * cvar(cost, level)


def unmet_share(unmet: Tensor, need: Tensor) -> Tensor:
    """The share of all the energy needed that was not delivered; zero if none was needed."""
    total = need.sum(-1)
    return unmet.sum(-1) / total.masked_fill(total == 0, 1)


class DeliveryConstraint(nn.Module):
    """The augmented-Lagrangian term for delivering at least `share` of the energy needed.

    Add it to a loss in money a day, and call `update` after each step or epoch.

    Args:
        share: of the energy needed, over all days.
        penalty: money per kWh by which the multiplier moves for each unit of share missed.

    Attributes:
        multiplier: money per kWh; the price of unmet energy that the constraint implies.
    """

    multiplier: Tensor

    def __init__(self, share: float, penalty: float = 1.0) -> None:
        super().__init__()
        _require_share("share", share)
        if not 0 < penalty < math.inf:
            raise InputError(f"penalty is {penalty!r}; give a positive amount of money per kWh")
        self.share = share
        self.penalty = penalty
        self.register_buffer("multiplier", torch.zeros((), dtype=torch.float64))

    def forward(self, unmet: Tensor, need: Tensor) -> Tensor:
        """Money a day, from `unmet` and `need`, both (B,) kWh."""
        rise = self._price(unmet, need).square() - self.multiplier.square()
        return need.detach().mean() * rise / (2 * self.penalty)

    @torch.no_grad()
    def update(self, unmet: Tensor, need: Tensor) -> None:
        """Raise the multiplier if too little was delivered, and lower it otherwise."""
        self.multiplier.copy_(self._price(unmet, need))

    def _price(self, unmet: Tensor, need: Tensor) -> Tensor:
        missed = unmet_share(unmet, need) - (1 - self.share)
        return (self.multiplier + self.penalty * missed).clamp(min=0)


def _require_days(cost: Tensor) -> None:
    if cost.ndim == 0 or cost.shape[-1] == 0:
        raise InputError(f"cost has shape {tuple(cost.shape)}; give one value a day, at least one")


def _require_share(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise InputError(f"{name} is {value!r}; give a number from 0 to 1, such as 0.9")
