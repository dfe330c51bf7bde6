"""The charging problem as a PyTorch module."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor, nn

from evlayers._utils.derivatives import first_order, transformed
from evlayers._utils.devices import has_values, require_float64
from evlayers._utils.trees import changed, tensors_in
from evlayers.backends import cuts, native, one_way, worst_mean
from evlayers.backends.diagnosis import diagnose, raise_failures
from evlayers.backends.problem import Kink, Problem, Solution
from evlayers.days import Days
from evlayers.errors import InputError
from evlayers.plan import Costs, MarginalPrices, Plan, Status
from evlayers.sets.base import EnergySet, PresenceSet, PriceSet, Stays
from evlayers.sets.battery import Battery, Storage, net
from evlayers.sets.checks import checked_together, require, require_choice
from evlayers.sets.domains import Positive
from evlayers.sets.expressions import OnTensors
from evlayers.sets.net_load import NetLoadSet
from evlayers.sets.quantity import require_same_device

if TYPE_CHECKING:
    from cvxpy import Expression

    from evlayers.backends.problem import Constraints

Backend = Literal["auto", "native", "cvxpy"]
_NUMBERS = (float, int, Real)  # the abstract class alone is slow to ask


class ChargingLayer(nn.Module):
    """Maps `Days` to the `Plan` of least worst-case cost, differentiably.

    With no arguments it is the textbook linear problem. Every argument is also an attribute, and
    can be changed between calls.

    Args:
        price: a set of price errors, from `evlayers.price`.
        presence: a set of stays, from `evlayers.presence`.
        energy: a set of needs, from `evlayers.energy`.
        net_load: a set of errors in the base load, from `evlayers.net_load`.
        battery: a `Battery` behind the same meter. Smoothing applies to its power too.
        quadratic_cost: money per kW² of site load in each step: a number, (T,) or (B, T).
        demand_charge: money per kW of the day's peak.
        shortfall_price: money per kWh that the plan cannot promise; None allows no shortfall. A
            tensor, which can be learned, is one number, (N,) or (B, N).
        smoothing: `ε` in `(ε/2)·Σ power²`, money per kW². Without it most gradients are zero.
        production_cost: a convex CVXPY function of the site's load (T,) in kW; a vector is summed.
        constraints: a function from a day's `Variables` to a list of CVXPY constraints.
        backend: "native", "cvxpy", or "auto" for native wherever it applies.
        on_failure: "raise" a `SolveError`, or "mask": the day gets zero power and no gradient.
        tolerance: on the relative residuals and duality gap.

    Attributes:
        scaling: in a trained run's layer, what standardises the features of `build_days`.
    """

    scaling: Callable[[Days], Days] | None = None
    # While the controller trains: the smoothing of a second plan, whose gradient the first takes.
    _gradient_smoothing: float | None = None

    def __init__(
        self,
        price: PriceSet | None = None,
        presence: PresenceSet | None = None,
        energy: EnergySet | None = None,
        *,
        net_load: NetLoadSet | None = None,
        battery: Battery | None = None,
        quadratic_cost: Tensor | float = 0.0,
        demand_charge: float = 0.0,
        shortfall_price: Tensor | float | None = None,
        smoothing: float = 0.0,
        production_cost: Callable[[Expression], Expression] | None = None,
        constraints: Constraints | None = None,
        backend: Backend = "auto",
        on_failure: Literal["raise", "mask"] = "raise",
        tolerance: float = 1e-8,
    ) -> None:
        super().__init__()
        self.price, self.presence, self.energy = price, presence, energy
        self.net_load, self.battery = net_load, battery
        for name, rate in (
            ("quadratic_cost", quadratic_cost),
            ("shortfall_price", shortfall_price),
        ):
            if isinstance(rate, Tensor) and not isinstance(rate, nn.Parameter):
                self.register_buffer(name, rate)
        self.quadratic_cost = quadratic_cost
        self.demand_charge, self.shortfall_price = demand_charge, shortfall_price
        self.smoothing, self.tolerance = smoothing, tolerance
        self.production_cost, self.constraints = production_cost, constraints
        self.backend, self.on_failure = backend, on_failure
        self._told_of_fallback = self._told_of_flatness = False
        self._check_settings()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases saved layers without these.
        absent = {name: None for name in ("net_load", "battery") if name not in state["_modules"]}
        super().__setstate__(absent | state)

    def forward(self, days: Days, warm_start: Plan | Tensor | None = None) -> Plan:
        """Plan a batch of days. `warm_start` is an earlier plan, or its power (B, N, T) in kW."""
        transformed()  # refuses vmap before a set trips over it
        problem, start = self.problem(days), _start(warm_start, days)
        if self._gradient_smoothing is None:
            return self._solved(problem, days, start)
        with torch.no_grad():
            sharp = self._solved(problem, days, start)
        smooth = self._solved(replace(problem, smoothing=self._gradient_smoothing), days, start)
        if sharp.battery is not None and smooth.battery is not None:
            battery = sharp.battery + (smooth.battery - smooth.battery.detach())
            sharp = replace(sharp, battery=battery)
        return replace(sharp, power=sharp.power + (smooth.power - smooth.power.detach()))

    def _solved(self, problem: Problem, days: Days, start: Tensor | None) -> Plan:
        backend = self._choose_backend(problem)
        solve = partial(_solve, backend, tolerance=self.tolerance)
        if problem.storage is not None:
            solve = partial(one_way.solve, solve)
        solution, status, reasons = first_order(
            lambda given: _solve_and_judge(solve, days.dtype, *given), (problem, start)
        )
        base_load, shortfall, costs = problem.base_load, solution.shortfall, problem.costs
        if days.durations is not None:
            costs = self._costs(days)
        if any(reasons):
            if self.on_failure == "raise":
                raise_failures(status, reasons)
            solved = solution.converged[:, None]
            base_load = base_load.where(solved, base_load.detach())
            shortfall = shortfall.where(solved, problem.need.detach())
        power, objective, need = solution.power, solution.objective, problem.need
        if days.durations is not None and days.base_load is not None:
            longer = (days.durations - days.step_hours) * problem.price * problem.base_load
            objective = objective + longer.sum(-1) * solution.converged
        if days.delay_price is not None:
            delayed = days.hours() * days.delay_price * problem.base_load
            objective = objective - delayed.sum(-1) * solution.converged
        for kink in problem.kinks:
            objective = objective + (kink.rate * kink.level).sum(-1) * solution.converged
        own: dict[str, Any] = {}
        if (storage := problem.storage) is not None and (flows := solution.flows) is not None:
            battery, upkeep = net(flows), (storage.upkeep * flows).sum((1, 2))
            own = {"battery": battery, "stored": storage.levels(flows), "battery_cost": upkeep}
            own = {name: value.to(days.dtype) for name, value in own.items()}
            base_load = base_load + battery
        if days.dtype == torch.float64:
            load = base_load + power.sum(1)
        else:
            power = _narrowed(power, replace(problem, base_load=base_load), days.dtype)
            load = base_load + power.sum(1, dtype=torch.float64)
            wide = load, shortfall, objective, need, costs
            load, shortfall, objective, need, costs = changed(wide, lambda x: x.to(days.dtype))
        if (node := solution.power.grad_fn) and not (self._told_of_flatness or _is_curved(problem)):
            node.register_prehook(self._tell_of_flatness)
        return Plan(
            power=power,
            load=load,
            shortfall=shortfall,
            objective=objective,
            solved=solution.converged,
            status=status,
            reasons=reasons,
            backend=backend,
            costs=costs,
            iterations=solution.iterations,
            rule=solution.rule,
            constrained=self.constraints is not None,
            need=need,
            _prices=solution.prices,
            **own,
        )

    def problem(self, days: Days) -> Problem:
        """What a backend is given for these days: float64, with every set evaluated."""
        if not isinstance(days, Days):
            raise InputError(f"the layer takes evlayers.Days, not {type(days).__name__}")
        if days.dtype != torch.float64:
            require_float64(days.device)
            days = days.to(torch.float64)
        if days.raw_features and self.scaling is not None:
            days = self.scaling(days)
        with checked_together():
            self._check_settings()
            storage = None if self.battery is None else self.battery(days)
            days, storage, kinks = _with_export(days, storage)
            price_errors = None if self.price is None else self.price(days)
            stays = Stays(days.presence) if self.presence is None else self.presence(days)
            need = days.energy if self.energy is None else self.energy(days)
            recourse = None if self.presence is None else self.presence.recourse(days, stays)
            need_recourse = None if self.energy is None else self.energy.recourse(days)
            if self.net_load is not None:
                days = _with_margin(days, self.net_load(days))
        if (storage or kinks) and (recourse or need_recourse):
            raise InputError(
                "a recourse plan takes no battery, export price or export limit; use a plain set"
            )
        if need_recourse is not None and stays.region is not None:
            raise InputError(
                "recourse in energy needs known presence, since a need is measured at plug-in; "
                "drop the presence set, or use energy.Interval"
            )
        circuits = days.circuits if days.vehicles else None
        if circuits is not None:
            # A limit of zero would leave the solver no interior; its vehicles are not allowed.
            circuits = replace(circuits, limit=circuits.limit.where(circuits.limit > 0, math.inf))
        problem = Problem(
            price=days.price,
            price_errors=price_errors,
            stays=stays,
            need=need,
            max_power=days.charger_limits(),
            allowed=stays.allowed(days),
            site_limit=None if days.site_limit is None else days.site_limits(),
            base_load=days.base_loads(),
            peak_so_far=days.peak_so_far,
            step_hours=float(days.step_hours),
            costs=self._costs(days),
            smoothing=float(self.smoothing),
            constraints=self.constraints,
            recourse=recourse or need_recourse,
            circuits=circuits,
            peak_allowance=days.peak_allowance,
            demand_factor=days.demand_factor,
            storage=storage,
            kinks=kinks,
        )
        if days.peak_allowance is not None:
            so_far = (
                days.price.new_zeros(len(days)) if days.peak_so_far is None else days.peak_so_far
            )
            problem = replace(problem, peak_so_far=so_far.clamp(min=0))
        return problem if days.durations is None else _on_unequal_steps(problem, days)

    def extra_repr(self) -> str:
        names = ("demand_charge", "shortfall_price", "smoothing", "backend", "on_failure")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def _costs(self, days: Days) -> Costs:
        rate = self.quadratic_cost
        if isinstance(rate, Tensor):
            require_same_device("quadratic_cost", rate, days)
            if rate.shape not in ((), (days.steps,), days.price.shape):
                raise InputError(
                    f"quadratic_cost has shape {tuple(rate.shape)}; it must be one number, "
                    f"({days.steps},) or {tuple(days.price.shape)}"
                )
        lack = self.shortfall_price
        if isinstance(lack, Tensor):
            require_same_device("shortfall_price", lack, days)
            if lack.shape not in ((), (days.vehicles,), days.energy.shape):
                raise InputError(
                    f"shortfall_price has shape {tuple(lack.shape)}; it must be one number, "
                    f"({days.vehicles},) or {tuple(days.energy.shape)}"
                )
            lack = lack.double().expand_as(days.energy)
        if lack is not None and days.shortfall_factor is not None:
            lack = lack * days.shortfall_factor.double()
        return Costs(
            rate.double() if isinstance(rate, Tensor) else float(rate),
            float(self.demand_charge),
            lack if lack is None or isinstance(lack, Tensor) else float(lack),
            None if self.production_cost is None else OnTensors(self.production_cost),
        )

    def _check_settings(self) -> None:
        for name, kind in (("price", PriceSet), ("presence", PresenceSet), ("energy", EnergySet)):
            given = getattr(self, name)
            if not (given is None or isinstance(given, kind)):
                hint = ", such as Scenarios(shifts)" if type(given).__name__ == "Shifts" else ""
                raise InputError(
                    f"{name} is {type(given).__name__}; give a set from evlayers.{name}{hint}"
                )
        if not isinstance(self.net_load, NetLoadSet | None):
            named = type(self.net_load).__name__
            raise InputError(f"net_load is {named}; give a set from evlayers.net_load")
        if not isinstance(self.battery, Battery | None):
            raise InputError(f"battery is {type(self.battery).__name__}; give evlayers.Battery")
        for name in ("quadratic_cost", "demand_charge", "shortfall_price", "smoothing"):
            value = getattr(self, name)
            if name in ("quadratic_cost", "shortfall_price") and isinstance(value, Tensor):
                require(name, value, *Positive().check(value))
            elif value is None and name == "shortfall_price":
                continue
            elif not (isinstance(value, _NUMBERS) and 0 <= float(value) < math.inf):
                raise InputError(f"{name} is {value!r}; give a finite number, 0 or more")
        for name in ("production_cost", "constraints"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise InputError(f"{name} must be a function that builds CVXPY expressions")
        if not (isinstance(self.tolerance, _NUMBERS) and 0 < self.tolerance < 1):
            raise InputError(f"tolerance is {self.tolerance!r}; give a small number, such as 1e-8")
        require_choice("backend", self.backend, ("auto", "native", "cvxpy"))
        require_choice("on_failure", self.on_failure, ("raise", "mask"))

    def _choose_backend(self, problem: Problem) -> str:
        if self.backend == "cvxpy":
            return "cvxpy"
        obstacle = problem.needs_cvxpy() or native.unsupported(cuts.outline(problem))
        if obstacle is None:
            return "native"
        if self.backend == "native":
            raise InputError(
                f"the native backend cannot solve {obstacle}; use backend='auto' or 'cvxpy'"
            )
        if not self._told_of_fallback:
            self._told_of_fallback = True
            warnings.warn(
                f"the native backend cannot solve {obstacle}, so this layer uses cvxpy, which is "
                "slower and runs on the CPU; pass backend='cvxpy' to silence this",
                stacklevel=6,
            )
        return "cvxpy"

    def _tell_of_flatness(self, gradients: tuple[Tensor | None, ...]) -> None:
        if gradients[0] is not None and not self._told_of_flatness:
            self._told_of_flatness = True
            warnings.warn(
                "this layer has no smoothing, so its plan jumps from one corner to another and "
                "most gradients are zero; to train it, give smoothing, such as smoothing=1e-3",
                stacklevel=1,
            )


def _with_export(
    days: Days, storage: Storage | None
) -> tuple[Days, Storage | None, tuple[Kink, ...]]:
    """Where the site can export, a kWh costs what export earns, and the rest is due on import.

    That rest is due on the offered load. Were it a discount on export, offers to absent vehicles
    would seem to use up a surplus.
    """
    if (earned := days.export_price) is not None:
        rule = "above the price, the problem is not convex; give no more than that"
        require("export_price", earned, earned <= days.price, rule)
    price, kinks = days.price, []
    for level, rate in days.export_rates():
        lowest = days.base_loads() - (0.0 if storage is None else storage.kw[:, None])
        reached = (lowest < level) & (rate > 0)
        price, rate = price - rate * reached, days.hours() * rate * reached
        kinks.append(Kink(level.where(reached, 0.0), rate))
        if storage is not None:
            storage = replace(storage, bill=storage.bill - torch.stack([rate, -rate], 1))
    price = price if days.delay_price is None else price + days.delay_price
    return days if price is days.price else days.replace_unchecked(price=price), storage, (*kinks,)


def _with_margin(days: Days, margin: Tensor) -> Days:
    """Days whose limit and peak hold when the base load is higher by `margin` (B, T) kW."""
    allowance = -margin if days.peak_allowance is None else days.peak_allowance - margin
    limit = None if days.site_limit is None else days.site_limits() - margin
    return days.replace_unchecked(peak_allowance=allowance, site_limit=limit)


def _on_unequal_steps(problem: Problem, days: Days) -> Problem:
    """Backends know one length of step, so whatever grows with a step's length is weighted."""
    if problem.recourse is not None:
        days.require_equal_steps("recourse")
    weights, errors, costs = days.hours() / days.step_hours, problem.price_errors, problem.costs
    if isinstance(costs.quadratic_cost, Tensor) or costs.quadratic_cost:
        costs = replace(costs, quadratic_cost=costs.quadratic_cost * weights)
    return replace(
        problem,
        price_errors=errors and errors.weighted(weights),
        stays=problem.stays.weighted(weights),
        costs=costs,
        smoothing_weights=weights,
    )


