"""A sparse program that is built block by block, and solved by HiGHS or Clarabel."""

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from evlayers.errors import SolveError

# A sum of matrices, each times the block of columns with this number.
Sum = dict[int, sparse.sparray]


class Program:
    """Minimise a linear cost over columns that lie between 0 and their bounds.

    Attributes:
        cost, upper: by block of columns.
    """

    def __init__(self) -> None:
        self.cost: list[np.ndarray] = []
        self.upper: list[np.ndarray] = []
        self._whole: list[np.ndarray] = []
        self._rows: list[tuple[Sum, np.ndarray]] = []
        self._lines: list[Sum] = []

    def columns(self, cost: np.ndarray, upper: np.ndarray | float, whole: bool = False) -> int:
        """A new block. Beside a `line`, none is kept whole."""
        self.cost.append(np.array(cost, float))
        self.upper.append(np.broadcast_to(upper, len(cost)).astype(float))
        self._whole.append(np.full(len(cost), whole))
        return len(self.cost) - 1

    def at_most(self, rows: Sum, room: np.ndarray) -> None:
        self._rows.append((rows, room))

    def line(self, rows: Sum) -> None:
        """Each of these complex rows has a modulus of 1 at most."""
        self._lines.append(rows)

    def solve(self, simplex: bool = False) -> list[np.ndarray]:
        """A linear program takes the dual `simplex` method, or else an interior-point one."""
        cost, upper, whole = map(np.concatenate, (self.cost, self.upper, self._whole))
        rows = self._matrix([each for each, _ in self._rows])
        room = np.concatenate([each for _, each in self._rows])
        if not len(cost):
            found = cost
        elif self._lines:
            found = _conic(cost, rows, room, upper, self._matrix(self._lines))
        else:
            found = _linear(cost, rows, room, upper, whole, "highs-ds" if simplex else "highs-ipm")
        return np.split(found, np.cumsum([len(each) for each in self.cost])[:-1])

    def _matrix(self, sums: list[Sum]) -> sparse.sparray:
        def row(parts: Sum) -> list[sparse.sparray]:
            height = next(iter(parts.values())).shape[0]
            empty = (sparse.csr_array((height, len(each))) for each in self.cost)
            return [parts.get(block, zeros) for block, zeros in enumerate(empty)]

        return sparse.block_array([row(parts) for parts in sums])


def ones(rows: np.ndarray, count: int) -> sparse.csr_array:
    """(count, len(rows)) with a one in each column."""
    entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
    return sparse.csr_array(entries, shape=(count, len(rows)))


def _linear(
    cost: np.ndarray,
    rows: sparse.sparray,
    room: np.ndarray,
    upper: np.ndarray,
    whole: np.ndarray,
    method: str,
) -> np.ndarray:
    if whole.any():
        below = LinearConstraint(rows, ub=room)
        found = milp(cost, constraints=below, bounds=Bounds(0, upper), integrality=whole)
    else:
        bounds = np.column_stack([np.zeros_like(upper), upper])
        found = linprog(cost, rows, room, bounds=bounds, method=method)
    if found.x is None:
        raise SolveError(f"the least bill in hindsight was not found: {found.message}")
    return found.x


def _conic(
    cost: np.ndarray,
    rows: sparse.sparray,
    room: np.ndarray,
    upper: np.ndarray,
    lines: sparse.sparray,
) -> np.ndarray:
    """As `_linear`, and with `|lines @ x| ≤ 1`."""
    count, bounded = lines.shape[0], np.isfinite(upper)
    each = sparse.eye_array(len(upper), format="csr")
    parts = sparse.vstack([sparse.csr_array(lines.shape), lines.real, lines.imag], format="csr")
    parts = parts[np.arange(3 * count).reshape(3, count).T.ravel()]
    matrix = sparse.csc_matrix(sparse.vstack([rows, each[bounded], -each, parts]))
    matrix.eliminate_zeros()
    right = np.concatenate([room, upper[bounded], np.zeros(len(upper)), np.tile([1, 0, 0], count)])
    cones = [clarabel.NonnegativeConeT(len(right) - 3 * count)]
    cones += [clarabel.SecondOrderConeT(3)] * count
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    flat = sparse.csc_matrix(each.shape)
    found = clarabel.DefaultSolver(flat, cost, matrix, right, cones, settings).solve()
    if not str(found.status).endswith("Solved"):
        raise SolveError(f"the least bill in hindsight was not found: {found.status}")
    return np.clip(found.x, 0, upper)
