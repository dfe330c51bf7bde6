"""The program's linear maps and their transposes."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from evlayers.backends.native.cones import axis, dot
from evlayers.backends.native.program import BATTERY_PARTS, Program, Relief, Term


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


def flows(power: Tensor) -> Tensor:
    """(B, 2, T) into a battery and out of it."""
    return power[:, -BATTERY_PARTS:-1]


def smoothed(program: Program, value: Tensor) -> Tensor:
    """`value`, with zeros for a battery's level."""
    if program.balance is None:
        return value
    return pad(value.expand(program.allowed.shape)[:, :-1], (0, 0, 0, 1))


def apply_balance(term: Term, power: Tensor) -> Tensor:
    """(B, 1, T) what a battery's flows store, less the rise of its level."""
    level = power[:, -1:]
    return (term.rows[:, 0] * flows(power)).sum(1, keepdim=True) - pad(level, (1, 0)).diff()


def transpose_balance(term: Term, dual: Tensor) -> Tensor:
    """(B, 3, T)."""
    return torch.cat([term.rows[:, 0] * dual, pad(dual, (0, 1)).diff()], 1)


def couple(program: Program, power: Tensor) -> Tensor:
    """(B, 1, sums) the fleet's sums, with a battery in the load."""
    cars = power[:, : program.fleet]
    parts = cars if program.links is None else torch.cat([cars, times(program.links, cars)], -1)
    sums = parts.sum(1, keepdim=True)
    if program.balance is not None:
        sums = sums - _widened(flows(power).diff(dim=1), sums.shape[-1])
    if program.groups is None:
        return sums
    return torch.cat([sums, (members(program).mT @ cars).flatten(1).unsqueeze(1)], -1)


def uncouple(program: Program, site_dual: Tensor) -> Tensor:
    """The transpose of `couple`; it broadcasts to the power's shape."""
    steps = program.allowed.shape[-1]
    force = load = site_dual[..., :steps]
    if program.links is not None:
        force = force + times(program.links.mT, site_dual[..., steps : steps + program.link_count])
    if program.groups is not None:
        force = force + members(program) @ group_loads(program.site_terms[-1], site_dual)
    if program.balance is None:
        return force
    return torch.cat([force.expand(-1, program.fleet, -1), load, -load, torch.zeros_like(load)], 1)


def active_owners(program: Program) -> list[Tensor]:
    """For each term, (B, M, 1) bool: the owners that take part in the iterations."""
    allowed = program.allowed[:, : program.fleet]
    present = allowed.any(-1, keepdim=True)
    found = [present] * len(program.vehicle_terms)
    for term in program.terms[len(found) :]:
        if term.by_step:
            drawing = members(program).mT @ allowed.double()
            reached = (term.rows.abs().sum(-2) @ drawing > 0).flatten(1).unsqueeze(-1)
            found.append(reached & (term.offset[..., :1] < 0))
        else:
            found.append(torch.ones_like(present[:, :1]))
    return found


def rows_of_terms(program: Program, power: Tensor, site: Tensor) -> list[Tensor]:
    """Every term's rows, applied to the variables that they act on."""
    found = [apply_rows(term, power[:, : program.fleet]) for term in program.vehicle_terms]
    found += [apply_rows(term, site) for term in program.site_terms]
    return found if program.balance is None else [*found, apply_balance(program.balance, power)]


def forces(program: Program, duals: list[Tensor], site_dual: Tensor) -> tuple[Tensor, Tensor]:
    """The multipliers' part of the Lagrangian's gradient in the power and in the site's sums."""
    steps, count = program.allowed.shape[-1], len(program.vehicle_terms)
    pulls = zip(program.vehicle_terms, duals, strict=False)
    pull, site = torch.stack([transpose_rows(*each, steps) for each in pulls]).sum(0), -site_dual
    for term, dual in zip(program.site_terms, duals[count:], strict=False):
        site = site - transpose_rows(term, dual, site.shape[-1])
    if program.balance is not None:
        pull = torch.cat([pull, transpose_balance(program.balance, duals[-1])], 1)
    return uncouple(program, site_dual) - pull, site