def _is_curved(problem: Problem) -> bool:
    rates = problem.smoothing, problem.costs.quadratic_cost, problem.costs.production_cost
    return any(isinstance(rate, Tensor) or rate for rate in rates)


def _solve(
    backend: str, problem: Problem, *, tolerance: float, start: Tensor | None = None
) -> Solution:
    if problem.price.shape[0] == 0:
        # Added to no days, this changes nothing, and gives every datum a gradient of zero.
        data = sum(x.sum() for x in tensors_in(problem) if x.requires_grad)
        nothing = problem.price.sum(-1) + data
        prices = partial(MarginalPrices, problem.need, *problem.limits())
        power, lack = problem.allowed.double() + data, problem.need + data
        flows = None if problem.storage is None else problem.storage.gain + data
        return Solution(power, lack, nothing, nothing.bool(), prices=prices, flows=flows)
    if backend == "native" and problem.stays.ambiguity is not None:
        return worst_mean.solve(_natively, problem, tolerance=tolerance, start=start)
    if backend == "native":
        return _natively(problem, tolerance=tolerance, start=start)
    from evlayers.backends import cvxpy  # slow to load, so only on demand

    return cvxpy.solve(problem, tolerance=tolerance)


def _natively(problem: Problem, *, tolerance: float, start: Tensor | None) -> Solution:
    if cuts.has_polytopes(problem):
        return cuts.solve(native.solve, problem, tolerance=tolerance, start=start)
    return native.solve(problem, tolerance=tolerance, start=start)


