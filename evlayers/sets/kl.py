"""The worst expectation over a Kullback-Leibler ball."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression

_BISECTIONS = 64
_NEWTON_STEPS = 2
_LOG_TILT = 40.0
# Below this radius the dual's λ is too large for a conic solver, and the expansion to second order
# is off by less than γ times the spread of the outcomes.
_SMALL_GAMMA = 1e-6


def worst_expectation(outcomes: Tensor, weights: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
    """`max pᵀw` over `KL(p‖q) ≤ γ`, and `p`, for `w`, `q` (..., K) and `γ` (...).

    The maximiser is `p ∝ q·exp(w/λ)`, and its divergence falls with `λ`, so `λ` is found by
    bisection. The value is the dual function at that `λ`, whose gradient is then the true one.
    The true slope in `γ` is infinite at `γ = 0`; it is given as 0 there.
    """
    outcomes, weights = torch.broadcast_tensors(outcomes, weights)
    gamma = gamma[..., None]
    counted = weights > 0
    with torch.no_grad():
        top = outcomes.where(counted, -torch.inf).amax(-1, keepdim=True)
        spread = (top - outcomes).where(counted, 0.0).amax(-1, keepdim=True)
        spread = spread.where(spread > 0, 1.0)
        gaps = ((outcomes - top) / spread).where(counted, 0.0)
        low = torch.full_like(top + gamma, -_LOG_TILT)
        high = -low
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            inside = _tilt(gaps * middle.exp(), weights)[1] <= gamma
            low, high = middle.where(inside, low), high.where(inside, middle)
        worst = _tilt(gaps * low.exp(), weights)[0].where(gamma > 0, weights)
        multiplier = spread / low.exp()
        saturated = low > _LOG_TILT - 1
    mean = (weights * outcomes).sum(-1, keepdim=True)
    value = (worst * outcomes).sum(-1, keepdim=True)
    # Zero in value: these terms carry the envelope theorem's gradients in γ and q.
    ratio = (worst / weights.detach().where(counted, 1.0)).where(counted, 0.0)
    slack = gamma + ((ratio - 1) * weights).sum(-1, keepdim=True)
    value = value + multiplier.where(~saturated, 0.0) * (slack - slack.detach())
    return value.where(gamma > 0, mean)[..., 0], worst


def tilted(weights: Tensor, outcomes: Tensor, gamma: Tensor) -> Tensor:
    """The `p` of `worst_expectation` by a few Newton steps, with gradients. Weights are above 0."""
    logits = weights.log()
    outcomes = outcomes - (weights * outcomes).sum(-1, keepdim=True)
    outcomes = outcomes * ((weights * outcomes.square()).sum(-1, keepdim=True) + 1e-12).rsqrt()
    slope = (2 * gamma + 1e-12).sqrt()  # exact to second order
    for _ in range(_NEWTON_STEPS):
        worst = (logits + slope * outcomes).log_softmax(-1)
        p = worst.exp()
        divergence = (p * (worst - logits)).sum(-1, keepdim=True).clamp(min=1e-12)
        mean, square = ((p * x).sum(-1, keepdim=True) for x in (outcomes, outcomes.square()))
        order = (slope.square() * (square - mean.square()) / divergence).clamp(min=1)
        slope = (slope * ((gamma + 1e-12) / divergence) ** (1 / order)).clamp(max=_LOG_TILT)
    return (logits + slope * outcomes).softmax(-1)


def _tilt(exponents: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """`p ∝ q·exp(exponents)` and `KL(p‖q)`, for exponents of 0 or less."""
    tilted = weights * exponents.exp()
    total = tilted.sum(-1, keepdim=True)
    # Near γ = 0 the divergence is a small difference, and log(total) would lose it.
    excess = (weights * exponents.expm1()).sum(-1, keepdim=True)
    log_total = torch.where(total > 0.5, excess.log1p(), total.log())
    tilted = tilted / total
    return tilted, (tilted * exponents).sum(-1, keepdim=True) - log_total


def coefficients(weights: Tensor, gamma: Tensor) -> dict[str, Tensor]:
    """What `counterpart` needs, in forms that are affine as CVXPY parameters."""
    gamma = gamma[..., None]
    variances = 2 * gamma * weights
    return {
        "gamma": gamma,
        "weights": weights,
        "log_weights": weights.where(weights > 0, 1.0).log(),
        "deviations": variances.where(variances > 0, 1.0).sqrt() * (variances > 0),
    }


def counterpart(
    outcomes: Expression, data: dict[str, Expression]
) -> tuple[Expression, list[Constraint]]:
    """A bound (M,) on each row's worst expectation, in the form that is accurate at its radius."""
    import cvxpy as cp

    gamma, weights = np.asarray(data["gamma"].value)[:, 0], np.asarray(data["weights"].value)
    whole = gamma >= np.where(weights > 0, -np.asarray(data["log_weights"].value), 0).max(1)
    small = ~whole & (gamma < _SMALL_GAMMA)
    bound = cp.Variable(len(gamma))
    constraints: list[Constraint] = []
    if whole.any():
        rows, columns = np.nonzero(whole[:, None] & (weights > 0))
        constraints.append(outcomes[rows, columns] <= bound[rows])
    if small.any():
        rows = np.flatnonzero(small)
        mean = cp.Variable((len(rows), 1))
        spread = cp.multiply(data["deviations"][rows], outcomes[rows] - mean)
        constraints += [
            mean[:, 0] == cp.sum(cp.multiply(data["weights"][rows], outcomes[rows]), axis=1),
            mean[:, 0] + (cp.norm(spread, 2, axis=1) if gamma[rows].any() else 0) <= bound[rows],
        ]
    if (~whole & ~small).any():
        # The dual: bound ≥ γλ + t, with Σ_k λ·exp((w_k − t)/λ + log q_k) ≤ λ.
        rows = np.flatnonzero(~whole & ~small)
        owners, columns = np.nonzero(weights[rows] > 0)
        multiplier, terms = cp.Variable(len(rows)), cp.Variable(len(owners))
        level = cp.Variable(len(rows))
        exponents = outcomes[rows[owners], columns] - level[owners]
        exponents += cp.multiply(data["log_weights"][rows[owners], columns], multiplier[owners])
        constraints += [
            cp.ExpCone(exponents, multiplier[owners], terms),
            (owners == np.arange(len(rows))[:, None]).astype(float) @ terms <= multiplier,
            cp.multiply(data["gamma"][rows, 0], multiplier) + level <= bound[rows],
        ]
    return bound, constraints
