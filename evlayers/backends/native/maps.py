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
    if term.by_step:
        return torch.einsum("bmkg,bgt->bmtk", term.rows, group_loads(term, variables)).flatten(1, 2)
    return times(term.rows, variables[..., : term.rows.shape[-1]])


def group_loads(term: Term, site: Tensor) -> Tensor:
    """(B, G, T) the last of the site's sums, on which a term `by_step` acts."""
    groups, steps = term.rows.shape[-1], term.offset.shape[1] // term.rows.shape[1]
    return site[:, 0, -groups * steps :].unflatten(-1, (groups, steps))


def by_circuit(term: Term, value: Tensor) -> Tensor:
    """(B, circuits, T, K) from (B, M, K)."""
    return value.unflatten(1, (term.rows.shape[1], -1))


def transpose_rows(term: Term, dual: Tensor, width: int) -> Tensor:
    if term.diagonal:
        return _widened(term.rows * dual, width)
    if term.by_step:
        pull = torch.einsum("bmkg,bmtk->bgt", term.rows, by_circuit(term, dual)).flatten(1)
        return pad(pull.unsqueeze(1), (width - pull.shape[-1], 0))
    return _widened(times(term.rows.mT, dual), width)


def _widened(value: Tensor, width: int) -> Tensor:
    return value if value.shape[-1] == width else pad(value, (0, width - value.shape[-1]))


def spread_relief(term: Term, relief: Tensor) -> Tensor:
    """What a relief adds to each row."""
    return relief if term.relief == Relief.EACH else relief * axis(term)


def gather_relief(term: Term, dual: Tensor) -> Tensor:
    """The transpose of `spread_relief`."""
    return dual if term.relief == Relief.EACH else dot(dual, axis(term))


def members(program: Program) -> Tensor:
    """(B, N, G) 1 where a vehicle is in a group."""
    assert program.groups is not None
    labels = torch.arange(program.group_count, device=program.groups.device)
    return (program.groups.unsqueeze(-1) == labels).double()


def couple(program: Program, power: Tensor) -> Tensor:
    """(B, 1, sums) the fleet's sums."""
    parts = power if program.links is None else torch.cat([power, times(program.links, power)], -1)
    sums = parts.sum(1, keepdim=True)
    if program.groups is None:
        return sums
    return torch.cat([sums, (members(program).mT @ power).flatten(1).unsqueeze(1)], -1)


def uncouple(program: Program, site_dual: Tensor) -> Tensor:
    """The transpose of `couple`; it broadcasts to (B, N, T)."""
    steps = program.allowed.shape[-1]
    force = site_dual[..., :steps]
    if program.links is not None:
        force = force + times(program.links.mT, site_dual[..., steps : steps + program.link_count])
    if program.groups is not None:
        force = force + members(program) @ group_loads(program.site_terms[-1], site_dual)
    return force


def active_owners(program: Program) -> list[Tensor]:
    """For each term, (B, M, 1) bool: the owners that take part in the iterations."""
    present = program.allowed.any(-1, keepdim=True)
    found = [present] * len(program.vehicle_terms)
    for term in program.site_terms:
        if term.by_step:
            drawing = members(program).mT @ program.allowed.double()
            reached = (term.rows.abs().sum(-2) @ drawing > 0).flatten(1).unsqueeze(-1)
            found.append(reached & (term.offset[..., :1] < 0))
        else:
            found.append(torch.ones_like(present[:, :1]))
    return found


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