def _solve_and_judge(
    solve: Callable[..., Solution], dtype: torch.dtype, problem: Problem, start: Tensor | None
) -> tuple[Solution, tuple[Status, ...], tuple[str, ...]]:
    """The solution, each day's status, and the cause of each failure."""
    solution, count = solve(problem, start=start), len(problem.price)
    if not has_values(solution.converged) or all(solution.converged.tolist()):
        return solution, (Status.SOLVED,) * count, ("",) * count
    if dtype == torch.float32 and problem.costs.shortfall_price is None:
        # A need that exactly fills its stay can exceed it once rounded to float32.
        eased = problem.need * (1 - 4 * torch.finfo(dtype).eps)
        need = problem.need.where(solution.converged[:, None], eased)
        solution = solve(replace(problem, need=need), start=start)
    return solution, *diagnose(problem, solution, solve)


def _start(warm_start: Plan | Tensor | None, days: Days) -> Tensor | None:
    if warm_start is None:
        return None
    power = warm_start.power if isinstance(warm_start, Plan) else warm_start
    if not isinstance(power, Tensor) or power.shape != days.presence.shape:
        raise InputError(
            f"warm_start must be a Plan or power of shape {tuple(days.presence.shape)}"
        )
    require_same_device("warm_start", power, days)
    return power.detach().double()


def _narrowed(power: Tensor, problem: Problem, dtype: torch.dtype) -> Tensor:
    """Power in `dtype`, lowered by a few roundings so that it and its sum keep the limits."""
    if dtype == torch.float64:
        return power
    rounding = torch.finfo(dtype).eps
    if problem.site_limit is None and problem.circuits is None:
        return (power * (1 - rounding)).to(dtype)
    with torch.no_grad():
        factor = torch.full_like(power[:, :1, :], 1 - rounding)
        if problem.site_limit is not None:
            room = problem.site_limit * (1 - 4 * rounding) - problem.base_load
            room = (room - 4 * rounding * problem.base_load.abs()).clamp(min=0)
            total = power.sum(1)
            factor = factor.minimum((room / total.where(total > 0, 1.0))[:, None])
        if (circuits := problem.circuits) is not None:
            loads = circuits.loads(power) + 4 * rounding * circuits.weights.abs() @ power
            factor = factor.minimum(circuits.share(loads))
    return (power + power.detach() * (factor - 1)).to(dtype)
