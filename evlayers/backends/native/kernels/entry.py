"""The one compiled function that Python calls. It is cached on disk after its first use."""

import hashlib
from pathlib import Path
from typing import Any

from numba import njit

from evlayers.backends.native.kernels.compiler import kernel
from evlayers.backends.native.kernels.day import Batch, Shape
from evlayers.backends.native.kernels.lanes import after, pointer, take_ticket
from evlayers.backends.native.kernels.mehrotra import optimise, respond
from evlayers.backends.native.kernels.packing import (
    lay_out,
    pack_program,
    transfer_point,
    transfer_vector,
)
from evlayers.backends.native.settings import Attempt


@kernel
def _one_day(shape: Shape, terms: Any, allowed: Any, arrays: Any, index: int) -> Batch:
    """`arrays` are the float fields of `Batch`, each (B, size)."""
    return Batch(
        pointer(terms), after(pointer(allowed), index * shape.fleet * shape.steps),
        _of(arrays[0], index), _of(arrays[1], index), _of(arrays[2], index),
        _of(arrays[3], index), _of(arrays[4], index), _of(arrays[5], index),
        _of(arrays[6], index), _of(arrays[7], index), _of(arrays[8], index),
        _of(arrays[9], index), _of(arrays[10], index), _of(arrays[11], index),
        _of(arrays[12], index), _of(arrays[13], index), _of(arrays[14], index),
        _of(arrays[15], index),
    )  # fmt: skip


@kernel
def _of(array: Any, index: int) -> Any:
    return after(pointer(array), index * array.shape[1])


def _sources_digest() -> str:
    here = Path(__file__).parent
    files = [*sorted(here.glob("*.py")), here.parent / "settings.py", here.parent / "program.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _compile() -> Any:
    # Numba's cache watches this file alone, but its key includes what a function closes over.
    digest = int(_sources_digest()[:15], 16)

    def run(
        shape: Shape,
        terms: Any,
        allowed: Any,
        arrays: Any,
        vectors: Any,
        counter: Any,
        tolerance: float,
        attempt: Attempt,
        adjoint: bool,
        memory: Any,
        integers: Any,
        figures: Any,
    ) -> int:
        """Solve days in place until none is left; for the `adjoint`, the systems in `vectors`."""
        floats, tables = pointer(memory), pointer(integers)
        for _ in range(len(allowed)):
            index = take_ticket(pointer(counter))
            if index >= len(allowed):
                break
            batch = _one_day(shape, terms, allowed, arrays, index)
            day = lay_out(shape, batch.allowed, floats, tables)
            # Flags that are not literals, or Numba would compile their takers once for each value.
            inward, outward = index < 0, index >= 0
            pack_program(day, batch, inward)
            transfer_point(day, batch, inward)
            if adjoint:
                batch = _one_day(shape, terms, allowed, vectors, index)
                transfer_vector(day, day.rhs, batch, inward)
                respond(day, attempt, adjoint)
                transfer_vector(day, day.d_primal, batch, outward)
            else:
                figures[0, index], figures[1, index], figures[2, index] = optimise(
                    day, tolerance, attempt, adjoint
                )
                transfer_point(day, batch, outward)
        return digest

    try:
        return njit(nogil=True, cache=True)(run)
    except RuntimeError:  # no folder can be written to, so every process compiles
        return njit(nogil=True)(run)


run = _compile()
