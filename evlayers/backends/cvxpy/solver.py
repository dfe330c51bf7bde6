"""diffcp with Clarabel behind a `CvxpyLayer`, with every answer checked.

The stock interface reads no status from Clarabel, and diffcp's iterative backward pass can stop far
from its answer and say nothing. Here a solution must meet the optimality conditions, and what is
left of the adjoint's equations is solved directly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import diffcp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.interfaces.base import SolverInterface
from scipy import sparse

from evlayers.backends.cvxpy.canonical import Canonicaliser
from evlayers.backends.cvxpy.conic import ConeProgram, Linearisation, Point
from evlayers.plan import Status

# Tried in turn. Shorter steps get past most stalls near the tip of an exponential cone.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.9, "equilibrate_enable": False},
    {"max_step_fraction": 0.7, "static_regularization_constant": 1e-11},
    {"max_step_fraction": 0.8, "min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-6},
)
# With more rows than this, diffcp's iterations cost far more than the direct solve that follows.
_ITERATIVE_ROWS = 500


@dataclass(frozen=True, eq=False)
class _Solved:
    program: ConeProgram
    point: Point
    adjoint: Callable[..., tuple[Any, np.ndarray, np.ndarray]] | None


class CheckedSolver(SolverInterface):
    """Takes `tolerance`, and `report`, which it calls with the status, as `solver_args`."""

    @property
    def canon_solver_name(self) -> Any:
        # It goes straight to CVXPY, which takes an instance for a solver that has no entry there.
        return Canonicaliser()

    def setup(self, ctx: Any) -> None:
        self._rows, self._pointers, self._shape = ctx.reduced_A.problem_data_index
        self._columns = np.repeat(np.arange(self._shape[1]), np.diff(self._pointers))

    def solve_numpy(
        self, P: Any, q: np.ndarray, A: np.ndarray, dims: Any, solver_args: dict, needs_grad: bool
    ) -> tuple[np.ndarray, np.ndarray, _Solved | None]:
        data = sparse.csc_matrix((A, self._rows, self._pointers), shape=self._shape)
        matrix, right = -data[:, :-1], data[:, -1].toarray().ravel()
        matrix.eliminate_zeros()
        program = ConeProgram(matrix, right, q[:-1], dims_to_solver_dict(dims))
        status, solved = _solve(program, solver_args["tolerance"], needs_grad)
        solver_args["report"](status)
        if solved is None:
            return np.zeros_like(program.c), np.zeros_like(program.b), None
        return solved.point.x, solved.point.y, solved

    def derivative_numpy(
        self, dprimal: np.ndarray, ddual: np.ndarray, saved_state: _Solved | None
    ) -> tuple[None, np.ndarray, np.ndarray]:
        size = abs(dprimal).max()
        if saved_state is None or size == 0:
            return None, np.zeros(self._shape[1]), np.zeros(len(self._rows))
        # diffcp takes anything below 1e-8 for zero, so it is given a vector of size 1.
        db, dc = (size * part for part in _adjoint(saved_state, dprimal / size))
        # The layer's data is [−A, b], whose last column meets a constant 1.
        x, dc = np.append(saved_state.point.x, 1.0), np.append(dc, 0.0)
        y, rows, columns = saved_state.point.y, self._rows, self._columns
        return None, dc, db[rows] * x[columns] - y[rows] * dc[columns]


def _solve(
    program: ConeProgram, tolerance: float, needs_grad: bool
) -> tuple[Status, _Solved | None]:
    if not all(np.isfinite(part).all() for part in (program.A.data, program.b, program.c)):
        return Status.NOT_CONVERGED, None
    # Far more than is demanded, so that the binding constraints stand out for the derivative.
    targets = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), tolerance / 1e5)
    data = program.A, program.b, program.c, program.cones
    for attempt in _ATTEMPTS:
        settings = {"solve_method": "Clarabel", **targets, **attempt}
        adjoint = None
        if needs_grad and len(program.b) <= _ITERATIVE_ROWS:
            x, y, s, _, adjoint = diffcp.solve_and_derivative(*data, mode="lsmr", **settings)
        else:
            (x,), (y,), (s,) = diffcp.solve_only_batch(*([part] for part in data), **settings)
        point = Point(x, y, s)
        if program.error(point) < 1e-4:
            point = program.polished(point)
        if program.error(point) <= tolerance:
            return Status.SOLVED, _Solved(program, point, adjoint)
        if (status := program.certificate(point)) != Status.NOT_CONVERGED:
            return status, None
    return Status.NOT_CONVERGED, None


def _adjoint(solved: _Solved, dx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in `b` and `c`, given the gradient in `x`."""
    linear = Linearisation(solved.program, solved.point.y - solved.point.s)
    zeros = np.zeros_like(solved.program.b)
    right = np.r_[dx, zeros]
    answer = np.zeros_like(right)
    if solved.adjoint is not None:
        _, db, dc = solved.adjoint(dx, zeros, zeros)
        answer = np.r_[-dc, db]
    answer += linear.solve(right - linear.matrix.T @ answer, transposed=True)
    return answer[len(dx) :], -answer[: len(dx)]
