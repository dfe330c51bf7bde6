"""The form in which the interior-point method sees a batch of days.

    minimise    Σ_i (cost_iᵀy_i + ½·smoothing·‖y_i‖²) + ½·Σ curvature·x² + Σ_terms priceᵀrelief
    subject to  0 ≤ y_i ≤ upper_i,  y_i = 0 where not allowed
                x = Σ_i (y_i, links_i·y_i)                                   the coupling
                rows·(y_i or x) + relief − offset ∈ K*,  for every term

A term's multiplier lies in the cone `K`, and is the adversary's weights `u` up to scale. So a
region of weights is a cone here, and the solver knows nothing else of sets.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from enum import IntEnum
from typing import Any, TypeVar

from torch import Tensor

Tree = TypeVar("Tree")


class Cone(IntEnum):
    """Where a term's multiplier `u` lies."""

    FREE = 0  # an equality
    ORTHANT = 1  # u ≥ 0
    ENTROPY = 2  # u ≥ 0 and KL(u/Σu ‖ weights) ≤ gamma
    LORENTZ = 3  # u₀ ≥ ‖u₁‖


class Relief(IntEnum):
    """The variable with which a term can be met at a price."""

    NONE = 0
    SHARED = 1  # one, non-negative, along the cone's axis: a shortfall or a peak
    EPIGRAPH = 2  # the same without a sign: a worst-case cost
    EACH = 3  # one a row, non-negative


@dataclass(frozen=True, eq=False)
class Term:
    """`K` rows for each of `M` owners: the `N` vehicles, or the one site.

    Attributes:
        rows: (B, M, K, width), or (B, 1, T) for a diagonal on the site's load.
        offset: (B, M, K).
        price: (B, M, 1) of the relief; (B, M, K) where each row has its own.
        log_weights: (B, M, K), for the entropy cone.
        gamma: (B, M, 1), for the entropy cone.
    """

    cone: Cone
    relief: Relief
    rows: Tensor
    offset: Tensor
    price: Tensor
    log_weights: Tensor | None = None
    gamma: Tensor | None = None

    @property
    def diagonal(self) -> bool:
        return self.rows.ndim == 3


@dataclass(frozen=True, eq=False)
class Program:
    """A batch of programs, scaled so that power and its marginal cost are near 1.

    Attributes:
        cost: (B, N, T).
        smoothing: (B, 1, 1 or T).
        upper: (B, N, 1), possibly infinite.
        allowed: (B, N, T) bool.
        level: (B, N, 1) a typical power, to start from.
        curvature: (B, 1, T + L).
        links: (B, N, L, T) further sums over the fleet, or None.
        vehicle_terms: one or two, of width `T`. The first is the energy constraint.
        site_terms: of width `T + L`.
    """

    cost: Tensor
    smoothing: Tensor
    upper: Tensor
    allowed: Tensor
    level: Tensor
    curvature: Tensor
    links: Tensor | None
    vehicle_terms: tuple[Term, ...]
    site_terms: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.vehicle_terms + self.site_terms


@dataclass(frozen=True, eq=False)
class TermPoint:
    """A term's variables, in complementary pairs. Those that it does not use stay constant."""

    slack: Tensor  # (B, M, K)
    dual: Tensor
    relief: Tensor  # shaped as the term's price
    relief_dual: Tensor
    margin: Tensor  # (B, M, 1) the slack of the KL constraint
    temperature: Tensor  # its multiplier, the λ of the KL ball


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate, or a direction from one."""

    power: Tensor  # (B, N, T)
    floor_dual: Tensor
    headroom: Tensor  # upper − power, kept apart because the difference would cancel
    ceiling_dual: Tensor
    site: Tensor  # (B, 1, T + L)
    site_dual: Tensor
    terms: tuple[TermPoint, ...]

    def moved(self, length: Tensor, step: "Point") -> "Point":
        """This point plus `length` (B, 1, 1) times `step`."""
        return map_tensors(lambda value, change: value.addcmul(length, change), self, step)


@dataclass(frozen=True, eq=False)
class Result:
    """The last iterate of each day, with its objective, error and iterations, each (B,)."""

    point: Point
    objective: Tensor
    error: Tensor
    iterations: Tensor


def map_tensors(change: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """Apply `change` to the tensors at the same place in nested dataclasses and tuples."""
    node: Any = tree
    if isinstance(node, Tensor):
        return change(node, *others)
    if isinstance(node, tuple):
        node = tuple(map_tensors(change, *parts) for parts in zip(node, *others, strict=True))
    elif is_dataclass(node) and not isinstance(node, type):
        names = [field.name for field in fields(node)]
        parts = {name: [getattr(item, name) for item in (node, *others)] for name in names}
        node = replace(node, **{name: map_tensors(change, *parts[name]) for name in names})
    return node


def tensors(tree: Any) -> list[Tensor]:
    """The tensors of nested dataclasses and tuples, in the order that `map_tensors` visits."""
    found: list[Tensor] = []
    map_tensors(found.append, tree)
    return found


def take(tree: Tree, days: Tensor) -> Tree:
    """Some days of a batch."""
    return map_tensors(lambda value: value.index_select(0, days), tree)


def put(whole: Tree, days: Tensor, part: Tree) -> Tree:
    """A batch with some days replaced."""
    return map_tensors(lambda old, new: old.index_copy(0, days, new), whole, part)
