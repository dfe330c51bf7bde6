"""What a layer returns."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from torch import Tensor

from evlayers.days import Days


class Status(StrEnum):
    """How a day's solve ended."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NOT_CONVERGED = "not_converged"


@dataclass(frozen=True, eq=False)
class Costs:
    """What a site pays besides its energy bill.

    Attributes:
        quadratic_cost: money per kW² in each step: a number, (T,) or (B, T).
        demand_charge: money per kW of a day's peak.
        shortfall_price: money per kWh not delivered; None where no shortfall is allowed.
        production_cost: a further convex cost, from a load (B, T) in kW to money (B,).
    """

    quadratic_cost: Tensor | float = 0.0
    demand_charge: float = 0.0
    shortfall_price: float | None = None
    production_cost: Callable[[Tensor], Tensor] | None = None

    def of_load(self, load: Tensor, peak_so_far: Tensor | None = None) -> Tensor:
        """(B, K) production cost and demand charge of `K` loads a day, (B, K, T) in kW."""
        rate = self.quadratic_cost
        if isinstance(rate, Tensor) and rate.ndim == 2:
            rate = rate[:, None]
        peak = load.amax(-1)
        if peak_so_far is not None:
            peak = peak.maximum(peak_so_far[:, None])
        total = (rate * load.square()).sum(-1) + self.demand_charge * peak
        if self.production_cost is None:
            return total
        return total + self.production_cost(load.flatten(0, 1)).reshape(total.shape)


class Rule(Protocol):
    """A recourse plan: power that depends on what turns up."""

    def apply(self, actual: Days) -> Tensor:
        """(B, N, T) kW offered on the days that happened."""
        ...


@dataclass(frozen=True, eq=False)
class Plan:
    """The power offered on a batch of days.

    A day that was not solved has zero power, zero objective, its whole need as shortfall, and
    passes no gradient.

    Attributes:
        power: (B, N, T) kW offered to each vehicle.
        load: (B, T) kW offered by the site, base load included.
        shortfall: (B, N) kWh that the plan cannot promise.
        objective: (B,) money; the whole minimised expression.
        solved: (B,) bool.
        status: how each day's solve ended.
        reasons: for each day, why it was not solved; empty where it was.
        backend: "native" or "cvxpy", whichever ran.
        costs: what `replay` charges.
        iterations: (B,) interior-point iterations on the native backend.
        rule: with recourse, how power follows what turns up.
        constrained: whether it keeps constraints of the user's own, which sharing could break.
    """

    power: Tensor
    load: Tensor
    shortfall: Tensor
    objective: Tensor
    solved: Tensor
    status: tuple[Status, ...]
    reasons: tuple[str, ...]
    backend: str
    costs: Costs
    iterations: Tensor | None = None
    rule: Rule | None = None
    constrained: bool = False
