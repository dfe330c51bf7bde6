"""The first iterate: every vehicle charges evenly, and every pair is about as far from zero."""

from dataclasses import replace

import torch
from torch import Tensor

from evlayers.backends.native.cones import axis, dot
from evlayers.backends.native.operators import couple, rows_of_terms, transpose_rows
from evlayers.backends.native.program import Cone, Point, Program, Relief, Term, TermPoint

_WARM_SHARE = 0.8  # more than this starts too near the boundary to move away from it


def first_point(program: Program, warm_power: Tensor | None = None) -> Point:
    """A strictly interior point; `warm_power` (B, N, T) is a scaled plan to lean towards."""
    allowed, upper = program.allowed, program.upper
    capped = upper.isfinite()
    level = torch.minimum(program.level.clamp(min=0.3), 0.7 * upper)
    level = torch.where(level > 0, level, 1.0)
    barrier = 1.0
    if warm_power is not None:
        level = torch.lerp(level, torch.minimum(warm_power.clamp(min=0), upper), _WARM_SHARE)
    mask = allowed.to(level.dtype)
    power = level * mask
    headroom = torch.where(capped & (upper > 0), upper - level, 1.0)
    site = couple(program, power)
    values = rows_of_terms(program, power, site)
    terms = tuple(
        _first_term_point(term, value - term.offset, barrier)
        for term, value in zip(program.terms, values, strict=True)
    )
    site_dual = program.curvature * site
    for term, point in zip(program.site_terms, terms[len(program.vehicle_terms) :], strict=True):
        site_dual = site_dual - transpose_rows(term, point.dual, site.shape[-1])
    return Point(
        power=power,
        floor_dual=barrier / level * mask,
        headroom=headroom.expand_as(power),
        ceiling_dual=barrier * capped / headroom * mask,
        site=site,
        site_dual=site_dual,
        terms=terms,
    )


def _first_term_point(term: Term, value: Tensor, barrier: float) -> TermPoint:
    """`value` is the rows less their offset, before any relief."""
    zero = torch.zeros_like(value[..., :1])
    one, unit = zero + 1, axis(term)
    point = TermPoint(0 * value, 0 * value, 0 * term.price, 0 * term.price, one, zero)
    shares = _central_weights(term) if term.cone == Cone.ENTROPY else unit / unit.sum()
    if term.cone == Cone.LORENTZ:
        lack = value[..., 1:].norm(dim=-1, keepdim=True) - value[..., :1]
    else:
        lack = -value.amin(-1, keepdim=True)
    degree = unit.sum()

    if term.relief == Relief.EPIGRAPH:
        relief = lack + barrier * degree + 0.5 * value.abs().amax(-1, keepdim=True)
        point = replace(point, relief=relief, slack=value + relief * unit, dual=shares * one)
    elif term.cone == Cone.ORTHANT and term.diagonal:
        slack = value.abs().clamp(min=1) + 0.1 * value.abs().amax(-1, keepdim=True) * (value < 0)
        point = replace(point, slack=slack, dual=barrier / slack)
    elif term.cone != Cone.FREE:
        slack = value + (lack.clamp(min=0) + barrier * degree) * unit
        point = replace(point, slack=slack, dual=shares * one)

    if term.relief in (Relief.SHARED, Relief.EACH):
        relief_dual = term.price.clamp(min=0.1)
        point = replace(point, relief=barrier / relief_dual, relief_dual=relief_dual)
    if term.cone == Cone.ENTROPY:
        assert term.gamma is not None and term.log_weights is not None
        margin = 0.75 * term.gamma
        point = replace(
            point, margin=margin, temperature=dot(point.slack, shares) / degree / margin
        )
    return point


def _central_weights(term: Term) -> Tensor:
    """As near to uniform as is sure to use at most a quarter of the KL radius."""
    assert term.gamma is not None and term.log_weights is not None
    size = term.log_weights.shape[-1]
    weights = term.log_weights.exp()
    uniform = torch.full_like(weights, 1 / size)
    distance = dot(uniform, uniform.log() - term.log_weights)
    return torch.lerp(
        weights, uniform, 0.25 * term.gamma / torch.maximum(distance, 0.25 * term.gamma)
    )
