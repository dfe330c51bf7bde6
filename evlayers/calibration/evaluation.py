"""Every policy on the test days."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from evlayers.calibration.continuous.evaluation import evaluate_records, held_out
from evlayers.calibration.daily.planner import costs_of
from evlayers.calibration.daily.policies import POLICIES, chunks, follow, happened, operate
from evlayers.calibration.daily.results import DailyResults, Evaluation
from evlayers.calibration.daily.sizing import adapted, price_scores
from evlayers.calibration.entrants import checked, checked_plan, require_new
from evlayers.calibration.inputs import complete
from evlayers.calibration.progress import Progress, quiet
from evlayers.calibration.saved.run import Run
from evlayers.data.readers import Prices, Sessions
from evlayers.data.sitedays import SiteDays
from evlayers.days import Days
from evlayers.errors import InputError
from evlayers.plan import Plan
from evlayers.simulation.hindsight import oracle

__all__ = ["DayView", "Evaluation", "evaluate", "show_day"]


@dataclass(frozen=True, eq=False)
class DayView:
    """One day under one plan.

    Attributes:
        expected: the day as forecast, before any learned correction.
        actual: what happened.
        offered: (N, T) kW.
        drawn: (N, T) kW.
        step_starts: (T,) in the site's zone.
        vehicles: the `N` sessions.
    """

    expected: Days
    actual: Days
    offered: Tensor
    drawn: Tensor
    step_starts: pd.DatetimeIndex
    vehicles: pd.DataFrame


def evaluate(
    run: Run,
    sessions: Sessions | None = None,
    prices: Prices | None = None,
    *,
    sharing: bool | None = None,
    progress: Progress | None = None,
    entrants: Mapping[str, Any] | None = None,
) -> Evaluation:
    """Run all policies on the days from the run's first test day on.

    Sessions and prices are by default those that the run was trained with, and `sharing` is the
    config's. Earlier days serve the forecasts only. `entrants` are your own, by name: policies for
    a run with a [control] table, and for any other, layers or functions from `Days` to a `Plan`.
    """
    progress, entrants = progress or quiet, entrants or {}
    if run.control is not None:
        require_new(entrants, [*run.control.policies, "oracle"])
        own = {name: checked(name, policy) for name, policy in entrants.items()}
        records = held_out(run, *complete(run.config, sessions, prices))
        return evaluate_records(run, records, sharing, progress, entrants=own)
    require_new(entrants, POLICIES)
    days = held_out_days(run, sessions, prices)
    found = evaluate_days(run, days, sharing, progress)
    layers = {
        name: _entered(run, name, each, days, found.sharing) for name, each in entrants.items()
    }
    return replace(found, policies=found.policies | layers)


def held_out_days(run: Run, sessions: Sessions | None, prices: Prices | None) -> SiteDays:
    days = run.days(sessions, prices)
    later = days.between(run.split.test_from)
    if not len(later):
        raise InputError(
            f"the run was trained on days before {run.split.test_from}, and the data end on "
            f"{days.dates[-1]}; give sessions and prices of later days, or train on these"
        )
    return later


@torch.no_grad()
def evaluate_days(run: Run, days: SiteDays, sharing: bool | None, progress: Progress) -> Evaluation:
    sharing = run.config.site.sharing if sharing is None else sharing
    policies, covered = {}, {}
    for done, name in enumerate(POLICIES):
        progress("evaluating", done, len(POLICIES), name)
        if name not in run.layers:
            policies[name] = _without_plan(run, name, days)
            continue
        planner, factors = run.layers[name], run.price_factors(name, days)
        batches = adapted(planner, factors, days, run.device)
        rollouts = (follow(planner, batch, run.config.replan_steps, sharing) for batch in batches)
        policies[name] = DailyResults.joined(
            [DailyResults.of(r.outcome, r.solved) for r in rollouts]
        )
        if planner.layer.price is not None:
            scores = price_scores(planner, days, run.device).cpu()
            covered[name] = np.asarray(scores <= (1.0 if factors is None else factors))
    progress("evaluating", len(POLICIES), len(POLICIES))
    return Evaluation(days.dates, policies, covered, sharing, run.config.evaluation)


@torch.no_grad()
def show_day(
    run: Run,
    sessions: Sessions | None,
    prices: Prices | None,
    date: datetime.date,
    policy: str = "learned",
    *,
    sharing: bool | None = None,
) -> DayView:
    """One day's plan beside what happened."""
    sessions, prices = complete(run.config, sessions, prices)
    planner, days = run.planner(policy), run.days(sessions, prices)
    if date not in days.dates:
        raise InputError(
            f"{date} is not a day with sessions and prices; those run from {days.dates[0]} to "
            f"{days.dates[-1]}"
        )
    row, factors = [days.dates.index(date)], run.price_factors(policy, days)
    batches = adapted(planner, None if factors is None else factors[row], days[row], run.device)
    every, sharing = (
        run.config.replan_steps,
        run.config.site.sharing if sharing is None else sharing,
    )
    ((batch, rollout),) = ((b, follow(planner, b, every, sharing)) for b in batches)
    return DayView(
        batch.expected,
        happened(batch),
        rollout.offered[0],
        rollout.outcome.power[0],
        batch.times(0),
        sessions.frame.iloc[batch.sessions[0]],
    )


@torch.no_grad()
def _entered(run: Run, name: str, layer: Any, days: SiteDays, sharing: bool) -> DailyResults:
    """Billed at the site's costs, whatever the layer planned for."""
    costs = costs_of(run.config.costs)

    def planner(*args: Any, **_: Any) -> Plan:
        return replace(checked_plan(name, layer, args[0]), costs=costs)

    every, batches = run.config.replan_steps, chunks(days, run.device)
    rollouts = (follow(planner, batch, every, sharing) for batch in batches)  # type: ignore[arg-type]
    return DailyResults.joined([DailyResults.of(r.outcome, r.solved) for r in rollouts])


def _without_plan(run: Run, name: str, days: SiteDays) -> DailyResults:
    costs = costs_of(run.config.costs)
    outcomes = (
        oracle(happened(batch), costs)
        if name == "oracle"
        else operate(name, batch, costs, run.caps.get(name))
        for batch in chunks(days, run.device)
    )
    return DailyResults.joined([DailyResults.of(outcome) for outcome in outcomes])
