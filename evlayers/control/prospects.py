"""What a car may still do: a distribution over whole visits, revised as its stay goes on.

Each past visit stands for a logistic bump in `log(1 + hours)` and `log(1 + kWh)`. Its tails are
heavy, so something is still expected of a car that has outstayed every visit on record.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from evlayers.data import memory

# The last axis of prospects (..., M, 5), which are in order of stay.
_CENTRE, _SCALE, _LOG_WEIGHT = slice(0, 2), slice(2, 4), 4
_USUAL_SCALE = (0.05, 0.12)
_DECLARED_SCALE = 0.02
_USUAL_TRUST = 0.3  # the share of a change in declarations that the outcome follows
# Steps of the two sequences that spread draws evenly over the bumps' quantiles.
_STRIDES = (0.7548776662466927, 0.5698402909980532)
_FINER = 4  # points that stand behind each draw
_LONGEST = 7.0  # log(1 + x): beyond any stay and any battery


class Draws(NamedTuple):
    """`K` ways in which each visit may go on, all (..., K): hours left, kWh left, and weights."""

    stay: Tensor
    need: Tensor
    weights: Tensor


class Foresight(nn.Module):
    """From the analogues of visits, (..., M, COLUMNS), to their prospects, (..., M, 5).

    Untrained, it keeps the analogues' own weights. Its network re-weights, moves and widens them.
    """

    def __init__(self, hidden: int) -> None:
        super().__init__()
        last = nn.Linear(hidden or memory.COLUMNS, 7)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        first = [nn.Linear(memory.COLUMNS, hidden), nn.Tanh()] if hidden else []
        self.network: nn.Module = nn.Sequential(*first, last)

    def forward(self, analogues: Tensor) -> Tensor:
        visits, prior = analogues[..., :2], analogues[..., memory.LOG_WEIGHT, None]
        gaps = analogues[..., memory.DECLARED_STAY_GAP : memory.DECLARED_NEED_GAP + 1]
        centred = [visits - 2.2, prior.clamp(min=-8) / 2 + 2, analogues[..., 3:].clamp(-4, 4)]
        weight, shift, trust, width = self.network(torch.cat(centred, -1)).split([1, 2, 2, 2], -1)
        centre = visits + 0.3 * shift + (_USUAL_TRUST + 0.5 * trust) * gaps
        scale = width.clamp(-3, 3).exp() * width.new_tensor(_USUAL_SCALE)
        prospects = torch.cat([centre, scale, (prior + weight).log_softmax(-2)], -1).double()
        order = centre[..., :1].argsort(dim=-2, stable=True)
        return prospects.gather(-2, order.expand_as(prospects))


class Declarations(nn.Module):
    """Prospects that believe the driver, and take the site's median for what is not declared."""

    def forward(self, analogues: Tensor) -> Tensor:
        centre = analogues[..., :1, :2].double()
        return torch.cat([centre, 0 * centre + _DECLARED_SCALE, 0 * centre[..., :1]], -1)


def with_need(prospects: Tensor, kwh: float) -> Tensor:
    """The same stays, for a car whose need is known."""
    known = prospects.clone()
    known[..., _CENTRE][..., 1], known[..., _SCALE][..., 1] = math.log1p(kwh), _DECLARED_SCALE
    return known


def log_likelihood(prospects: Tensor, visits: Tensor) -> Tensor:
    """(...) of `visits` (..., 2), in hours and kWh."""
    scale = prospects[..., _SCALE]
    apart = (visits.log1p().unsqueeze(-2) - prospects[..., _CENTRE]) / scale
    density = (logsigmoid(apart) + logsigmoid(-apart) - scale.log()).sum(-1)
    return (prospects[..., _LOG_WEIGHT] + density).logsumexp(-1)


def draw(prospects: Tensor, elapsed: Tensor, delivered: Tensor, count: int) -> Draws:
    """Evenly spread draws for cars that are still there and not full; the same at every call.

    Args:
        prospects: (..., M, 5).
        elapsed: (...) hours since the car came.
        delivered: (...) kWh.
        count: `K`.
    """
    # So few points would miss a rare early departure, or double it. So each draw is the mean of a
    # slice of many stays, and of a slice of many needs; one of the points tells which go together.
    points = _points(prospects, elapsed, delivered, _FINER * count)
    order = points.stay.argsort(dim=-1, stable=True)
    stay, need, weights = (each.gather(-1, order).unflatten(-1, (count, _FINER)) for each in points)
    needs = points.need.sort(-1).values.unflatten(-1, (count, _FINER)).mean(-1)
    ranks = need[..., _FINER // 2].argsort(dim=-1, stable=True).argsort(-1)
    return Draws(stay.mean(-1), needs.gather(-1, ranks), weights.sum(-1))


def _points(prospects: Tensor, elapsed: Tensor, delivered: Tensor, count: int) -> Draws:
    so_far = torch.stack([elapsed, delivered], -1).clamp(min=0).unsqueeze(-2)
    centre, scale = prospects[..., _CENTRE], prospects[..., _SCALE]
    beyond = logsigmoid((centre - so_far.log1p()) / scale)
    weights = (prospects[..., _LOG_WEIGHT] + beyond.sum(-1)).log_softmax(-1)

    turns = torch.arange(count, dtype=so_far.dtype, device=so_far.device)
    reached = weights.detach().exp().cumsum(-1)
    levels = ((turns + 0.5) / count).expand(*reached.shape[:-1], count).contiguous()
    chosen = torch.searchsorted(reached, levels).clamp(max=reached.shape[-1] - 1)
    parts = torch.cat([centre, scale, beyond, weights.unsqueeze(-1)], -1)
    parts = parts.gather(-2, chosen.unsqueeze(-1).expand(*chosen.shape, 7))
    centre, scale, beyond, weights = parts.split([2, 2, 2, 1], -1)

    ranks = ((turns[:, None] * turns.new_tensor(_STRIDES) + 0.5) % 1).argsort(0).argsort(0)
    tail = beyond + ((ranks + 0.5) / count).log()
    visits = centre + scale * ((-tail.expm1()).log() - tail)
    stay, need = (visits.clamp(max=_LONGEST).expm1() - so_far).clamp(min=1e-3).unbind(-1)
    # Equal in value; the gradient is that of the weights by which the draws were chosen.
    return Draws(stay, need, (weights - weights.detach()).squeeze(-1).softmax(-1))
