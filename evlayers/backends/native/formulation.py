"""From the charging problem to a `Program`, in differentiable operations.

A small day takes less time to solve than a few dozen operators take, so each one here counts.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from evlayers._utils.devices import is_at_hand
from evlayers.backends.native.program import Cone, Program, Relief, Term
from evlayers.backends.native.settings import MAX_GAMMA, MIN_GAMMA, MIN_WEIGHT
from evlayers.backends.native.storage import most_given, with_storage
from evlayers.backends.native.wiring import circuit_term
from evlayers.backends.problem import Problem
from evlayers.sets.regions import Box, KLBall, Mixture, Region, Simplex, UnitBall

_CONES = {Simplex: Cone.ORTHANT, KLBall: Cone.ENTROPY, UnitBall: Cone.LORENTZ}


@dataclass(frozen=True, eq=False)
class Formulation:
    """A program, and what turns its solution back into the problem's.

    Attributes:
        fixed_costs: each (B,), money that no decision changes.
        refunded: (B, N) the part of that which is in proportion to each need, or None.
        shortfall_weights: (B, N, K) on the energy term's reliefs, where there are several.
        circuit_unit: (B, M, 1) what a kW of the circuits' term is in each limit's own unit.
    """

    program: Program
    fixed_costs: list[Tensor]
    refunded: Tensor | None
    shortfall_weights: Tensor | None
    circuit_unit: Tensor | None


def unsupported(problem: Problem) -> str | None:
    """What in the problem the native backend cannot solve, if anything."""
    stays, errors, costs = problem.stays, problem.price_errors, problem.costs
    if costs.production_cost is not None:
        return "a production cost written in CVXPY"
    if errors is not None:
        is_box = type(errors.region) is Box and errors.directions is None
        if not is_box and type(errors.region) not in _CONES:
            return f"a price set over a {type(errors.region).__name__} region"
    if stays.region is not None and type(stays.region) not in (*_CONES, Mixture):
        return f"a presence set over a {type(stays.region).__name__} region"
    if stays.ambiguity is not None and type(stays.ambiguity) not in (Simplex, KLBall):
        return f"a worst mean over a {type(stays.ambiguity).__name__} region"
    if stays.bill == "fleet":
        quadratic = isinstance(costs.quadratic_cost, Tensor) or costs.quadratic_cost != 0
        if quadratic or costs.demand_charge != 0:
            return "fleet scenarios with a quadratic cost or a demand charge"
        if type(stays.region) not in (Simplex, KLBall) or stays.centre is not None:
            return "a fleet set that is not made of scenarios"
    return None


def formulate(problem: Problem) -> Formulation:
    """Turn every set and limit into terms. Energy is counted in kW for a step."""
    stays, hours, base = problem.stays, problem.step_hours, problem.base_load.unsqueeze(1)
    allowed, need = problem.allowed, problem.need.unsqueeze(-1) / hours
    if stays.region is None:
        # An equality with no need has no interior; leaving the vehicle out gives an exact zero.
        allowed = allowed & (need > 0)
    price = hours * problem.price.unsqueeze(1)
    refund = problem.refund()
    energy, weights = _energy_term(problem, need, refund)
    by_vehicle = refund is not None and weights is None
    mean = repaid = None
    if refund is not None and weights is not None:
        # One product, since two of a single row each take four times as long.
        refund = hours * refund * weights
        both = torch.stack([weights.expand_as(refund), refund], -2)
        mean, repaid = (both @ energy.rows).unbind(-2)
    cost, bill, links = _bill(problem, hours * problem.bill_price() if by_vehicle else price, mean)
    loaded = not is_at_hand(base) or bool(base.any())
    billed = [(price * base).sum((1, 2))] if loaded else []
    site_terms, by_load, fixed = _site_terms(problem, base, loaded, links)
    fixed += billed
    refunded = None
    if refund is not None:
        # The surplus is delivered − need + shortfall; `_energy_term` has the last part.
        refunded = (hours * refund * need if by_vehicle else refund * energy.offset).sum(-1)
        cost = cost if repaid is None else cost - repaid
        fixed.append(refunded.sum(-1))
    quadratic, curvature = problem.costs.quadratic_cost, _number(0.0, base)
    if isinstance(quadratic, Tensor) or quadratic != 0:
        curvature = 2 * torch.as_tensor(quadratic, dtype=base.dtype, device=base.device)
        curvature = curvature.unsqueeze(1) if curvature.ndim == 2 else curvature
        slope = curvature * base
        by_load = slope if by_load is None else by_load + slope
        fixed.append(0.5 * (slope * base).sum((1, 2)))
    groups = circuit_unit = None
    if problem.circuits is not None:
        groups, wiring, circuit_unit = circuit_term(problem.circuits)
        site_terms = (*site_terms, wiring)
    smoothing, by_step = _number(problem.smoothing, base), problem.smoothing_weights
    program = Program(
        cost=cost if by_load is None else cost + by_load,
        smoothing=smoothing if by_step is None else smoothing * by_step.unsqueeze(1),
        upper=problem.max_power.unsqueeze(-1),
        allowed=allowed,
        tariff=(price if by_load is None else price.abs() + by_load.abs()).detach(),
        curvature=curvature,
        links=links,
        groups=groups,
        vehicle_terms=(energy,) if bill is None else (energy, bill),
        site_terms=site_terms,
    )
    if problem.storage is not None:
        program = with_storage(program, problem.storage, hours, by_load)
    return Formulation(program, fixed, refunded, weights, circuit_unit)


def _number(value: float, like: Tensor) -> Tensor:
    """(1, 1, 1), on the device of `like`."""
    if like.is_cpu and type(like) is Tensor:
        return _on_the_cpu(value)
    return like.new_full((1, 1, 1), value)


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _on_the_cpu(value: float) -> Tensor:
    return torch.full((1, 1, 1), value, dtype=torch.float64, device="cpu")


def _term(region: Region, relief: Relief, rows: Tensor, offset: Tensor, price: Tensor) -> Term:
    """A term whose multiplier ranges over the cone on `region`."""
    log_weights = gamma = None
    if isinstance(region, KLBall):
        weights = region.weights / region.weights.sum(-1, keepdim=True)
        log_weights = weights.clamp(min=MIN_WEIGHT).log()
        gamma = region.gamma.clamp(MIN_GAMMA, MAX_GAMMA).unsqueeze(-1)
    return Term(_CONES[type(region)], relief, rows, offset, price, log_weights, gamma)


def _members(centre: Tensor | None, directions: Tensor, region: Region) -> Tensor:
    """Rows `A` such that the set's members are `Aᵀu`, for `u` in the cone with `axisᵀu = 1`."""
    if not isinstance(region, UnitBall):
        return directions if centre is None else centre.unsqueeze(-2) + directions
    if centre is None:
        return pad(directions, (0, 0, 1, 0))
    return torch.cat([centre.unsqueeze(-2), directions], -2)


