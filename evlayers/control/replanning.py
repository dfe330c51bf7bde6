"""The rolling horizon: plan, run a few steps, see what happened, and plan again."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from evlayers.data.live_features import live_features
from evlayers.data.outlook import Outlook, Progress, outlook_for, stay_presence
from evlayers.days import Days
from evlayers.devices import has_values
from evlayers.errors import InputError, SolveError
from evlayers.plan import Plan
from evlayers.simulation.observer import Observer
from evlayers.simulation.replay import Outcome, Simulation, require_same_days, shares


class Planner(Protocol):
    """A `ChargingLayer`, or anything that plans like one."""

    def __call__(self, days: Days, *, warm_start: Plan | Tensor | None = None) -> Plan: ...


@dataclass(frozen=True, eq=False)
class Rollout:
    """Days run under re-planning.

    Attributes:
        outcome: what they came to.
        offered: (B, N, T) kW offered by the plan in force; zero where an idle stretch was skipped.
        solved: (B,) bool; every plan of the day was solved. Where a layer masks a failure, the
            day's last solved plan stays in force.
    """

    outcome: Outcome
    offered: Tensor
    solved: Tensor


def roll(
    layer: Planner,
    expected: Days,
    actual: Days,
    outlook: Outlook | None = None,
    *,
    every: int = 4,
    sharing: bool | None = None,
    through_state: bool = True,
    skip_idle: bool = True,
) -> Rollout:
    """Run the days, planning anew every `every` steps from what has been seen. Differentiable.

    Args:
        layer: the planner. It needs a shortfall price, as a day can turn out to be infeasible.
        expected: the days as known beforehand.
        actual: what happens. A plan sees only the steps of it that have run.
        outlook: the visits that each vehicle might make. Without it, the stay and the need in
            `expected` stand until the day contradicts them.
        every: steps between plans.
        sharing: as in `replay`.
        through_state: False treats the energy delivered and the peak so far as constants in
            each plan, which drops the gradient of one plan's effect on later plans.
        skip_idle: solve only the days on which some vehicle will be there to follow the plan.
            The outcome is the same. Turn it off for a layer that holds a tensor for each day.
    """
    require_same_days(expected, actual)
    if not (isinstance(every, int) and every >= 1):
        raise InputError(f"every is {every!r}; give a whole number of steps, at least 1")
    outlook = outlook_for(expected, outlook)
    simulation = Simulation(actual)
    observer = Observer(simulation)
    solved = torch.ones_like(actual.price[:, 0], dtype=torch.bool)
    latest, offered = torch.zeros_like(actual.presence), []
    plan: Plan | None = None
    for step in range(0, actual.steps, every):
        stretch = slice(step, step + every)
        with torch.set_grad_enabled(through_state and torch.is_grad_enabled()):
            progress = observer.progress()
        rows = _busy_days(actual.presence[..., stretch], progress, skip_idle)
        power = torch.zeros_like(latest)
        if len(rows):
            days = expected[rows]
            if step:
                days = _revised(days, progress[rows], outlook[rows])
            start = None if plan is None else latest[rows]
            plan = _plan(layer, days, start, rows)
            in_force = plan.power.to(power.dtype).where(plan.solved[:, None, None], latest[rows])
            power = power.index_copy(0, rows, in_force)
            latest = latest.index_copy(0, rows, in_force.detach())
            solved = solved.index_copy(0, rows, solved[rows] & plan.solved)
        simulation.follow(power, step + every, plan is not None and shares(plan, sharing))
        offered.append(power[..., stretch].clone())
    costs = (layer(expected) if plan is None else plan).costs
    return Rollout(simulation.outcome(costs, solved), torch.cat(offered, -1), solved)


def replan(
    layer: Planner,
    expected: Days,
    progress: Progress,
    outlook: Outlook | None = None,
    warm_start: Plan | Tensor | None = None,
) -> Plan:
    """Plan the rest of the days from `progress`. Power is zero in the steps that have run."""
    return layer(revise(expected, progress, outlook), warm_start=warm_start)


def revise(expected: Days, progress: Progress, outlook: Outlook | None = None) -> Days:
    """What is left of the days, as it looks after `progress`.

    Vehicles that have left or are full are gone. The others get the stay and the remaining need
    that their outlook gives, once the visits that the day has contradicted are discounted.
    """
    progress.check(expected)
    if progress.step == 0 and not (progress.arrived | progress.finished).any():
        return expected.replace(peak_so_far=progress.peak)
    return _revised(expected, progress, outlook_for(expected, outlook))


def _revised(expected: Days, progress: Progress, outlook: Outlook) -> Days:
    hours, steps = expected.step_hours, expected.steps
    belief = outlook.expect(progress, hours)
    wanted = belief.energy > 0
    come = belief.arrival.clamp(progress.step * hours, (steps - 1) * hours)
    go = torch.where(wanted, belief.departure.clamp(min=come + hours), come)
    days = expected.replace(
        presence=stay_presence(come, go, steps, hours),
        energy=belief.energy,
        first_step=progress.step,
        arrived=progress.arrived,
        peak_so_far=progress.peak,
    )
    if not outlook.live_features:
        return days
    of_days, of_vehicles = live_features(days, progress, outlook.expect(), belief)
    return days.replace(
        day_features=_ending_in(expected.day_features, of_days),
        vehicle_features=_ending_in(expected.vehicle_features, of_vehicles),
    )


def _busy_days(presence: Tensor, progress: Progress, skip_idle: bool) -> Tensor:
    """The rows of the days on which a vehicle can draw in the stretch `presence` (B, N, ·)."""
    if not (skip_idle and has_values(presence)):
        return torch.arange(len(presence), device=presence.device)
    return ((presence > 0).any(-1) & ~progress.finished).any(-1).nonzero().squeeze(-1)


def _plan(layer: Planner, days: Days, start: Tensor | None, rows: Tensor) -> Plan:
    try:
        plan = layer(days, warm_start=start)
    except SolveError as error:
        raise SolveError(
            f"re-planning days {rows.tolist()} (numbered from 0 below) at step {days.first_step}: "
            f"{error}"
        ) from error
    if plan.rule is not None:
        raise InputError(
            "a recourse plan already follows the day and cannot be re-planned; "
            "use replay, or a layer without recourse"
        )
    return plan


def _ending_in(features: Tensor | None, live: Tensor) -> Tensor | None:
    if features is None:
        return None
    return torch.cat([features[..., : -live.shape[-1]], live], -1)
