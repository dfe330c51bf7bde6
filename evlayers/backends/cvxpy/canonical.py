"""CVXPY's canonical form for diffcp, in time and memory linear in the problem's size."""

from copy import copy
from typing import Any

import numpy as np
from cvxpy.reductions.solvers.conic_solvers.diffcp_conif import DIFFCP
from cvxpy.reductions.utilities import ReducedMat
from scipy import sparse


class Canonicaliser(DIFFCP):
    """CVXPY puts rows in cone order through a matrix with a column for every pair of a variable and
    a parameter, which takes gigabytes at 50 vehicles. The step only moves rows and flips signs, so
    it is run on the row numbers, and its result is applied to the entries.
    """

    def name(self) -> str:
        return "EVLAYERS_DIFFCP"

    @classmethod
    def format_constraints(cls, problem: Any, exp_cone_order: list[int]) -> Any:
        entries = problem.A.tocoo()
        height = entries.shape[0] // (problem.x.size + 1)
        numbers = np.arange(height)
        probe = copy(problem)
        probe.A = sparse.coo_array((numbers + 1.0, (numbers, 0 * numbers)), (entries.shape[0], 1))
        result = super().format_constraints(probe, exp_cone_order)
        moved = result.A.tocoo()
        order = np.argsort(abs(moved.data))
        column, row = np.divmod(entries.row.astype(np.int64), height)
        values = entries.data * np.sign(moved.data[order])[row]
        places = column * height + moved.row[order][row], entries.col
        result.A = sparse.coo_array((values, places), entries.shape)
        result.reduced_A = ReducedMat(result.A, problem.x.size)
        return result
