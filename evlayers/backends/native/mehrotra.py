"""The interior-point loop in PyTorch. It runs on any device, with one read an iteration."""

from dataclasses import replace

import torch
from torch import Tensor

from evlayers._utils.devices import has_values
from evlayers.backends.native.cones import draw_back
from evlayers.backends.native.linearisation import Linearisation
from evlayers.backends.native.program import Point, Program, Result, map_tensors, put, take
from evlayers.backends.native.settings import (
    ATTEMPTS,
    BLOCKED_MARGIN,
    CENTRING_POWER,
    CLOSING,
    DECIDED,
    DIVERGED,
    GAP_FLOOR,
    KEPT_PER_CENTRING,
    LEAST_PROGRESS,
    MAX_ITERATIONS,
    POLISH_SLIP,
    POLISH_STEPS,
    POLISHED_GAP,
    TRUSTED_REACH,
    Attempt,
)

# No day is done sooner, so the device is not asked. Meta and fake tensors stop here.
_FIRST_READING = 4


def optimise(program: Program, point: Point, tolerance: float, attempt: Attempt) -> Result:
    """Iterate from `point` until every day has converged, diverged or stalled."""
    days = torch.arange(len(program.cost), device=program.cost.device)
    iterations, result = torch.zeros_like(days), None
    best, deadline = point.site.new_full(days.shape, torch.inf), iterations + attempt.patience
    for iteration in range(MAX_ITERATIONS + 1):
        here = Linearisation(program, point, attempt)
        error, size = here.error.flatten(), torch.maximum(here.dual_size, here.primal_size)
        halved = error < 0.5 * best
        best = torch.where(halved, error, best)
        deadline = torch.where(halved, min(iteration + attempt.patience, MAX_ITERATIONS), deadline)
        running = (error > tolerance) & (size.flatten() < DIVERGED) & (iteration < deadline)
        left = (
            len(days) if iteration < _FIRST_READING else has_values(running) and int(running.sum())
        )
        if 2 * left <= len(days):
            # Finished days leave the batch, so that a hard day costs only its own iterations.
            latest = Result(point, here.objective.flatten(), error, iterations)
            result = latest if result is None else put(result, days, latest)
            if left == 0:
                break
            state = (program, point, days, iterations, running, best, deadline)
            keep = torch.argsort(~running, stable=True)[:left]
            program, point, days, iterations, running, best, deadline = take(state, keep)
            here = Linearisation(program, point, attempt)
        point = _where(running, _step(here, tolerance), point)
        iterations = iterations + running
    assert result is not None
    return result


def polish(program: Program, point: Point) -> Point:
    """Further steps, which tell the active constraints from the nearly active."""
    here = Linearisation(program, point, ATTEMPTS[1])
    allowed, running = POLISH_SLIP * here.error, here.error.isfinite()
    for _ in range(POLISH_STEPS):
        wide = here.gap(here.point) > POLISHED_GAP * here.objective.abs().clamp(min=1)
        running = running & wide & (here.doubt() > DECIDED)
        if not (has_values(running) and running.any()):
            break
        here = Linearisation(program, _step(here, POLISHED_GAP), ATTEMPTS[1])
        running = running & (here.error <= allowed)
        point = _where(running.flatten(), here.point, point)
    return point


def _step(here: Linearisation, tolerance: float) -> Point:
    """One predictor-corrector step."""
    attempt, gap, size = here.attempt, here.gap(here.point), here.objective.abs().clamp(min=1)
    lowest = GAP_FLOOR * tolerance * size
    predicted = here.direction(lowest / here.degree)
    reach = 1 / here.pace(predicted).clamp(min=1)
    left = (here.gap(here.point.moved(reach, predicted)) - lowest) / gap
    centring = left.clamp(0, 1) ** CENTRING_POWER
    floor = torch.minimum(attempt.lead * here.error * size, LEAST_PROGRESS * gap).maximum(lowest)
    trust = (reach / TRUSTED_REACH).clamp(max=1)
    step = here.direction(torch.maximum(centring * gap, floor) / here.degree, predicted, trust)
    pace = here.pace(step, attempt.overreach)
    short = (CLOSING * here.error).clamp(attempt.closest, 1 - attempt.step_fraction)
    fraction = 1 - short - BLOCKED_MARGIN * (1 - 1 / pace.clamp(min=1))
    kept = (KEPT_PER_CENTRING * centring).maximum(short).clamp(max=attempt.most_kept)
    point = here.advanced(fraction / torch.maximum(pace, fraction), step, kept)
    return replace(point, terms=tuple(map(draw_back, here.program.terms, point.terms)))


def _where(running: Tensor, new: Point, old: Point) -> Point:
    return map_tensors(lambda a, b: torch.where(running[:, None, None], a, b), new, old)
