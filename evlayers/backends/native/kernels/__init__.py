"""The interior-point method compiled for the CPU by Numba.

It takes the same steps as the PyTorch path, but a day at a time and on the steps of each stay
only, so that a day stays in one core's cache. Days are shared among PyTorch's number of threads.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from evlayers.backends.native.kernels import day as at
from evlayers.backends.native.kernels.day import Shape
from evlayers.backends.native.kernels.entry import run
from evlayers.backends.native.kernels.packing import memory_needed
from evlayers.backends.native.kernels.threads import run_together
from evlayers.backends.native.newton import Vector
from evlayers.backends.native.program import Point, Program, Result, TermPoint, map_tensors
from evlayers.backends.native.settings import ATTEMPTS, Attempt

_TERM_FIELDS = {
    "offset": at.OFFSET,
    "price": at.PRICE,
    "log_weights": at.LOG_WEIGHT,
    "gamma": at.GAMMA,
}
_POINT_FIELDS = {
    "dual": at.DUAL,
    "slack": at.SLACK,
    "relief": at.RELIEF_VALUE,
    "relief_dual": at.RELIEF_DUAL,
    "temperature": at.TEMPERATURE,
    "margin": at.MARGIN,
}


def optimise(program: Program, point: Point, tolerance: float, attempt: Attempt) -> Result:
    """Iterate from `point`, whose memory is reused for the result."""
    point = replace(map_tensors(Tensor.contiguous, replace(point, terms=())), terms=point.terms)
    call = _Call(program, point)
    objective, error, iterations = torch.from_numpy(call.run(tolerance, attempt))
    terms = tuple(
        TermPoint(**{name: _cut(view, name, getattr(old, name)) for name in _POINT_FIELDS})
        for old, view in zip(point.terms, call.views(call.table), strict=True)
    )
    return Result(replace(point, terms=terms), objective, error, iterations.long())


def respond(program: Program, point: Point, power: Tensor, relief: Tensor) -> Vector:
    """The adjoint: one more solve with the Newton matrix at the solution."""
    call = _Call(program, point)
    table = np.zeros_like(call.table)
    views = list(call.views(table))
    views[0][:, at.RELIEF_VALUE, :, : relief.shape[-1]] = relief.numpy()
    power = power.where(program.allowed, 0.0).contiguous()
    site, site_dual = torch.zeros_like(point.site), torch.zeros_like(point.site)
    call.run(
        0.0,
        ATTEMPTS[0],
        call.arrays_with(table, replace(point, power=power, site=site, site_dual=site_dual)),
    )
    pairs = list(zip(views, point.terms, strict=True))
    return Vector(
        power=power,
        site=site,
        site_dual=site_dual,
        duals=tuple(_cut(view, "dual", old.dual) for view, old in pairs),
        reliefs=tuple(_cut(view, "relief", old.relief) for view, old in pairs),
    )


class _Call:
    """A program and a point as the arrays of `Batch`."""

    def __init__(self, program: Program, point: Point) -> None:
        self.program = program
        days, fleet, steps = program.allowed.shape
        sizes = [term.offset.shape[-1] for term in program.terms]
        diagonals = [term.rows for term in program.site_terms if term.diagonal]
        dense = [term.rows for term in program.site_terms if not term.diagonal]
        count = len(program.vehicle_terms)
        self.shape = shape = Shape(
            fleet=fleet,
            steps=steps,
            first_height=sizes[0],
            height=sum(sizes[:count]),
            links=0 if program.links is None else program.links.shape[-2],
            vehicle_terms=count,
            terms=len(sizes),
            diagonal_rows=steps * len(diagonals),
            dense_rows=sum(sizes[count:]) - steps * len(diagonals),
        )
        self.terms = np.array(
            [(term.cone, term.relief, 0, term.offset.shape[-1]) for term in program.terms], np.int64
        )
        self.table = np.zeros((days, at.ROW_FIELDS, fleet * shape.height + sum(sizes[count:])))
        for term, start, view in zip(
            program.terms, point.terms, self.views(self.table), strict=True
        ):
            for source, names in ((term, _TERM_FIELDS), (start, _POINT_FIELDS)):
                for name, field in names.items():
                    if (value := getattr(source, name)) is not None:
                        view[:, field, :, : value.shape[-1]] = value.detach().numpy()
        first, last = program.vehicle_terms[0].rows, program.vehicle_terms[-1].rows
        unused, smoothing = program.smoothing[..., :1], program.smoothing.expand_as(program.cost)
        data = [program.cost, smoothing, program.upper, program.curvature, first]
        data += [last if count > 1 else unused, unused if program.links is None else program.links]
        self.data = [*map(_by_day, data), _joined(diagonals, unused), _joined(dense, unused)]
        self.arrays = self.arrays_with(self.table, point)

    def arrays_with(self, table: np.ndarray, point: Point) -> tuple[np.ndarray, ...]:
        stays = (point.power, point.floor_dual, point.headroom, point.ceiling_dual)
        state = map(_by_day, (*stays, point.site, point.site_dual))
        return (*self.data, table.reshape(len(table), -1), *state)

    def views(self, table: np.ndarray) -> Iterator[np.ndarray]:
        """Each term's part of a table, as (B, field, M, K)."""
        shape = self.shape
        split = shape.fleet * shape.height
        vehicles = table[..., :split].reshape(*table.shape[:2], shape.fleet, shape.height)
        site = table[:, :, None, split:]
        for part, terms in (
            (vehicles, self.program.vehicle_terms),
            (site, self.program.site_terms),
        ):
            first = 0
            for term in terms:
                yield part[..., first : (first := first + term.offset.shape[-1])]

    def run(
        self, tolerance: float, attempt: Attempt, vectors: tuple[np.ndarray, ...] | None = None
    ) -> np.ndarray:
        """Solve every day; returns objective, error and iterations, (3, B)."""
        days = len(self.table)
        figures = np.zeros((3, days))
        allowed = self.program.allowed.contiguous().numpy().view(np.uint8)
        fixed = (self.shape, self.terms, allowed, self.arrays, vectors or self.arrays)
        floats, integers = memory_needed(self.shape)
        counter = np.zeros(1, np.int64)

        def work() -> None:
            memory = (_aligned(floats), np.empty(integers, np.int64), figures)
            run(*fixed, counter, float(tolerance), attempt, vectors is not None, *memory)

        run_together(work, min(torch.get_num_threads(), days), allowed.size)
        return figures


def _by_day(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy().reshape(len(tensor), -1)


def _joined(rows: list[Tensor], unused: Tensor) -> np.ndarray:
    if len(rows) > 1:
        return np.concatenate([_by_day(part) for part in rows], 1)
    return _by_day(rows[0] if rows else unused)


def _cut(view: np.ndarray, name: str, like: Tensor) -> Tensor:
    return torch.from_numpy(view[:, _POINT_FIELDS[name], :, : like.shape[-1]])


def _aligned(size: int) -> np.ndarray:
    """Uninitialised memory that starts on a cache line."""
    memory = np.empty(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :]
