"""A batched primal-dual interior-point method that exploits the problem's structure."""

import warnings
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from evlayers import kernels
from evlayers.backends.native import compiled, on_cpu, reference
from evlayers.backends.native.certificate import holds
from evlayers.backends.native.engine import Answer, Table
from evlayers.backends.native.formulation import formulate, unsupported
from evlayers.backends.native.implicit import solve_program
from evlayers.backends.native.program import Program, take
from evlayers.backends.native.scaling import scaled
from evlayers.backends.problem import Problem, Solution
from evlayers.plan import MarginalPrices
from evlayers.sets.base import Stays

__all__ = ["solve", "unsupported"]


def solve(problem: Problem, *, tolerance: float = 1e-8, start: Tensor | None = None) -> Solution:
    """Solve every day to a relative `tolerance`; `start` (B, N, T) kW is a plan to start near."""
    if (fleet := problem.need.shape[1]) == 0:
        return _solve_without_vehicles(problem, tolerance)
    form = formulate(problem)
    fits = len(form.program.terms) <= compiled.MAX_TERMS
    engine = compiled if fits and kernels.available(form.program.allowed) else reference
    answer = solve_program(engine, form.program, tolerance, start)
    if engine is compiled and kernels.needs_checking(form.program.allowed):
        answer = _checked(answer, form.program, tolerance, start)
    weights, power, relief, flows = form.shortfall_weights, answer.power, answer.relief, None
    if problem.storage is not None:
        power, flows = power[:, :fleet], power[:, fleet:-1, : problem.storage.gain.shape[-1]]
    shortfall = relief.squeeze(-1) if weights is None else (weights * relief).sum(-1)
    objective = answer.objective
    for cost in form.fixed_costs:
        objective = objective.addcmul(cost, answer.converged)
    return Solution(
        power=power,
        shortfall=problem.step_hours * shortfall,
        objective=objective,
        converged=answer.converged,
        iterations=answer.iterations,
        prices=partial(_marginal_prices, problem, answer.table, answer.converged),
        flows=flows,
    )


def _checked(answer: Answer, program: Program, tolerance: float, start: Tensor | None) -> Answer:
    """A device's answer if it holds up, and else the CPU's."""
    passed = holds(program, answer, tolerance)
    if (passed & answer.converged).all():
        return answer
    if not (passed | ~answer.converged).all():
        fault = "a plan from the CUDA kernel failed its check"
    elif _any_converges(program, ~answer.converged, tolerance):
        fault = "the CUDA kernel gave up on a day that has a plan"
    else:
        return answer
    warnings.warn(
        f"{fault}, so the CPU solved that batch again; "
        "please report this, with the output of 'evlayers doctor'",
        stacklevel=1,
    )
    return solve_program(on_cpu, program, tolerance, start)


@torch.no_grad()
def _any_converges(program: Program, among: Tensor, tolerance: float) -> bool:
    days = take(scaled(program)[0], among.nonzero().flatten())  # scaled, it has all its axes
    return bool(on_cpu.solve(days, tolerance, None, False).converged.any())


@torch.no_grad()
def _marginal_prices(problem: Problem, values: Tensor, converged: Tensor) -> MarginalPrices:
    # Offsets and refunds are in proportion to the needs, so at 1 kWh they are their own slopes.
    form = formulate(replace(problem, need=torch.ones_like(problem.need)))
    table, site = Table(form.program, values), len(form.program.vehicle_terms)
    fleet = problem.need.shape[1]
    need = (table.dual(0) * form.program.terms[0].offset).sum(-1)
    if form.refunded is not None:
        need = need + form.refunded * converged[:, None]
    circuits = None
    if form.circuit_unit is not None:
        duals = table.dual(site + len(form.program.site_terms) - 1)[..., 0]
        circuits = duals.unflatten(1, (form.circuit_unit.shape[1], -1)) / form.circuit_unit
    site_limit = None if problem.site_limit is None else table.dual(site)[:, 0].clone()
    return MarginalPrices(need, table.ceiling_dual()[:, :fleet, 0].clone(), site_limit, circuits)


def _solve_without_vehicles(problem: Problem, tolerance: float) -> Solution:
    """One vehicle of padding spares the solver its empty axes."""
    need = pad(problem.need, (0, 1))
    absent = torch.zeros_like(problem.price).unsqueeze(1)
    padded = replace(problem, stays=Stays(absent), need=need, max_power=need, allowed=absent > 0)
    padded = replace(padded, costs=problem.costs.without_vehicles(), losses=None)
    return solve(padded, tolerance=tolerance).without_vehicles()
