"""From the charging problem to a scaled `Program`, in differentiable operations."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from evlayers.backends.native.program import Cone, Program, Relief, Term
from evlayers.backends.native.settings import MAX_GAMMA, MIN_GAMMA, MIN_WEIGHT
from evlayers.backends.problem import Problem
from evlayers.sets.regions import Box, KLBall, Mixture, Region, Simplex, UnitBall

_CONES = {Simplex: Cone.ORTHANT, KLBall: Cone.ENTROPY, UnitBall: Cone.LORENTZ}


@dataclass(frozen=True, eq=False)
class Formulation:
    """A program, and what turns its solution back into the problem's.

    Attributes:
        power_unit: (B,) kW.
        money_unit: (B,) money.
        fixed_cost: (B,) money that no decision changes.
        stranded: (B, N) kWh needed by vehicles that can draw nothing, and so are left out.
        shortfall_weights: (B, N, K or 1) kWh of shortfall for each unit of the energy relief.
    """

    program: Program
    power_unit: Tensor
    money_unit: Tensor
    fixed_cost: Tensor
    stranded: Tensor
    shortfall_weights: Tensor


def unsupported(problem: Problem) -> str | None:
    """What in the problem the native backend cannot solve, if anything."""
    stays, errors, costs = problem.stays, problem.price_errors, problem.costs
    if costs.production_cost is not None:
        return "a production cost written in CVXPY"
    if problem.circuits is not None:
        return "circuits"
    if errors is not None:
        is_box = type(errors.region) is Box and errors.directions is None
        if not is_box and type(errors.region) not in _CONES:
            return f"a price set over a {type(errors.region).__name__} region"
    if stays.region is not None and type(stays.region) not in (*_CONES, Mixture):
        return f"a presence set over a {type(stays.region).__name__} region"
    if stays.bill == "fleet":
        quadratic = isinstance(costs.quadratic_cost, Tensor) or costs.quadratic_cost != 0
        if quadratic or costs.demand_charge != 0:
            return "fleet scenarios with a quadratic cost or a demand charge"
        if type(stays.region) not in (Simplex, KLBall) or stays.centre is not None:
            return "a fleet set that is not made of scenarios"
    return None


def formulate(problem: Problem) -> Formulation:
    """Scale each day by itself, and turn every set into terms."""
    stays, hours, costs = problem.stays, problem.step_hours, problem.costs
    allowed = problem.allowed
    if stays.region is None:
        # An equality with no need has no interior; leaving the vehicle out gives an exact zero.
        allowed = allowed & (problem.need > 0).unsqueeze(-1)
    open_steps = allowed.sum(-1)
    quadratic = _per_step(costs.quadratic_cost, problem.price)
    with torch.no_grad():
        level = torch.minimum(problem.need / (hours * open_steps.clamp(min=1)), problem.max_power)
        power = _positive_or_one((level * open_steps).sum(-1) / open_steps.sum(-1).clamp(min=1))
        money = power * _marginal_cost(problem, quadratic, power, open_steps)
    kw, per_kw = power[:, None, None], (power / money)[:, None, None]

    price = hours * per_kw * problem.price.unsqueeze(1)
    need = problem.need.unsqueeze(-1) / (hours * kw)
    energy, weights = _energy_term(problem, need, hours * per_kw)
    cost, bill, links = _bill(problem, price)
    site_terms, site_cost, fixed_cost = _site_terms(problem, kw, per_kw, links)
    if (refund := problem.refund()) is not None:
        # The surplus is delivered − need + shortfall; `_energy_term` has the last part.
        refund = hours * weights * refund * (open_steps > 0).unsqueeze(-1)
        cost = cost - per_kw * (refund.unsqueeze(-2) @ energy.rows).squeeze(-2)
        fixed_cost = fixed_cost + (kw * refund * energy.offset).sum((1, 2))
    base = problem.base_load
    extra = 0 if links is None else links.shape[-2]
    smoothing, weights_by_step = problem.smoothing * kw * per_kw, problem.smoothing_weights
    program = Program(
        cost=(cost + (site_cost + 2 * per_kw * (quadratic * base).unsqueeze(1))).expand_as(allowed),
        smoothing=smoothing if weights_by_step is None else smoothing * weights_by_step[:, None],
        upper=problem.max_power.unsqueeze(-1) / kw,
        allowed=allowed,
        level=level.unsqueeze(-1) / kw,
        curvature=pad(2 * kw * per_kw * quadratic.unsqueeze(1), (0, extra)),
        links=links,
        vehicle_terms=(energy,) if bill is None else (energy, bill),
        site_terms=site_terms,
    )
    weights = hours * kw * weights
    asked = energy.offset if isinstance(stays.region, Mixture) else need
    stranded = (weights * asked).sum(-1) * (open_steps == 0)
    fixed_cost = fixed_cost + ((hours * problem.price + quadratic * base) * base).sum(-1)
    fixed_cost = fixed_cost + (costs.shortfall_price or 0.0) * stranded.sum(-1)
    return Formulation(program, power, money, fixed_cost, stranded, weights)


def _per_step(value: Tensor | float, like: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(like.dtype).expand_as(like)
    return torch.full_like(like, value)


def _positive_or_one(value: Tensor) -> Tensor:
    return torch.where(value > 0, value, 1.0)


def _marginal_cost(problem: Problem, quadratic: Tensor, power: Tensor, steps: Tensor) -> Tensor:
    """(B,) roughly what one more kW costs for one step."""
    hours, errors, length = problem.step_hours, problem.price_errors, problem.price.shape[-1]
    load = power * steps.sum(-1) / length + problem.base_load.abs().mean(-1)
    total = hours * problem.price.abs().mean(-1) + 2 * quadratic.mean(-1) * load
    total = total + problem.costs.demand_charge / length + problem.smoothing * power
    if errors is not None and errors.directions is not None:
        total = total + hours * errors.directions.square().mean((-2, -1)).sqrt()
    elif errors is not None and isinstance(errors.region, Box):
        total = total + hours * errors.region.radius.mean(-1)
    elif errors is not None:
        total = total + hours / length**0.5
    return torch.where(total > 0, total, hours * (problem.costs.shortfall_price or 1.0))


def _term(region: Region, relief: Relief, rows: Tensor, offset: Tensor, price: Tensor) -> Term:
    """A term whose multiplier ranges over the cone on `region`."""
    owners, size = rows.shape[:2], rows.shape[:3]
    log_weights = gamma = None
    if isinstance(region, KLBall):
        weights = region.weights.clamp(min=MIN_WEIGHT)
        log_weights = (weights / weights.sum(-1, keepdim=True)).log().expand(size)
        gamma = region.gamma.clamp(MIN_GAMMA, MAX_GAMMA).unsqueeze(-1).expand(*owners, 1)
    cone = _CONES[type(region)]
    return Term(
        cone, relief, rows, offset.expand(size), price.expand(*owners, 1), log_weights, gamma
    )


def _members(centre: Tensor | None, directions: Tensor, region: Region) -> Tensor:
    """Rows `A` such that the set's members are `Aᵀu`, for `u` in the cone with `axisᵀu = 1`."""
    if not isinstance(region, UnitBall):
        return directions if centre is None else centre.unsqueeze(-2) + directions
    if centre is None:
        return pad(directions, (0, 0, 1, 0))
    return torch.cat([centre.unsqueeze(-2), directions], -2)


