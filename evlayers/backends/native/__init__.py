"""A batched primal-dual interior-point method that exploits the problem's structure."""

import os
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from evlayers.backends.native import mehrotra
from evlayers.backends.native.formulation import formulate, unsupported
from evlayers.backends.native.implicit import Engine, solve_program
from evlayers.backends.problem import Problem, Solution
from evlayers.devices import has_values
from evlayers.sets.base import Stays

__all__ = ["solve", "unsupported"]


def solve(problem: Problem, *, tolerance: float = 1e-8, start: Tensor | None = None) -> Solution:
    """Solve every day to a relative `tolerance`; `start` (B, N, T) kW is a plan to start near."""
    if problem.need.shape[1] == 0:
        return _solve_without_vehicles(problem, tolerance)
    form = formulate(problem)
    kw = form.power_unit[:, None, None]
    warm_power = None if start is None else start.detach() / kw
    power, relief, objective, converged, iterations = solve_program(
        _engine(problem.price), form.program, tolerance, warm_power
    )
    present = form.program.allowed.any(-1)
    if problem.costs.shortfall_price is None:
        converged = converged & (form.stranded == 0).all(-1)
    shortfall = torch.where(present, (form.shortfall_weights * relief).sum(-1), form.stranded)
    return Solution(
        power=power * (kw * converged[:, None, None]),
        shortfall=shortfall * converged[:, None],
        objective=(objective * form.money_unit + form.fixed_cost) * converged,
        converged=converged,
        iterations=iterations,
    )


def _engine(like: Tensor) -> Engine:
    """The compiled kernels on the CPU, unless they are turned off or operators are being traced."""
    on_cpu = like.device.type == "cpu" and has_values(like)
    if not on_cpu or is_in_torch_dispatch_mode() or os.environ.get("EVLAYERS_KERNELS") == "0":
        return mehrotra
    from evlayers.backends.native import kernels  # Numba is slow to import

    return kernels


def _solve_without_vehicles(problem: Problem, tolerance: float) -> Solution:
    """One vehicle of padding spares the solver its empty axes."""
    need = pad(problem.need, (0, 1))
    absent = torch.zeros_like(problem.price).unsqueeze(1)
    padded = replace(problem, stays=Stays(absent), need=need, max_power=need, allowed=absent > 0)
    solution = solve(padded, tolerance=tolerance)
    return replace(solution, power=solution.power[:, :0], shortfall=solution.shortfall[:, :0])
