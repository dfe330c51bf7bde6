"""The interior-point loop in PyTorch. It runs on any device, and reads from it once an iteration."""

import torch
from torch import Tensor

from evlayers.backends.native.linearisation import Linearisation
from evlayers.backends.native.newton import Vector
from evlayers.backends.native.program import Point, Program, Result, map_tensors
from evlayers.backends.native.settings import DIVERGED, GAP_FLOOR, MAX_ITERATIONS, STEP_FRACTION
from evlayers.devices import has_values

_ITERATIONS_WITHOUT_VALUES = 3  # meta and fake tensors cannot say when to stop


def optimise(program: Program, point: Point, tolerance: float) -> Result:
    """Iterate from `point` until every day has converged, diverged or run out of iterations."""
    readable = has_values(program.cost)
    limit = MAX_ITERATIONS if readable else _ITERATIONS_WITHOUT_VALUES
    days = torch.arange(len(program.cost), device=program.cost.device)
    iterations, result = torch.zeros_like(days), None
    for iteration in range(limit + 1):
        here = Linearisation(program, point)
        error = here.error().flatten()
        size = torch.maximum(here.dual_size, here.primal_size).flatten()
        running = (error > tolerance) & (size < DIVERGED) & (iteration < limit)
        left = int(running.sum()) if readable else len(days) * (iteration < limit)
        if 2 * left <= len(days):
            # Finished days leave the batch, so that a hard day costs only its own iterations.
            latest = Result(point, here.objective.flatten(), error, iterations)
            result = latest if result is None else _put(result, days, latest)
            if left == 0:
                break
            keep = torch.argsort(~running, stable=True)[:left]
            program, point, days, iterations, running = _take(
                (program, point, days, iterations, running), keep
            )
            here = Linearisation(program, point)
        point = _where(running, _step(here, tolerance), point)
        iterations = iterations + running
    assert result is not None
    return result


def respond(program: Program, point: Point, power: Tensor, relief: Tensor) -> Vector:
    """The adjoint: one more solve with the Newton matrix at the solution."""
    return Linearisation(program, point, exact=True).response(power, relief)


def _step(here: Linearisation, tolerance: float) -> Point:
    """One predictor-corrector step."""
    gap = here.gap(here.point)
    predicted = here.direction(torch.zeros_like(gap))
    reach = 1 / here.pace(predicted).clamp(min=1)
    centring = (here.gap(_moved(here.point, reach, predicted)) / gap).clamp(0, 1) ** 3
    target = torch.maximum(centring * gap, GAP_FLOOR * tolerance * here.objective.abs().clamp(min=1))
    step = here.direction(target / here.degree, predicted)
    return _moved(here.point, STEP_FRACTION / here.pace(step).clamp(min=STEP_FRACTION), step)


def _moved(point: Point, length: Tensor, step: Point) -> Point:
    return map_tensors(lambda value, change: torch.addcmul(value, length, change), point, step)


def _where(running: Tensor, new: Point, old: Point) -> Point:
    return map_tensors(lambda a, b: torch.where(running[:, None, None], a, b), new, old)


def _take(tree: tuple, days: Tensor) -> tuple:
    return map_tensors(lambda value: value.index_select(0, days), tree)


def _put(whole: Result, days: Tensor, part: Result) -> Result:
    return map_tensors(lambda old, new: old.index_copy(0, days, new), whole, part)
