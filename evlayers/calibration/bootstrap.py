"""Paired block-bootstrap intervals on the difference between two policies."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from evlayers.errors import InputError
from evlayers.losses import mean


class Interval(NamedTuple):
    """An estimate and its confidence bounds."""

    estimate: float
    low: float
    high: float


def paired_interval(
    first: Tensor | np.ndarray,
    second: Tensor | np.ndarray,
    *,
    level: float = 0.95,
    block: int | None = None,
    statistic: Callable[[Tensor], Tensor] = mean,
    resamples: int = 2000,
    seed: int = 0,
) -> Interval:
    """An interval on `statistic(first) − statistic(second)`, by the circular block bootstrap.

    Both policies are resampled on the same days, in runs of consecutive days, since one day's cost
    says something of the next. One day alone gives an unbounded interval.

    Args:
        first: (n,) values of one policy, in order of date.
        second: (n,) values of the other, on the same days; zeros for an interval on `first` alone.
        level: the confidence.
        block: days in a run; by default the cube root of `n`, rounded up.
        statistic: reduces the last axis, as the losses do.
        resamples: how many to draw.
        seed: of the draws.
    """
    pair = _paired(first, second)
    days = pair.shape[1]
    if not 0 < level < 1:
        raise InputError(f"level is {level!r}; give a confidence between 0 and 1, such as 0.95")
    longest = max(days // 2, 1)
    block = min(math.ceil(days ** (1 / 3)), longest) if block is None else block
    if not 1 <= block <= longest:
        raise InputError(f"block is {block}; for {days} days give 1 to {longest}")
    estimate = float(statistic(pair[0]) - statistic(pair[1]))
    if days == 1:
        return Interval(estimate, -math.inf, math.inf)

    generator = torch.Generator().manual_seed(seed)
    starts = torch.randint(days, (resamples, math.ceil(days / block), 1), generator=generator)
    rows = (starts + torch.arange(block)).flatten(1)[:, :days] % days
    draws = statistic(pair[0][rows]) - statistic(pair[1][rows])
    tails = torch.tensor([(1 - level) / 2, (1 + level) / 2], dtype=draws.dtype)
    low, high = estimate + _widening(days / block, level) * (draws.quantile(tails) - estimate)
    return Interval(estimate, float(low), float(high))


def _widening(blocks: float, level: float) -> float:
    """Percentiles of few blocks are too narrow, as a normal interval is beside Student's."""
    tail = (1 + level) / 2
    return math.sqrt(blocks / (blocks - 1)) * float(stdtrit(blocks - 1, tail) / ndtri(tail))


def _paired(first: Tensor | np.ndarray, second: Tensor | np.ndarray) -> Tensor:
    values = [
        x.detach().to("cpu", torch.float64) if isinstance(x, Tensor) else torch.tensor(x).double()
        for x in (first, second)
    ]
    if values[0].ndim != 1 or values[0].shape != values[1].shape or not len(values[0]):
        raise InputError(
            f"first has shape {tuple(values[0].shape)} and second {tuple(values[1].shape)}; "
            "give one value a day in both, for the same days"
        )
    pair = torch.stack(values)
    if not pair.isfinite().all():
        raise InputError("first or second holds NaN or infinity; give a finite value for each day")
    return pair
