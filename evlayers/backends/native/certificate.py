"""Checking an answer from outside, by its plan and its multipliers alone.

A plan that keeps every constraint is optimal if some multipliers in their cones leave no gap to
it. Nothing here is shared with the iteration, and nothing is taken from its slacks or residuals.
"""

import torch
from torch import Tensor

from evlayers.backends.native.cones import dot
from evlayers.backends.native.engine import Answer, Table
from evlayers.backends.native.maps import (
    active_owners,
    couple,
    forces,
    gather_relief,
    rows_of_terms,
    spread_relief,
    uncouple,
)
from evlayers.backends.native.program import Cone, Program, Relief, Term
from evlayers.backends.native.scaling import scaled
from evlayers.backends.native.settings import CHECK_FLOOR, CHECK_MARGIN


@torch.no_grad()
def holds(given: Program, answer: Answer, tolerance: float) -> Tensor:
    """(B,) bool: the plan is feasible and optimal, and its objective is as stated."""
    allowance = max(CHECK_MARGIN * tolerance, CHECK_FLOOR)
    (program, units), table = scaled(given), Table(given, answer.table)
    power, terms = answer.power / units.power, program.terms
    site = couple(program, power)
    duals = [table.dual(i) * (units.of_rows(term) / units.money) for i, term in enumerate(terms)]
    dual_size = _largest([dual.abs() for dual in duals]).clamp(min=1)
    noise = allowance * dual_size

    # What a kW more would cost. It must be zero, except at a bound.
    of_fleet, of_site = forces(program, duals, torch.zeros_like(site))
    bend, site_bend = program.smoothing * power, program.curvature * site
    margin = program.cost + bend + of_fleet + uncouple(program, of_site + site_bend)
    excess = (margin.abs() - noise - allowance * program.cost.abs()).clamp(min=0)
    upper = program.upper.where(program.allowed, 0.0)
    gaps = [(excess * power.where(margin > 0, upper - power)).where(excess != 0, 0.0)]
    faults = [torch.maximum(-power, power - upper) / (1 + power.abs())]
    costs = [(program.cost + 0.5 * bend) * power, 0.5 * site_bend * site]

    parts = terms, rows_of_terms(program, power, site), duals, active_owners(program)
    for index, (term, value, dual, on) in enumerate(zip(*parts, strict=True)):
        relief = table.relief(index) / units.of_rows(term)
        slack, size = value - term.offset, term.offset.abs()
        size = 1 + (size if term.diagonal else size.amax(-1, keepdim=True))
        if term.relief != Relief.NONE:
            slack, size = slack + spread_relief(term, relief), size + relief.abs()
            unpaid = term.price - gather_relief(term, dual)
            wrong = unpaid.neg() if term.bounded else unpaid.abs()
            faults += [wrong * on / (dual_size + term.price), -relief * term.bounded]
            gaps.append((relief * unpaid).abs() * on)
            costs.append(term.price * relief)
        temperature = table.temperature(index) / units.of_rows(term)
        broken = _violation(term, slack, temperature) / size
        faults.append(broken * on if term.by_step else broken)
        faults.append(_outside(term, dual).where(on, 0.0) / dual_size)
        gaps.append(dot(dual, slack).abs() * on)

    objective = _total(costs)
    gaps.append((answer.objective[:, None, None] / units.money - objective).abs())
    faults.append(_total(gaps) / objective.abs().clamp(min=1))
    return (_largest(faults) <= allowance).flatten()


def _violation(term: Term, slack: Tensor, temperature: Tensor) -> Tensor:
    """How far the worst weights of the term's region take its rows below zero."""
    if term.cone == Cone.FREE:
        return slack.abs()
    if term.cone == Cone.ORTHANT:
        return -slack
    if term.cone == Cone.LORENTZ:
        return slack[..., 1:].norm(dim=-1, keepdim=True) - slack[..., :1]
    assert term.log_weights is not None and term.gamma is not None
    # By the KL ball's dual formula, any positive temperature gives a bound.
    spread = (term.log_weights - slack / temperature).logsumexp(-1, keepdim=True)
    bound = (temperature * (term.gamma + spread)).where(temperature > 0, torch.inf)
    return torch.minimum(bound, -slack.amin(-1, keepdim=True))


def _outside(term: Term, dual: Tensor) -> Tensor:
    """How far a multiplier lies outside its cone."""
    if term.cone == Cone.FREE:
        return torch.zeros_like(dual)
    if term.cone != Cone.ENTROPY:
        return _violation(term, dual, dual)  # these cones are their own duals
    assert term.log_weights is not None and term.gamma is not None
    mass = dual.sum(-1, keepdim=True)
    divergence = (dual.xlogy(dual / mass) - dual * term.log_weights).sum(-1, keepdim=True)
    return divergence - mass * term.gamma


def _total(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1).sum(1)[:, None, None]


def _largest(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1).amax(1)[:, None, None]
