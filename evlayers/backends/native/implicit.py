"""The solver as an autograd function, differentiated through its optimality conditions.

With `L` the Lagrangian, the objective's gradient in any datum `θ` is `∂L/∂θ` at the solution.
The plan's gradient is minus the derivative of `∂L/∂θ` along the solution's response to the
incoming gradient, taken as a change of cost. Only the last iterate is kept for this.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

from evlayers.backends.native.engine import Answer, Engine
from evlayers.backends.native.gradients import gradients
from evlayers.backends.native.program import Program, map_tensors, tensors


def solve_program(
    engine: Engine, program: Program, tolerance: float, warm: Tensor | None
) -> Answer:
    """The engine's answer, with gradients through its power, relief and objective."""
    transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    data = tensors(program) if transformed or torch.is_grad_enabled() else []
    if not (transformed or any(datum.requires_grad for datum in data)):
        return engine.solve(program, tolerance, warm, False)
    job = _Job(engine, map_tensors(lambda _: _HOLE, program), tolerance)
    return Answer(*_Solve.apply(job, warm, *data))


_HOLE = torch.empty(0)


@dataclass(frozen=True, eq=False)
class _Job:
    """All of a call but its tensors, which autograd has to see."""

    engine: Engine
    layout: Program
    tolerance: float
    wanted: tuple[bool, ...] = ()

    def filled(self, data: Sequence[Any]) -> Program:
        remaining = iter(data)
        return map_tensors(lambda _: next(remaining), self.layout)


def _one_by_one(apply: Callable[..., Any], size: int, dims: Any, arguments: Any) -> Any:
    """A rule for `vmap`: a call for each slice."""
    pairs = list(zip(arguments, dims, strict=True))
    slices = ([x if dim is None else x.select(dim, i) for x, dim in pairs] for i in range(size))
    outputs = tuple(map(torch.stack, zip(*(apply(*part) for part in slices), strict=True)))
    return outputs, (0,) * len(outputs)


def _refuse(what: str) -> NoReturn:
    raise NotImplementedError(
        f"a charging layer has first derivatives in reverse mode only, and no {what}; "
        "use backward(), torch.autograd.grad, torch.func.grad or torch.func.jacrev"
    )


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        job, warm, *data = arguments
        return tuple(job.engine.solve(job.filled(data), job.tolerance, warm, True))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.job, answer = inputs[0], Answer(*output)
        ctx.mark_non_differentiable(*answer[3:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(
            answer.power, answer.converged, answer.table, answer.state, *inputs[2:]
        )

    @staticmethod
    def backward(ctx: Any, power: Tensor, relief: Tensor, objective: Tensor, *_: Any) -> Any:
        job = _Job(ctx.job.engine, ctx.job.layout, ctx.job.tolerance, ctx.needs_input_grad[2:])
        watched = torch.is_grad_enabled() or torch._C._are_functorch_transforms_active()
        adjoint = _Adjoint.apply if watched else _Adjoint.forward
        found = iter(adjoint(job, power, relief, objective, *ctx.saved_tensors))
        return None, None, *(next(found) if wanted else None for wanted in job.wanted)

    @staticmethod
    def jvp(*_: Any) -> NoReturn:
        _refuse("forward mode")

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> Any:
        return _one_by_one(_Solve.apply, info.batch_size, dims, arguments)


class _Adjoint(torch.autograd.Function):
    """The backward pass. As a function of the data too, so that differentiating it raises."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        job, d_power, d_relief, weight, power, converged, table, state, *data = arguments
        program, move = job.filled(data), None
        if d_power is not None or d_relief is not None:
            nothing = power.new_zeros(())
            pushes = (nothing if push is None else push for push in (d_power, d_relief))
            move = job.engine.respond(program, converged, state, *pushes)
        return gradients(program, job.filled(job.wanted), (power, table), move, weight)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        _refuse("second derivatives")

    @staticmethod
    def jvp(*_: Any) -> NoReturn:
        _refuse("second derivatives")

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> Any:
        return _one_by_one(_Adjoint.apply, info.batch_size, dims, arguments)