def _energy_term(problem: Problem, need: Tensor, per_kwh: Tensor) -> tuple[Term, Tensor]:
    """`delivered + shortfall ≥ need`, and the weight of each of its shortfalls."""
    stays, shortfall_price = problem.stays, problem.costs.shortfall_price
    relief = Relief.NONE if shortfall_price is None else Relief.SHARED
    # A free shortfall could be any size; the least price makes it no more than is lacking.
    price = 0 * per_kwh if shortfall_price is None else (shortfall_price * per_kwh).clamp(min=1e-7)
    price = price.expand_as(need)
    ones = torch.ones_like(need)
    if stays.directions is None or stays.region is None:
        assert stays.centre is not None
        return Term(Cone.FREE, relief, stays.centre.unsqueeze(-2), need, price), ones
    rows = _members(stays.centre, stays.directions, stays.region)
    if isinstance(stays.region, Mixture):
        weights = stays.region.weights.expand(rows.shape[:3])
        needs = need.expand_as(weights) if stays.need_factors is None else need * stays.need_factors
        if shortfall_price is None:
            return Term(Cone.ORTHANT, relief, rows, needs, price), weights
        if (refund := problem.refund()) is not None:
            price = (price - per_kwh * refund).clamp(min=1e-7)
        return Term(Cone.ORTHANT, Relief.EACH, rows, needs, price * weights), weights
    if isinstance(stays.region, UnitBall):
        need = pad(need, (0, rows.shape[-2] - 1))
    return _term(stays.region, relief, rows, need, price), ones