def _energy_term(
    problem: Problem, need: Tensor, refund: Tensor | None
) -> tuple[Term, Tensor | None]:
    """`delivered + shortfall ≥ need`, and the weights of its shortfalls if it has several."""
    stays, shortfall_price = problem.stays, problem.costs.shortfall_price
    relief = Relief.NONE if shortfall_price is None else Relief.SHARED
    if isinstance(shortfall_price, Tensor):
        price = problem.step_hours * shortfall_price.unsqueeze(-1)
    else:
        price = _number(problem.step_hours * (shortfall_price or 0.0), need)
    if refund is not None and shortfall_price is not None:
        price = torch.add(price, refund, alpha=-problem.step_hours)
    if stays.directions is None or stays.region is None:
        assert stays.centre is not None
        return Term(Cone.FREE, relief, stays.centre.unsqueeze(-2), need, price), None
    rows = _members(stays.centre, stays.directions, stays.region)
    if isinstance(stays.region, Mixture):
        weights = stays.region.weights
        needs = need if stays.need_factors is None else need * stays.need_factors
        if shortfall_price is None:
            return Term(Cone.ORTHANT, relief, rows, needs, price), weights
        return Term(Cone.ORTHANT, Relief.EACH, rows, needs, price * weights), weights
    if isinstance(stays.region, UnitBall):
        need = pad(need, (0, rows.shape[-2] - 1))
    return _term(stays.region, relief, rows, need, price), None


def _bill(
    problem: Problem, price: Tensor, mean: Tensor | None
) -> tuple[Tensor, Term | None, Tensor | None]:
    """The bill as a linear cost, as each vehicle's worst case, or as sums over the fleet.

    `mean` (B, N, T) is a mixture's presence, where that is at hand.
    """
    stays, losses = problem.stays, problem.losses
    if losses is not None:
        return _number(0.0, price), _epigraph(losses.region, -losses.rows, losses.offset), None
    if stays.directions is None or stays.region is None or stays.bill == "centre":
        assert stays.centre is not None
        return price * stays.centre, None, None
    if mean is not None:
        return price * mean, None, None
    if isinstance(stays.region, Mixture):
        mean = (stays.region.weights.unsqueeze(-2) @ stays.directions).squeeze(-2)
        return price * (mean if stays.centre is None else stays.centre + mean), None, None
    linear = _number(0.0, price) if stays.centre is None else price * stays.centre
    if stays.bill == "fleet":
        return linear, None, price.unsqueeze(-2) * stays.directions
    rows = _members(None, -price.unsqueeze(-2) * stays.directions, stays.region)
    return linear, _epigraph(stays.region, rows, _number(0.0, price)), None


