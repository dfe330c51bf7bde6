"""The optimality conditions of `min cᵀx` over `Ax + s = b`, `s` in a cone, and their derivative.

With `v = y − s` and `Π` the projection on the dual cone, the conditions are two equations:

    AᵀΠ(v) + c = 0,    Ax + Π(v) − v − b = 0.

diffcp supplies the derivative `D` of `Π`. A projection on a cone scales with `v`, so `Π(v) = Dv`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from diffcp import _diffcp, cones
from scipy import sparse
from scipy.sparse.linalg import splu

from evlayers.plan import Status

_REGULARISATION = 1e-9
_REFINEMENTS = 6
_NEWTON_STEPS = 8
_CERTIFICATE = 1e-6


class Point(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    s: np.ndarray


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """`A`, `b`, `c`, and the cones as diffcp describes them."""

    A: sparse.csc_matrix
    b: np.ndarray
    c: np.ndarray
    cones: dict[str, Any]

    def error(self, point: Point) -> float:
        """The largest relative residual or duality gap. Each row is judged by its own size."""
        (x, y, s), sizes = point, abs(self.A)
        primal = abs(self.A @ x + s - self.b) / (1 + abs(self.b) + sizes @ abs(x))
        dual = abs(self.A.T @ y + self.c) / (1 + abs(self.c) + sizes.T @ abs(y))
        gap = abs(self.c @ x + self.b @ y) / (1 + abs(self.c @ x))
        return float(np.nan_to_num(np.max([primal.max(), dual.max(), gap]), nan=np.inf))

    def certificate(self, point: Point) -> Status:
        """What a point that is no solution proves."""
        x, y, s = point
        if abs(self.A.T @ y).max() < -_CERTIFICATE * (self.b @ y):
            return Status.INFEASIBLE
        if abs(self.A @ x + s).max() < -_CERTIFICATE * (self.c @ x):
            return Status.UNBOUNDED
        return Status.NOT_CONVERGED

    def polished(self, point: Point) -> Point:
        """The best of a few Newton steps.

        On a curved cone, a duality gap of 1e-10 still leaves an error of 1e-5 in `x`.
        """
        best, x, v = point, point.x, point.y - point.s
        linear = Linearisation(self, v)
        for _ in range(_NEWTON_STEPS):
            y = linear.projection @ v
            step = linear.solve(-np.r_[self.A.T @ y + self.c, self.A @ x + y - v - self.b])
            x, v = x + step[: len(x)], v + step[len(x) :]
            linear = Linearisation(self, v)
            y = linear.projection @ v
            error = self.error(Point(x, y, y - v))
            if error < self.error(best):
                best = Point(x, y, y - v)
            if not 1e-12 < error < 1:
                break
        return best


class Linearisation:
    """The Jacobian of the optimality conditions in `(x, v)`."""

    def __init__(self, program: ConeProgram, v: np.ndarray) -> None:
        self.program = program
        self.projection = _projection_derivative(program.cones, v)
        rows, columns = program.A.shape
        self._shift = _REGULARISATION * np.r_[np.ones(columns), -np.ones(rows)]

    @cached_property
    def matrix(self) -> sparse.csc_matrix:
        A, D = self.program.A, self.projection
        return sparse.bmat([[None, A.T @ D], [A, D - sparse.identity(A.shape[0])]], format="csc")

    @cached_property
    def _factors(self) -> Any:
        return splu((self.matrix + sparse.diags(self._shift)).tocsc(), diag_pivot_thresh=0.01)

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve by sparse LU, with no move along directions in which the solution is not unique."""
        matrix, trans = (self.matrix.T, "T") if transposed else (self.matrix, "N")
        # Only the part of `right` that nothing can meet survives this filter. Left in, it would
        # be divided by the regularisation.
        unmet = right
        for _ in range(3):
            unmet = self._shift * self._factors.solve(unmet, trans)
        answer = np.zeros_like(right)
        for _ in range(_REFINEMENTS):
            answer += self._factors.solve(right - unmet - matrix @ answer, trans)
        return answer


def _projection_derivative(dimensions: dict[str, Any], v: np.ndarray) -> sparse.csr_matrix:
    """diffcp's operator as a block-diagonal matrix: one product reads a column of every block."""
    parsed = cones.parse_cone_dict(dimensions)
    operator = _diffcp.dprojection(v, cones.parse_cone_dict_cpp(parsed), True)
    blocks: list[int] = []
    for kind, size in parsed:
        if kind in (cones.SOC, cones.PSD):
            blocks += [n if kind == cones.SOC else cones.vec_psd_dim(n) for n in size]
        else:
            blocks += [3 if kind in (cones.EXP, cones.EXP_DUAL) else 1] * size
    sizes = np.array(blocks)
    starts = np.cumsum(sizes) - sizes
    first = np.repeat(starts, sizes)
    rows, columns, values = [], [], []
    for offset in range(sizes.max()):
        probe = np.zeros(len(v))
        probe[starts[sizes > offset] + offset] = 1
        image = operator.matvec(probe)
        filled = np.flatnonzero(image)
        rows.append(filled)
        columns.append(first[filled] + offset)
        values.append(image[filled])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_matrix(entries, shape=(len(v), len(v)))