def _bill(problem: Problem, price: Tensor) -> tuple[Tensor, Term | None, Tensor | None]:
    """The bill as a linear cost, as each vehicle's worst case, or as sums over the fleet."""
    stays = problem.stays
    if stays.directions is None or stays.region is None or stays.bill == "centre":
        assert stays.centre is not None
        return price * stays.centre, None, None
    linear = torch.zeros_like(price) if stays.centre is None else price * stays.centre
    if isinstance(stays.region, Mixture):
        mean = (stays.region.weights.unsqueeze(-2) @ stays.directions).squeeze(-2)
        return linear + price * mean, None, None
    if stays.bill == "fleet":
        return linear, None, price.unsqueeze(-2) * stays.directions
    rows = _members(None, -price.unsqueeze(-2) * stays.directions, stays.region)
    return linear, _epigraph(stays.region, rows, price.new_zeros(())), None


def _epigraph(region: Region, rows: Tensor, offset: Tensor) -> Term:
    """The cost `max over u in region of uᵀ(offset − rows·x)`."""
    return _term(region, Relief.EPIGRAPH, rows, offset, rows.new_ones(()))


def _site_terms(
    problem: Problem, kw: Tensor, per_kw: Tensor, links: Tensor | None
) -> tuple[tuple[Term, ...], Tensor, Tensor]:
    """The terms on the fleet's total power, with the linear and fixed costs that they leave."""
    hours, errors, charge = problem.step_hours, problem.price_errors, problem.costs.demand_charge
    base = problem.base_load.unsqueeze(1) / kw
    ones, linear = torch.ones_like(base), torch.zeros_like(base)
    fixed = torch.zeros_like(problem.price[:, 0])
    steps, extra = base.shape[-1], 0 if links is None else links.shape[-2]
    terms = []
    if problem.site_limit is not None:
        # A step with no limit gets the row 0 ≥ −1.
        limited = problem.site_limit.isfinite().unsqueeze(1)
        room = torch.where(limited, problem.site_limit.unsqueeze(1), 0.0) / kw - base
        offset = -torch.where(limited, room, 1.0)
        terms.append(Term(Cone.ORTHANT, Relief.NONE, -ones * limited, offset, 0 * kw))
    if charge > 0:
        floor = problem.base_load.amax(-1)
        if problem.peak_so_far is not None:
            floor = torch.maximum(floor, problem.peak_so_far)
        offset = base - floor[:, None, None] / kw
        terms.append(Term(Cone.ORTHANT, Relief.SHARED, -ones, offset, charge * per_kw))
        fixed = fixed + charge * floor
    if errors is not None and isinstance(errors.region, Box):
        # |z| = z + 2·max(−z, 0), and the second part needs a negative base load.
        radius = errors.region.radius.expand_as(problem.price)
        linear = hours * per_kw * radius.unsqueeze(1)
        fixed = fixed + hours * (radius * problem.base_load).sum(-1)
        exports = base < 0
        offset = torch.where(exports, -base, -1.0)
        terms.append(Term(Cone.ORTHANT, Relief.EACH, ones * exports, offset, 2 * linear))
    elif errors is not None:
        paths = errors.directions
        if paths is None:
            paths = torch.eye(steps, dtype=kw.dtype, device=kw.device)
        members, scale = _members(None, paths, errors.region), -hours * per_kw
        if members.numel() == members.shape[-2] * steps:
            # One set for all days. As matrix products, the gradients need no copy for each day.
            members = members.reshape(-1, steps)
            rows = (scale[:, 0] @ members.reshape(1, -1)).view(len(kw), 1, -1, steps)
        else:
            rows = (scale * members).unsqueeze(1)
        offset = -scale * (base @ members.mT)
        rows = pad(rows, (0, extra)) if extra else rows
        terms.append(_epigraph(_for_one_owner(errors.region), rows, offset))
    if links is not None:
        assert problem.stays.region is not None
        rows = pad(-torch.eye(extra, dtype=kw.dtype, device=kw.device), (steps, 0))
        terms.append(_epigraph(problem.stays.region, rows.expand(len(kw), 1, -1, -1), 0 * kw))
    return tuple(terms), linear, fixed


def _for_one_owner(region: Region) -> Region:
    if isinstance(region, KLBall):
        return KLBall(region.weights.unsqueeze(-2), region.gamma.unsqueeze(-1))
    return region