def _epigraph(region: Region, rows: Tensor, offset: Tensor) -> Term:
    """The cost `max over u in region of uᵀ(offset − rows·x)`."""
    return _term(region, Relief.EPIGRAPH, rows, offset, _number(1.0, offset))


def _site_terms(
    problem: Problem, base: Tensor, loaded: bool, links: Tensor | None
) -> tuple[tuple[Term, ...], Tensor | None, list[Tensor]]:
    """The terms on the fleet's total power, with the linear and fixed costs that they leave."""
    hours, errors, charge = problem.step_hours, problem.price_errors, problem.costs.demand_charge
    steps, extra = base.shape[-1], 0 if links is None else links.shape[-2]
    terms, linear, below = [], None, _number(-1.0, base)
    fixed: list[Tensor] = []
    lowest = base if problem.storage is None else base - most_given(problem.storage, steps)
    if problem.site_limit is not None:
        offset = base - problem.site_limit.unsqueeze(1)
        terms.append(Term(Cone.ORTHANT, Relief.NONE, below, offset, _number(0.0, base)))
    if charge > 0:
        allowance, factor = problem.peak_allowance, problem.demand_factor
        counted = base[:, 0] if allowance is None else base[:, 0] - allowance
        floor = (counted if lowest is base else counted + (lowest - base)[:, 0]).amax(-1)
        if problem.peak_so_far is not None:
            floor = torch.maximum(floor, problem.peak_so_far)
        offset = (counted - floor[:, None]).unsqueeze(1)
        rate = _number(charge, base) if factor is None else charge * factor[:, None, None]
        terms.append(Term(Cone.ORTHANT, Relief.SHARED, below, offset, rate))
        fixed.append(rate[:, 0, 0] * floor)
    for kink in problem.kinks:
        more = (0, steps - kink.rate.shape[-1])
        level, rate = (pad(each, more).unsqueeze(1) for each in (kink.level, kink.rate))
        offset = (base - level).where(rate > 0, -math.inf)
        terms.append(Term(Cone.ORTHANT, Relief.EACH, below, offset, rate.where(rate > 0, 1.0)))
    if errors is not None and isinstance(errors.region, Box):
        # |z| = z + 2·max(−z, 0), and the second part needs a load that can be negative.
        linear = hours * errors.region.radius.expand_as(problem.price).unsqueeze(1)
        fixed.append((linear * base).sum((1, 2)))
        offset = torch.where(lowest < 0, -base, -math.inf)
        terms.append(Term(Cone.ORTHANT, Relief.EACH, _number(1.0, base), offset, 2 * linear))
    elif errors is not None and errors.diagonal is not None and type(errors.region) is UnitBall:
        # What the general case gives, without its passes over a matrix for each day.
        spread = hours * errors.diagonal.unsqueeze(1)
        rows = spread.new_zeros(len(spread), 1, (1 + steps) * (steps + extra))
        places = steps + extra + (steps + extra + 1) * torch.arange(steps, device=base.device)
        rows = rows.index_copy_(-1, places, -spread).unflatten(-1, (1 + steps, -1))
        terms.append(_epigraph(errors.region, rows, pad(spread * base, (1, 0))))
    elif errors is not None:
        paths = errors.directions
        if paths is None:
            paths = torch.eye(steps, dtype=base.dtype, device=base.device)
        members = _members(None, -hours * paths, errors.region)
        rows = members.reshape(-1, 1, *members.shape[-2:])
        offset = -(base @ members.mT) if loaded else _number(0.0, base)
        rows = pad(rows, (0, extra)) if extra else rows
        terms.append(_epigraph(_for_one_owner(errors.region), rows, offset))
    if links is not None:
        assert problem.stays.region is not None
        rows = pad(-torch.eye(extra, dtype=base.dtype, device=base.device), (steps, 0))
        terms.append(_epigraph(problem.stays.region, rows[None, None], _number(0.0, base)))
    return tuple(terms), linear, fixed


def _for_one_owner(region: Region) -> Region:
    if isinstance(region, KLBall):
        return KLBall(region.weights.unsqueeze(-2), region.gamma.unsqueeze(-1))
    return region
