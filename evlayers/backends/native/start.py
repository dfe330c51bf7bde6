"""The first iterate: every vehicle charges evenly, and every pair is about as far from zero.

The numbers here are in the program's scaled units. They were chosen for the fewest iterations
over generated days, and no solution depends on them.
"""

from dataclasses import replace

import torch
from torch import Tensor

from evlayers.backends.native.cones import axis, dot
from evlayers.backends.native.linearisation import barrier_weights
from evlayers.backends.native.maps import active_owners, couple, rows_of_terms, transpose_rows
from evlayers.backends.native.program import Cone, Point, Program, Relief, Term, TermPoint
from evlayers.backends.native.scaling import even_power

_WARM_BARRIER = 0.3
_WARM_SHARE = 0.8  # more than this starts too near the boundary to move away from it


def first_point(program: Program, barrier: float, warm_power: Tensor | None = None) -> Point:
    """A strictly interior point; `warm_power` (B, N, T) is a scaled plan to lean towards."""
    upper, count = program.upper[:, : program.fleet], len(program.vehicle_terms)
    capped = upper.isfinite() & (upper > 0)
    level = even_power(program).clamp(min=1)
    level = torch.where(capped, torch.minimum(level, 0.7 * upper), level)
    if warm_power is not None:
        warm_power = torch.minimum(warm_power.nan_to_num(0.0, 0.0).clamp(min=0), upper)
        level, barrier = torch.lerp(level, warm_power, _WARM_SHARE), _WARM_BARRIER
    if program.balance is not None:
        own, own_upper = _battery_level(program, program.balance)
        level = torch.cat([level, own.expand(-1, -1, level.shape[-1])], 1)
        upper, capped = torch.cat([upper, own_upper], 1), torch.cat([capped, own_upper > 0], 1)
    products = barrier * barrier_weights(program)
    power, headroom = level.where(program.allowed, 0.0), torch.where(capped, upper - level, 1.0)
    site = couple(program, power)
    terms = tuple(
        _first_term_point(term, value, barrier)
        for term, value in zip(program.terms, rows_of_terms(program, power, site), strict=True)
    )
    site_dual, owners = program.curvature * site, active_owners(program)[count:]
    for term, point, on in zip(program.site_terms, terms[count:], owners, strict=False):
        site_dual = site_dual - transpose_rows(term, point.dual * on, site.shape[-1])
    return Point(
        power=power,
        floor_dual=(products / level).where(program.allowed, 0.0),
        headroom=headroom.expand_as(power),
        ceiling_dual=(products * capped / headroom).where(program.allowed, 0.0),
        site=site,
        site_dual=site_dual,
        terms=terms,
    )


def _battery_level(program: Program, balance: Term) -> tuple[Tensor, Tensor]:
    """(B, 3, 1) small flows and about its stock; and their bounds."""
    upper = program.upper[:, program.fleet :]
    upper = upper.where(upper > 0, 1.0)  # a battery of no size has no open entries
    kw, full = upper[:, :1], upper[:, -1:]
    flow, margin = (0.05 * kw).clamp(min=1).minimum(0.5 * kw), torch.minimum(0.5 * full, 2 * kw)
    stock = -balance.offset.sum(-1, keepdim=True)
    return torch.cat([flow, flow, stock.maximum(margin).minimum(full - margin)], 1), upper


def _first_term_point(term: Term, rows: Tensor, barrier: float) -> TermPoint:
    value, unit = rows - term.offset, axis(term)
    zero, nothing, unpriced = (torch.zeros_like(x) for x in (value[..., :1], value, term.price))
    point = TermPoint(nothing, nothing, unpriced, unpriced, zero + 1, zero)
    if term.relief in (Relief.SHARED, Relief.EACH):
        price = term.price.clamp(min=0.1)
        relief = torch.maximum(barrier / price, 0.2 * _most(term.offset) * (not term.diagonal))
        point = replace(point, relief=relief, relief_dual=price)
    if term.cone == Cone.FREE:
        return point
    if term.diagonal and term.relief == Relief.SHARED:
        return _above_peak(point, value, barrier)
    if term.diagonal:
        slack = torch.maximum(value, 0.3 * _most(rows.abs())).clamp(min=1)
        return replace(point, slack=slack, dual=(barrier / slack).clamp(min=barrier / 3))

    if term.cone == Cone.LORENTZ:
        lack = value[..., 1:].norm(dim=-1, keepdim=True) - value[..., :1]
    else:
        lack = _most(-value)
    if term.by_step:
        slack = value + (lack + (-0.3 * term.offset[..., :1]).clamp(min=1)).clamp(min=0) * unit
        return replace(point, slack=slack, dual=unit * barrier * len(unit) / slack[..., :1])
    shares = _central_weights(term) if term.cone == Cone.ENTROPY else unit / unit.sum() + zero
    if term.relief == Relief.EPIGRAPH:
        lift = lack + barrier * unit.sum() + 0.5 * _most(value.abs())
        point = replace(point, relief=lift)
    else:
        lift = lack.clamp(min=0) + 0.5 * barrier * unit.sum()
    point = replace(point, slack=value + lift * unit, dual=shares)
    if term.gamma is None:
        return point
    margin = 0.75 * term.gamma
    return replace(point, margin=margin, temperature=dot(point.slack, shares) / unit.sum() / margin)


def _above_peak(point: TermPoint, value: Tensor, barrier: float) -> TermPoint:
    """A peak just above the load, with most of its price spread over the steps."""
    price = point.relief_dual
    relief = 1.1 * _most(-value).clamp(min=0) + barrier * value.shape[-1] / price
    slack = value + relief
    return replace(
        point,
        slack=slack,
        dual=0.7 * price / (slack * slack.reciprocal().sum(-1, keepdim=True)),
        relief=relief,
        relief_dual=torch.maximum(barrier / relief, 0.3 * price),
    )


def _central_weights(term: Term) -> Tensor:
    """As near to uniform as is sure to use at most a quarter of the KL radius."""
    assert term.gamma is not None and term.log_weights is not None
    weights, budget = term.log_weights.exp(), 0.25 * term.gamma
    uniform = torch.full_like(weights, 1 / weights.shape[-1])
    distance = dot(uniform, uniform.log() - term.log_weights)
    return torch.lerp(weights, uniform, budget / torch.maximum(distance, budget))


def _most(value: Tensor) -> Tensor:
    return value.amax(-1, keepdim=True)
