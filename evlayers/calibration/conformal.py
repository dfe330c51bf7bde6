"""Split-conformal sizing of price sets.

A day's score is the factor by which its set must be scaled, about its centre, to hold the price
error that occurred. If `n` held-out days and a new day are exchangeable, the set scaled by the
`⌈(n + 1)·coverage⌉`-th smallest score holds the new day's error with at least that probability.
"""

import math

import numpy as np
import torch
from torch import Tensor

from evlayers.days import Days
from evlayers.errors import InputError, SolveError
from evlayers.sets.base import PriceErrors, PriceSet
from evlayers.sets.regions import Box, KLBall, Simplex, UnitBall

# The share of an error that may lie outside the span of a set's directions and count as rounding.
_SPAN_TOLERANCE = 1e-6


class Resized(PriceSet):
    """A price set scaled about its centre.

    Attributes:
        base: the set at scale 1.
        scale: a buffer. `calibrate` sets it, and inside training it then carries a gradient.
    """

    scale: Tensor

    def __init__(self, base: PriceSet, scale: float = 1.0) -> None:
        super().__init__()
        if not 0 <= scale < math.inf:
            raise InputError(f"scale is {scale!r}; give a finite factor of 0 or more")
        self.base = base
        self.register_buffer("scale", torch.tensor(scale, dtype=torch.float64))

    def forward(self, days: Days) -> PriceErrors:
        sets = self.base(days)
        scale = self.scale.to(days.device)
        if isinstance(sets.region, Box):
            return PriceErrors(sets.directions, Box(scale * sets.region.radius))
        directions = sets.directions
        if directions is None:
            directions = torch.eye(days.steps, dtype=scale.dtype, device=days.device)[None]
        if isinstance(sets.region, UnitBall):
            return PriceErrors(scale * directions, sets.region)
        centre = _weights(sets, directions).unsqueeze(-2) @ directions
        return PriceErrors(centre + scale * (directions - centre), sets.region)

    def calibrate(self, days: Days, errors: Tensor, coverage: float) -> Tensor:
        """Set and return the scale that gives `coverage`, from held-out days and their errors."""
        self.scale = conformal_scale(scores(self.base(days), errors), coverage)
        return self.scale


def scores(sets: PriceErrors, errors: Tensor) -> Tensor:
    """(n,) least scales at which `sets` hold `errors` (n, T); infinite where none does.

    Differentiable in both. Scenario and KL sets need a conic solve a day, on the CPU.
    """
    if errors.ndim != 2 or not errors.isfinite().all():
        raise InputError("errors must be (days, steps) finite differences of realised and forecast")
    errors, region = errors.double(), sets.region
    if isinstance(region, Simplex | KLBall):
        return _hull_scores(sets, errors)
    if not isinstance(region, UnitBall | Box):
        raise InputError(
            f"a price set over a {type(region).__name__} region cannot be sized; "
            "use a box, ball, ellipsoid, scenario or KL set"
        )
    weights, outside = errors, torch.zeros_like(errors[:, 0], dtype=torch.bool)
    if sets.directions is not None:
        directions = sets.directions.double()
        weights = (errors.unsqueeze(1) @ torch.linalg.pinv(directions)).squeeze(1)
        residual = (weights.unsqueeze(1) @ directions).squeeze(1) - errors
        outside = residual.norm(dim=-1) > _SPAN_TOLERANCE * errors.norm(dim=-1)
    if isinstance(region, Box):
        flat = region.radius == 0
        outside = outside | (flat & (weights != 0)).any(-1)
        size = (weights.abs() / region.radius.masked_fill(flat, 1)).amax(-1)
    else:
        size = weights.norm(dim=-1)
    return size.masked_fill(outside, math.inf)


def conformal_scale(scores: Tensor, coverage: float) -> Tensor:
    """The `⌈(n + 1)·coverage⌉`-th smallest of `scores` (n,), with its gradient."""
    if not 0 < coverage < 1:
        raise InputError(f"coverage is {coverage!r}; give a share between 0 and 1, such as 0.9")
    rank = max(math.ceil((len(scores) + 1) * coverage - 1e-9), 1)
    if rank > len(scores):
        raise InputError(
            f"a coverage of {coverage:g} needs {math.ceil(coverage / (1 - coverage) - 1e-9)} "
            f"held-out days and there are {len(scores)}; give more days or a lower coverage"
        )
    scale = scores.kthvalue(rank).values
    if scale.isinf():
        raise InputError(
            f"no size of this price set holds the errors of {int(scores.isinf().sum())} of "
            f"{len(scores)} days, so it cannot reach a coverage of {coverage:g}; use a set that "
            "reaches in every direction (a box, a ball, a full-rank ellipsoid) or more scenarios"
        )
    return scale


