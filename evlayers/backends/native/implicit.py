"""The solver as an autograd function, differentiated through its optimality conditions.

With `L` the Lagrangian, the objective's gradient in any datum `θ` is `∂L/∂θ` at the solution.
The plan's gradient is minus the derivative of `∂L/∂θ` along the solution's response to the
incoming gradient, taken as a change of cost. Only the last iterate is kept for this.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from evlayers.backends.native.cones import Entropy, dot
from evlayers.backends.native.newton import Vector
from evlayers.backends.native.program import (
    Cone,
    Point,
    Program,
    Result,
    Term,
    TermPoint,
    map_tensors,
    put,
    take,
    tensors,
)
from evlayers.backends.native.settings import ATTEMPTS, Attempt
from evlayers.backends.native.start import first_point
from evlayers.devices import has_values


class Engine(Protocol):
    """An implementation of the method: `mehrotra` or `kernels`."""

    def optimise(
        self, program: Program, point: Point, tolerance: float, attempt: Attempt
    ) -> Result: ...

    def respond(self, program: Program, point: Point, power: Tensor, relief: Tensor) -> Vector: ...


def solve_program(
    engine: Engine, program: Program, tolerance: float, warm_power: Tensor | None
) -> tuple[Tensor, ...]:
    """Power, the energy term's relief, objective, convergence and iterations of each day."""
    return _Solve.apply(engine, program, tolerance, warm_power, *tensors(program))


def _optimise(
    engine: Engine, program: Program, tolerance: float, warm_power: Tensor | None
) -> tuple[Result, bool]:
    """Solve all days, and again more carefully those that failed; also says if none is left."""
    start = first_point(program, ATTEMPTS[0].barrier, warm_power)
    result = engine.optimise(program, start, tolerance, ATTEMPTS[0])
    for attempt in ATTEMPTS[1:] if has_values(result.error) else ():
        failed = (~(result.error <= tolerance)).nonzero().flatten()
        if len(failed) == 0:
            return result, True
        rest = take(program, failed)
        again = engine.optimise(rest, first_point(rest, attempt.barrier), tolerance, attempt)
        result = put(
            result, failed, replace(again, iterations=again.iterations + result.iterations[failed])
        )
    return result, False


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        engine: Engine,
        program: Program,
        tolerance: float,
        warm_power: Tensor | None,
        *data: Tensor,
    ) -> tuple[Tensor, ...]:
        result, ctx.flawless = _optimise(engine, program, tolerance, warm_power)
        converged = result.error <= tolerance
        ctx.engine, ctx.layout = engine, map_tensors(lambda _: _HOLE, (program, result.point))
        ctx.save_for_backward(converged, *data, *tensors(result.point))
        ctx.mark_non_differentiable(converged, result.iterations)
        outputs = (result.point.power, result.point.terms[0].relief, result.objective)
        keep = _keeper(converged, ctx.flawless)
        return *map(keep, outputs), converged, result.iterations

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, power: Tensor, relief: Tensor, objective: Tensor, *_: Any) -> Any:
        converged, *saved = ctx.saved_tensors
        remaining = iter(saved)
        program, point = map_tensors(lambda _: next(remaining), ctx.layout)
        needed = iter(ctx.needs_input_grad[4:])
        wanted = map_tensors(lambda _: next(needed), program)
        response = ctx.engine.respond(program, point, power, relief)
        gradients = _gradients(program, point, response, objective[:, None, None], wanted)
        flat: list[Tensor | None] = []
        keep = _keeper(converged, ctx.flawless)
        map_tensors(
            lambda _, want, value: flat.append(keep(value) if want else None),
            program,
            wanted,
            gradients,
        )
        return None, None, None, None, *flat


_HOLE = torch.empty(0)


def _keeper(converged: Tensor, flawless: bool) -> Callable[[Tensor], Tensor]:
    """Zeroes the other days, whose iterates may not even be finite."""
    if flawless:
        return Tensor.detach
    return lambda value: torch.where(converged.view(-1, *[1] * (value.ndim - 1)), value, 0.0)


def _gradients(
    program: Program, point: Point, move: Vector, weight: Tensor, wanted: Any
) -> Program:
    """Gradients in the shape of the program; the large ones only where they are `wanted`."""
    count, steps = len(program.vehicle_terms), program.cost.shape[-1]
    terms = []
    for index, (term, at) in enumerate(zip(program.terms, point.terms, strict=True)):
        x, dx = (point.power, move.power) if index < count else (point.site, move.site)
        gradient = _term_gradients(term, at, move.duals[index], move.reliefs[index], weight)
        if wanted.terms[index].rows and term.diagonal:
            rows = at.dual * dx[..., :steps] - gradient.offset * x[..., :steps]
            gradient = replace(gradient, rows=rows)
        elif wanted.terms[index].rows:
            gradient = replace(gradient, rows=_dyads(at.dual, dx, -gradient.offset, x))
        terms.append(gradient)

    changes = {"curvature": (0.5 * weight * point.site - move.site) * point.site}
    if wanted.cost:
        changes["cost"] = weight * point.power - move.power
    if wanted.smoothing:
        smoothing = dot(0.5 * weight * point.power - move.power, point.power)
        changes["smoothing"] = smoothing.sum(1, keepdim=True)
    if wanted.upper:
        changes["upper"] = dot(point.ceiling_dual, move.power / point.headroom - weight)
    if wanted.links:
        dual, d_dual = point.site_dual[..., steps:], move.site_dual[..., steps:]
        changes["links"] = _dyads(weight * dual - d_dual, point.power, -dual, move.power)
    return replace(
        program, vehicle_terms=tuple(terms[:count]), site_terms=tuple(terms[count:]), **changes
    )


def _term_gradients(
    term: Term, at: TermPoint, d_dual: Tensor, d_relief: Tensor, weight: Tensor
) -> Term:
    offset = weight * at.dual - d_dual
    gradient = replace(term, offset=offset, price=weight * at.relief - d_relief)
    if term.cone != Cone.ENTROPY:
        return gradient
    cone = Entropy(term, at)
    log_weights = at.temperature * offset - cone.beta * dot(cone.g, d_dual) * at.dual
    return replace(gradient, log_weights=log_weights, gamma=log_weights.sum(-1, keepdim=True))


def _dyads(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """`abᵀ + cdᵀ`."""
    return (a.unsqueeze(-1) * b.unsqueeze(-2)).addcmul_(c.unsqueeze(-1), d.unsqueeze(-2))
