"""The engine in PyTorch: the readable reference, and the fallback on any device."""

from dataclasses import replace

import torch
from torch import Tensor

from evlayers._utils.devices import has_values
from evlayers._utils.trees import tensors_in
from evlayers.backends.native import mehrotra, settings
from evlayers.backends.native.cones import dot
from evlayers.backends.native.engine import Answer, Table
from evlayers.backends.native.linearisation import Linearisation
from evlayers.backends.native.maps import active_owners
from evlayers.backends.native.newton import Vector
from evlayers.backends.native.program import (
    Cone,
    Program,
    Relief,
    Result,
    Term,
    map_tensors,
    put,
    take,
)
from evlayers.backends.native.scaling import Units, scaled
from evlayers.backends.native.start import first_point


def solve(program: Program, tolerance: float, warm: Tensor | None, keep: bool) -> Answer:
    given, (program, units) = program, scaled(program)
    result = _optimise(program, tolerance, None if warm is None else warm / units.power)
    point, converged = result.point, result.error <= tolerance
    objective, absent = result.objective, ~active_owners(program)[0]
    duals, reliefs = [at.dual for at in point.terms], [at.relief for at in point.terms]
    for index, (term, on) in enumerate(zip(program.terms, active_owners(program), strict=True)):
        # A vehicle that can draw nothing lacks its whole need.
        lack = term.offset[..., : term.price.shape[-1]].clamp(min=0) * term.bounded * ~on
        duals[index] = duals[index].where(on, _stranded_dual(term, term.price))
        reliefs[index] = reliefs[index].where(on, lack)
        objective = objective + (term.price * lack).sum((1, 2))
    if program.terms[0].relief == Relief.NONE:
        converged = converged & ~(absent & (program.terms[0].offset > 0)).flatten(1).any(1)
    vector = Vector(point.power, point.site, point.site_dual, tuple(duals), tuple(reliefs))
    ceiling = point.ceiling_dual.sum(-1, keepdim=True)
    temperatures = [at.temperature for at in point.terms]
    power, table = _in_user_units(program, units, converged, vector, ceiling, temperatures)
    state = [part.flatten(1) for part in tensors_in(point)]
    return Answer(
        power=power,
        relief=Table(given, table).relief(0).clone(),
        objective=(objective * units.money.flatten()).where(converged, 0.0),
        converged=converged,
        iterations=result.iterations,
        table=table,
        state=torch.cat(state, 1) if keep else table.new_empty(len(table), 0),
    )


def respond(
    program: Program,
    tolerance: float,
    converged: Tensor,
    state: Tensor,
    power: Tensor,
    relief: Tensor,
) -> tuple[Tensor, Tensor]:
    program, units = scaled(program)
    shapes = first_point(program, 1.0)
    parts = iter(state.split([part[0].numel() for part in tensors_in(shapes)], 1))
    point = map_tensors(lambda like: next(parts).reshape(like.shape), shapes)
    per_kw = units.power / units.money
    if sharp := tolerance <= settings.SHARP_TOLERANCE:
        point = mehrotra.polish(program, point)
    here = Linearisation(program, point, settings.ATTEMPTS[0])
    stiffness = here.settle(sharp)
    move = here.response(power * per_kw, relief * per_kw)
    present, energy = active_owners(program)[0], program.terms[0]
    dual = move.duals[0].where(present, _stranded_dual(energy, -relief * per_kw))
    own = move.reliefs[0].where(present, 0.0)
    move = replace(move, duals=(dual, *move.duals[1:]), reliefs=(own, *move.reliefs[1:]))
    temperatures = [
        cone.beta * dot(cone.g, change) if term.cone == Cone.ENTROPY else at.temperature
        for (term, at, cone, _), change in zip(here.parts, move.duals, strict=True)
    ]
    ceiling = dot(stiffness, move.power)
    return _in_user_units(program, units, converged, move, ceiling, temperatures)


def _optimise(program: Program, tolerance: float, warm: Tensor | None) -> Result:
    """Solve all days, and again more carefully those that failed."""
    first, *others = settings.ATTEMPTS
    result = mehrotra.optimise(program, first_point(program, first.barrier, warm), tolerance, first)
    for attempt in others if has_values(result.error) else ():
        failed = (~(result.error <= tolerance)).nonzero().flatten()
        if len(failed) == 0:
            break
        rest = take(program, failed)
        again = mehrotra.optimise(rest, first_point(rest, attempt.barrier), tolerance, attempt)
        again = replace(again, iterations=again.iterations + result.iterations[failed])
        result = put(result, failed, again)
    return result


def _stranded_dual(term: Term, price: Tensor) -> Tensor:
    """The multipliers of rows that their reliefs meet alone, at `price` (B, M, 1 or K)."""
    dual = torch.zeros_like(term.offset)
    if term.bounded:
        dual[..., : price.shape[-1]] = price
    return dual


def _in_user_units(
    program: Program,
    units: Units,
    converged: Tensor,
    vector: Vector,
    ceiling: Tensor,
    temperatures: list[Tensor],
) -> tuple[Tensor, Tensor]:
    """The power and the table; zeros on the other days, whose iterates may not even be finite."""
    parts = [vector.site * units.sums, vector.site_dual * (units.money / units.sums)]
    parts.append(ceiling * (units.money / units.power))
    terms = program.terms, active_owners(program), vector.duals, vector.reliefs, temperatures
    for term, on, dual, relief, temperature in zip(*terms, strict=True):
        unit = units.of_rows(term)
        dual = dual * (term.rows != 0) if term.diagonal else dual
        parts += [dual * (units.money / unit), relief * unit, temperature.where(on, 0.0) * unit]
    table = torch.cat([part.flatten(1) for part in parts], 1)
    power = (vector.power * units.power).where(converged[:, None, None], 0.0)
    return power, table.where(converged[:, None], 0.0)