def coverage_seen(scores: Tensor, scale: Tensor | float = 1.0) -> float:
    """The share of days whose error lay in the set at `scale`: one number, or one a day."""
    return float((scores <= scale).double().mean())


def adaptive_scales(
    past_scores: Tensor, new_scores: Tensor, coverage: float, rate: float = 0.2
) -> Tensor:
    """(m,) a scale for each new day that follows drift, from the days before it alone.

    It starts at the split-conformal scale of `past_scores`. Its logarithm rises by
    `rate·coverage` after a miss and falls by `rate·(1 − coverage)` after a hit, so that over `m`
    days of any kind the share missed is `1 − coverage + log(next scale / first)/(rate·m)`.
    """
    if not 0 < rate < math.inf:
        raise InputError(f"rate is {rate!r}; give a positive step, such as 0.2")
    scale = float(conformal_scale(past_scores.detach(), coverage))
    # A scale of zero could never grow.
    scale = scale or 1.0
    scales = []
    for score in new_scores.tolist():
        scales.append(scale)
        scale *= math.exp(rate * ((score > scale) - (1 - coverage)))
    return new_scores.new_tensor(scales)


def _weights(sets: PriceErrors, directions: Tensor) -> Tensor:
    """(…, K) weights of the scenarios at the centre of the set."""
    if isinstance(sets.region, KLBall):
        return sets.region.weights.to(directions.dtype)
    return torch.full_like(directions[..., 0], 1 / directions.shape[-2])


def _hull_scores(sets: PriceErrors, errors: Tensor) -> Tensor:
    assert sets.directions is not None
    days = len(errors)
    directions = sets.directions.double().expand(days, -1, -1)
    weights = _weights(sets, directions).expand(days, -1)
    gamma = sets.region.gamma.expand(days) if isinstance(sets.region, KLBall) else [None] * days
    centre = weights.unsqueeze(1) @ directions
    by_day = zip(directions - centre, errors - centre.squeeze(1), weights, gamma, strict=True)
    return torch.stack([_hull_score(*day) for day in by_day])


def _hull_score(spokes: Tensor, error: Tensor, weights: Tensor, gamma: Tensor | None) -> Tensor:
    """`min Σu` over `u ≥ 0` with `spokesᵀu = error` and, given `gamma`, `KL(u/Σu‖weights) ≤ γ`."""
    import cvxpy as cp

    def array(tensor: Tensor) -> np.ndarray:
        return tensor.detach().cpu().numpy()

    if not error.any():
        return error.sum()
    # Whitened, the equalities are independent and the same in any unit of price.
    _, sizes, axes = torch.linalg.svd(spokes.detach(), full_matrices=False)
    axes, sizes = axes[sizes > 1e-9 * sizes[0]], sizes[sizes > 1e-9 * sizes[0]]
    if (error - error @ axes.T @ axes).norm() > _SPAN_TOLERANCE * error.norm():
        return error.new_tensor(math.inf)
    spokes, error = spokes @ axes.T / sizes, error @ axes.T / sizes

    u = cp.Variable(len(spokes), nonneg=True)
    constraints = [array(spokes).T @ u == array(error)]
    if gamma is not None:
        divergence = cp.sum(cp.rel_entr(u, cp.sum(u) * array(weights)))
        constraints.append(divergence <= array(gamma) * cp.sum(u))
    problem = cp.Problem(cp.Minimize(cp.sum(u)), constraints)
    problem.solve(solver=cp.CLARABEL)
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return error.new_tensor(math.inf)
    if u.value is None:
        raise SolveError(f"the score of a price error could not be computed: {problem.status}")

    # The gradient of an optimal value is that of the Lagrangian at the solution.
    best = error.new_tensor(u.value).clamp(min=0)
    lagrangian = error.new_tensor(constraints[0].dual_value) @ (best @ spokes - error)
    if gamma is not None:
        slack = -torch.xlogy(best, weights).sum() - gamma * best.sum()
        lagrangian = lagrangian + float(constraints[1].dual_value) * slack
    return best.sum() + (lagrangian - lagrangian.detach())
