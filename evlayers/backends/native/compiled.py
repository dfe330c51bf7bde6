"""The engine as one launch of the C++ kernel; `kernels/source/solver/call.h` has its arguments."""

from array import array
from functools import lru_cache

import torch
from torch import Tensor

from evlayers import kernels
from evlayers.backends.native import settings
from evlayers.backends.native.engine import Answer, starts
from evlayers.backends.native.program import Program, Term
from evlayers.kernels import cpu
from evlayers.kernels.arguments import as_words

MAX_TERMS = 8
_OF_VEHICLES, _DIAGONAL, _DENSE, _BY_STEP, _OF_BATTERY = range(5)
_SETTINGS = """SMALL_FLEET CENTRING_POWER CLOSING KEPT_PER_CENTRING MAX_ITERATIONS DIVERGED
BLOCKED_MARGIN TRUSTED_REACH GAP_FLOOR LEAST_PROGRESS SKEW_WEIGHT OVERSHOOT DRAWN_BACK_TO
PIVOT_GUARD PIVOT_FLOOR NO_WEIGHT LEAST_PRICE FREE_COST SHARP_TOLERANCE POLISHED_GAP POLISH_STEPS
POLISH_SLIP STIFFEST REFINEMENTS DECIDED"""


def solve(program: Program, tolerance: float, warm: Tensor | None, keep: bool) -> Answer:
    like, sizes = program.cost, program.sizes()
    days, shape = len(program.allowed), _shape(program, sizes)
    answer = Answer(
        power=like.new_empty(program.allowed.shape),
        relief=like.new_empty(days, program.fleet, sizes[0][2]),
        objective=like.new_empty(days),
        converged=program.allowed.new_empty(days),
        iterations=like.new_empty(days, dtype=torch.int64),
        table=like.new_empty(days, starts(program, sizes)[-1]),
        state=like.new_empty(days, _state_size(shape) if keep else 0),
    )
    arguments = kernels.Arguments(*shape, *_settings(settings.ATTEMPTS, tolerance), False)
    arguments.add(answer.power, answer.table, answer.state if keep else None, answer.converged)
    arguments.add(answer.relief, answer.objective, answer.iterations, warm, None, None)
    _launch(program, arguments, sizes)
    return answer


def respond(
    program: Program,
    tolerance: float,
    converged: Tensor,
    state: Tensor,
    power: Tensor,
    relief: Tensor,
) -> tuple[Tensor, Tensor]:
    sizes = program.sizes()
    move = state.new_empty(program.allowed.shape)
    table = state.new_empty(len(state), starts(program, sizes)[-1])
    arguments = kernels.Arguments(
        *_shape(program, sizes), *_settings(settings.ATTEMPTS, tolerance), True
    )
    arguments.add(move, table, state.contiguous(), converged, None, None, None, None, power, relief)
    _launch(program, arguments, sizes)
    return move, table


def _launch(
    program: Program, arguments: kernels.Arguments, sizes: list[tuple[int, int, int]]
) -> None:
    arguments.add(program.cost, program.smoothing, program.upper, program.tariff, program.curvature)
    arguments.add(program.links, program.allowed, program.groups)
    for term in program.terms:
        arguments.add(term.rows, term.offset, term.price, term.log_weights, term.gamma)
    (days, fleet, steps), links = program.allowed.shape, program.link_count
    # The vehicles' rows, and the site's matrix, whose many products are each far quicker.
    each = fleet * steps * (sizes[0][1] + program.group_count + links) + (steps + links) ** 3 // 256
    kernels.launch("solver", arguments, days, program.allowed, days * each)


def _shape(program: Program, sizes: list[tuple[int, int, int]]) -> tuple[int, ...]:
    count = len(program.vehicle_terms)
    assert len(sizes) <= MAX_TERMS
    words = [program.fleet, program.allowed.shape[-1], program.link_count, program.group_count]
    words += program.balance is not None, count, len(sizes)
    for index, (term, (owners, rows, _)) in enumerate(zip(program.terms, sizes, strict=True)):
        place = _OF_VEHICLES if index < count else _place_on_site(term)
        place = _OF_BATTERY if term is program.balance else place
        words += (term.cone, term.relief, place, owners, rows)
    return (*words, *(0,) * (5 * (MAX_TERMS - len(sizes))))


def _place_on_site(term: Term) -> int:
    return _BY_STEP if term.by_step else _DIAGONAL if term.diagonal else _DENSE


@lru_cache(maxsize=16)
def _settings(attempts: tuple[settings.Attempt, ...], tolerance: float) -> tuple[int, ...]:
    others = (getattr(settings, name) for name in _SETTINGS.split())
    return as_words(*(value for attempt in attempts for value in attempt), *others, tolerance)


def _state_size(shape: tuple[int, ...]) -> int:
    library, words = cpu.library(), array("q", shape)
    assert library is not None
    return int(library.function("solver_state_size")(words.buffer_info()[0], 0))
