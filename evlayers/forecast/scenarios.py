"""Conditional scenarios of each visit, given how long it has lasted and what it has taken."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from evlayers import kernels
from evlayers.forecast.visits import CENTRE, LOG_WEIGHT, SCALE
from evlayers.kernels.arguments import as_words
from evlayers.kernels.fused import Fusion, Tensors, can_fuse

# Steps of the two sequences that spread points evenly over the components' quantiles.
_STRIDES = (0.7548776662466927, 0.5698402909980532)
_FINER = 4  # points that stand behind each draw
_LONGEST = 7.0  # log(1 + x): beyond any stay and any battery
_LEAST_LEFT = 1e-3  # hours or kWh
_CARS_A_TEAM = 64
_MOST_FUSED = 256  # draws; the kernel compares every pair, and numbers up to 1,024 points


class Draws(NamedTuple):
    """`K` scenarios of each visit, all (..., K): hours left, kWh left, and weights."""

    stay: Tensor
    need: Tensor
    weights: Tensor


def draw(
    prospects: Tensor, elapsed: Tensor, delivered: Tensor, count: int, among: Tensor | None = None
) -> Draws:
    """Evenly spread draws for cars that are still there and not full; the same at every call.

    So few points would miss a rare early departure, or double it. So each draw is the mean of a
    slice of many stays, and of a slice of many needs; one of the points tells which go together.

    Args:
        prospects: (..., M, 5).
        elapsed: (...) hours since the car came.
        delivered: (...) kWh.
        count: `K`.
        among: (...) bool, the cars that matter. The others get next to nothing left.
    """
    among = torch.ones_like(elapsed, dtype=torch.bool) if among is None else among
    given = prospects.reshape(-1, *prospects.shape[-2:]), elapsed.flatten(), delivered.flatten()
    ways = [partial(way, count, among.flatten()) for way in (_by_operators, _forward, _backward)]
    drawn = Fusion(*ways) if count <= _MOST_FUSED and can_fuse(*given) else ways[0]
    return Draws(*(each.view(*among.shape, count) for each in drawn(*given)))


def finer_for_short_stays(draws: Draws) -> Draws:
    """Half as many: the shortest quarter as they are, and of the rest one for every three."""
    half = draws.stay.shape[-1] // 4
    stay, need, weights = (each[..., half:].unflatten(-1, (-1, 3)) for each in draws)
    merged = stay.mean(-1), need[..., 1], weights.sum(-1)
    return Draws(*(torch.cat([a[..., :half], b], -1) for a, b in zip(draws, merged, strict=True)))


def _forward(count: int, among: Tensor, *given: Tensor) -> Tensors:
    found = tuple(given[0].new_empty(len(among), count) for _ in Draws._fields)
    _launch(count, among, given, found)
    return found


def _backward(count: int, among: Tensor, *given: Tensor) -> Tensors:
    found = tuple(each.new_zeros(each.shape) for each in given[:3])
    _launch(count, among, given[:3], given[3:], found)
    return found


def _launch(count: int, among: Tensor, given: Tensors, draws: Tensors, back: Tensors = ()) -> None:
    cars, components, _ = given[0].shape
    sizes = cars, _CARS_A_TEAM, components, count, _FINER, bool(back)
    arguments = kernels.Arguments(*sizes, *as_words(_LONGEST, _LEAST_LEFT))
    arguments.add(*given, among, torch.as_tensor(_tails(_FINER * count), device=among.device))
    arguments.add(*draws, *back)
    effort = cars * (components + _FINER * count)
    kernels.launch("draws", arguments, math.ceil(cars / _CARS_A_TEAM), among, effort)


def _by_operators(count: int, among: Tensor, prospects: Tensor, *so_far: Tensor) -> Tensors:
    """The fields of `Draws`, (n, K), from `prospects` (n, M, 5), and hours and kWh (n,)."""
    (cars,), slices = among.nonzero(as_tuple=True), (count, _FINER)
    points = _points(
        prospects[cars], torch.stack(so_far, -1).clamp(min=0)[cars, None], _FINER * count
    )
    order = points.stay.argsort(dim=-1, stable=True)
    stay, need, weights = (each.gather(-1, order).unflatten(-1, slices) for each in points)
    needs = points.need.sort(-1).values.unflatten(-1, slices).mean(-1)
    ranks = need[..., _FINER // 2].argsort(dim=-1, stable=True).argsort(-1)
    found = torch.stack([stay.mean(-1), needs.gather(-1, ranks), weights.sum(-1)])
    whole = found.new_tensor([_LEAST_LEFT, _LEAST_LEFT, 1 / count])[:, None, None]
    return whole.expand(3, len(among), count).index_copy(1, cars, found).unbind()


def _points(prospects: Tensor, so_far: Tensor, count: int) -> Draws:
    centre, scale = prospects[..., CENTRE], prospects[..., SCALE]
    beyond = logsigmoid((centre - so_far.log1p()) / scale)
    weights = (prospects[..., LOG_WEIGHT] + beyond.sum(-1)).log_softmax(-1)

    reached = weights.detach().exp().cumsum(-1)
    levels = (torch.arange(count, dtype=so_far.dtype, device=so_far.device) + 0.5) / count
    chosen = torch.searchsorted(reached, levels * reached[:, -1:]).clamp(max=reached.shape[-1] - 1)
    parts = torch.cat([centre, scale, beyond, weights.unsqueeze(-1)], -1)
    parts = parts.gather(-2, chosen.unsqueeze(-1).expand(*chosen.shape, 7))
    centre, scale, beyond, weights = parts.split([2, 2, 2, 1], -1)

    tail = beyond + so_far.new_tensor(_tails(count))
    visits = centre + scale * ((-tail.expm1()).log() - tail)
    stay, need = (visits.clamp(max=_LONGEST).expm1() - so_far).clamp(min=_LEAST_LEFT).unbind(-1)
    # A score-function estimator: equal weights, with the gradient of those that chose the points.
    return Draws(stay, need, (weights - weights.detach()).squeeze(-1).softmax(-1))


@lru_cache(maxsize=16)
def _tails(count: int) -> np.ndarray:
    """(count, 2) logarithms of the share of a component's stays, and needs, beyond each point."""
    ranks = ((np.outer(np.arange(count), _STRIDES) + 0.5) % 1).argsort(0).argsort(0)
    return np.log((ranks + 0.5) / count)
