"""The form in which the interior-point method sees a batch of days.

    minimise    Σ_i (cost_iᵀy_i + ½·smoothing·‖y_i‖²) + ½·Σ curvature·x² + Σ_terms priceᵀrelief
    subject to  0 ≤ y_i ≤ upper_i,  y_i = 0 where not allowed
                x = Σ_i (y_i, links_i·y_i, y_i in its group)                 the coupling
                rows·(y_i or x) + relief − offset ∈ K*,  for every term

A battery is three more `y`: its flows `u` in and `v` out, and its level `s`, which is not smoothed.
It adds `u − v` to the load, and has the equations `gains·(u_t, v_t) − (s_t − s_t−1) = offset_t`.

A term's multiplier lies in the cone `K`, and is the adversary's weights `u` up to scale. So a
region of weights is a cone here, and the solver knows nothing else of sets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

from torch import Tensor

Tree = TypeVar("Tree")

BATTERY_PARTS = 3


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
    """`K` rows for each of `M` owners: the vehicles, the one site, or each circuit's steps.

    The rows of an epigraph are in money, and all others in kW.

    Attributes:
        rows: (B, M, K, width); (B, 1, T) for a diagonal on the site's load; or, `by_step`,
            (B, circuits, K, G) on the groups' loads in every step.
        offset: (B, M, K). Minus infinity switches a diagonal's row or a circuit's step off.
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
    by_step: bool = False

    @property
    def diagonal(self) -> bool:
        return self.rows.ndim == 3

    @property
    def bounded(self) -> bool:
        """Whether it has a relief that must not be negative."""
        return self.relief in (Relief.SHARED, Relief.EACH)


@dataclass(frozen=True, eq=False)
class Program:
    """A batch of programs, in kW and money. Tensors need only broadcast to their shapes.

    Attributes:
        cost: (B, N, T).
        smoothing: (B, 1, T).
        upper: (B, N, 1), possibly infinite.
        allowed: (B, N, T) bool, in its full shape.
        tariff: (B, 1, T) about what a kW costs. It sets the solver's units, and nothing else.
        curvature: (B, 1, T), on the site's load.
        links: (B, N, L, T) further sums over the fleet, in money, or None.
        groups: (B, N) the group in whose load each vehicle counts, −1 for none; or None.
        vehicle_terms: of width `T`. The first is the energy constraint.
        site_terms: diagonals, then terms of width `T + L`, then the one `by_step`.
        balance: a battery's equations, with its gains (B, 1, 2, T) as rows; or None. With it,
            `cost`, `upper` and `allowed` have its parts after the `N` vehicles.
    """

    cost: Tensor
    smoothing: Tensor
    upper: Tensor
    allowed: Tensor
    tariff: Tensor
    curvature: Tensor
    links: Tensor | None
    groups: Tensor | None
    vehicle_terms: tuple[Term, ...]
    site_terms: tuple[Term, ...]
    balance: Term | None = None

    @property
    def fleet(self) -> int:
        return self.allowed.shape[1] - (0 if self.balance is None else BATTERY_PARTS)

    @property
    def terms(self) -> tuple[Term, ...]:
        terms = self.vehicle_terms + self.site_terms
        return terms if self.balance is None else (*terms, self.balance)

    @property
    def link_count(self) -> int:
        return 0 if self.links is None else self.links.shape[-2]

    @property
    def group_count(self) -> int:
        return 0 if self.groups is None else self.site_terms[-1].rows.shape[-1]

    @property
    def sum_count(self) -> int:
        """The length of `x`: the load, the links, and each group's load."""
        return self.allowed.shape[-1] * (1 + self.group_count) + self.link_count

    def sizes(self) -> list[tuple[int, int, int]]:
        """For each term: its owners, and the rows and the reliefs of each."""
        fleet, steps = self.fleet, self.allowed.shape[-1]
        found = []
        for index, term in enumerate(self.terms):
            shape = term.rows.shape
            owners = fleet if index < len(self.vehicle_terms) else 1
            rows = steps if len(shape) == 3 or term is self.balance else shape[-2]
            owners = shape[1] * steps if term.by_step else owners
            found.append((owners, rows, rows if term.relief == Relief.EACH else 1))
        return found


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
    site: Tensor  # (B, 1, sums)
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
    elif hasattr(node, "__dataclass_fields__"):
        parts = zip(*[vars(item).values() for item in (node, *others)], strict=True)
        node = type(node)(*[map_tensors(change, *part) for part in parts])
    return node


def take(tree: Tree, days: Tensor) -> Tree:
    """Some days of a batch."""
    return map_tensors(lambda value: value.index_select(0, days), tree)


def put(whole: Tree, days: Tensor, part: Tree) -> Tree:
    """A batch with some days replaced."""
    return map_tensors(lambda old, new: old.index_copy(0, days, new), whole, part)
