"""The program's linear maps and their transposes."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from evlayers.backends.native.cones import axis, dot
from evlayers.backends.native.program import Program, Relief, Term


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., K, n) by (..., n)."""
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def apply_rows(term: Term, variables: Tensor) -> Tensor:
    if term.diagonal:
        return term.rows * variables[..., : term.rows.shape[-1]]
    return times(term.rows, variables)


def transpose_rows(term: Term, dual: Tensor, width: int) -> Tensor:
    if term.diagonal:
        return pad(term.rows * dual, (0, width - dual.shape[-1]))
    return times(term.rows.mT, dual)


def spread_relief(term: Term, relief: Tensor) -> Tensor:
    """What a relief adds to each row."""
    return relief if term.relief == Relief.EACH else relief * axis(term)


def gather_relief(term: Term, dual: Tensor) -> Tensor:
    """The transpose of `spread_relief`."""
    return dual if term.relief == Relief.EACH else dot(dual, axis(term))


def couple(program: Program, power: Tensor) -> Tensor:
    """(B, 1, T + L) the fleet's sums."""
    parts = power if program.links is None else torch.cat([power, times(program.links, power)], -1)
    return parts.sum(1, keepdim=True)


def uncouple(program: Program, site_dual: Tensor) -> Tensor:
    """The transpose of `couple`; it broadcasts to (B, N, T)."""
    if program.links is None:
        return site_dual
    steps = program.cost.shape[-1]
    return site_dual[..., :steps] + times(program.links.mT, site_dual[..., steps:])


def rows_of_terms(program: Program, power: Tensor, site: Tensor) -> list[Tensor]:
    """Every term's rows, applied to the variables that they act on."""
    vehicles = [apply_rows(term, power) for term in program.vehicle_terms]
    return vehicles + [apply_rows(term, site) for term in program.site_terms]


def forces(program: Program, duals: list[Tensor], site_dual: Tensor) -> tuple[Tensor, Tensor]:
    """The multipliers' part of the Lagrangian's gradient in the power and in the site's sums."""
    power, site = uncouple(program, site_dual), -site_dual
    for index, (term, dual) in enumerate(zip(program.terms, duals, strict=True)):
        if index < len(program.vehicle_terms):
            power = power - transpose_rows(term, dual, power.shape[-1])
        else:
            site = site - transpose_rows(term, dual, site.shape[-1])
    return power, site
