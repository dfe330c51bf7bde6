"""The worst expectation over a Kullback-Leibler ball, for fixed outcomes."""

import torch
from torch import Tensor

_BISECTIONS = 64
_LOG_TILT = 40.0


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


def _tilt(exponents: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """`p ∝ q·exp(exponents)` and `KL(p‖q)`, for exponents of 0 or less."""
    tilted = weights * exponents.exp()
    total = tilted.sum(-1, keepdim=True)
    # Near γ = 0 the divergence is a small difference, and log(total) would lose it.
    excess = (weights * exponents.expm1()).sum(-1, keepdim=True)
    log_total = torch.where(total > 0.5, excess.log1p(), total.log())
    tilted = tilted / total
    return tilted, (tilted * exponents).sum(-1, keepdim=True) - log_total
