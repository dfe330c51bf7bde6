"""The regions from which an adversary picks weights `u`, of length `K`.

Tensors have leading axes that broadcast to (B,) for prices and to (B, N) for stays.
"""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Region:
    """A closed, bounded, convex set of weights."""


@dataclass(frozen=True, eq=False)
class Simplex(Region):
    """`u ≥ 0`, `Σu = 1`: the worst of `K` scenarios."""


@dataclass(frozen=True, eq=False)
class KLBall(Region):
    """Distributions with `KL(u‖weights) ≤ gamma`; `weights` is (..., K) and `gamma` (...)."""

    weights: Tensor
    gamma: Tensor


@dataclass(frozen=True, eq=False)
class Mixture(Region):
    """The one distribution `weights` (..., K). Each scenario has a shortfall of its own."""

    weights: Tensor


@dataclass(frozen=True, eq=False)
class UnitBall(Region):
    """`‖u‖₂ ≤ 1`."""


@dataclass(frozen=True, eq=False)
class Box(Region):
    """`|u_k| ≤ radius_k`; `radius` is (..., K)."""

    radius: Tensor
