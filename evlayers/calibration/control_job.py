"""Every policy through the test months, on the site's real bill."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from evlayers._utils.processes import one_thread, started
from evlayers.calibration import learned, visits
from evlayers.calibration.billed import BilledEvaluation
from evlayers.calibration.entrants import checked, require_new
from evlayers.calibration.inputs import complete
from evlayers.calibration.job import Training, require_test_days
from evlayers.calibration.progress import Progress
from evlayers.calibration.records import Records
from evlayers.calibration.training import train_control
from evlayers.control import refitting
from evlayers.control.decision import Orders, Policy, Situation
from evlayers.control.mpc import MPC
from evlayers.control.operation import Operation
from evlayers.control.past import visits_in
from evlayers.data.readers import Prices, Sessions
from evlayers.forecast.drift import drift
from evlayers.simulation.closed_loop import Course, follow
from evlayers.simulation.costs import hindsight
from evlayers.simulation.promised import Promised
from evlayers.simulation.timeline import Timeline
from evlayers.simulation.windows import cut

if TYPE_CHECKING:
    from evlayers.runs.run import Run


class ControlJob:
    """The `Job` of a site that runs on. A month's peak is one decision, so months stay whole."""

    unit = "months"

    def __init__(self, run: Run, sessions: Sessions | None, prices: Prices | None) -> None:
        assert run.control is not None
        given = complete(run.config, sessions, prices)
        self.records = Records.of(run.config, *given).after(run.control)
        require_test_days(run, self.records.dates)
        self.dates = [date for date in self.records.dates if date >= run.split.test_from]
        self.cuts = [n for n, date in enumerate(self.dates) if n == 0 or date.day == 1]

    @staticmethod
    def train(training: Training) -> dict[str, Any]:
        return train_control(training)

    @staticmethod
    def sets(run: Run) -> dict[str, Any]:
        assert run.control is not None
        return learned.of_training(run.control, run.best_epoch)

    @one_thread()
    def evaluate(
        self,
        run: Run,
        days: slice,
        sharing: bool | None,
        progress: Progress,
        entrants: Mapping[str, Any],
    ) -> BilledEvaluation:
        assert run.control is not None
        require_new(entrants, [*run.control.policies, "oracle"])
        policies = run.control.policies | {n: checked(n, each) for n, each in entrants.items()}
        dates = self.dates[days]
        timeline = self.records.timeline(dates[0], dates[-1] + datetime.timedelta(1), tell=True)
        courses, sizes = _courses(
            run.control, policies, set(entrants), timeline, self.records.log, sharing, progress
        )
        found = BilledEvaluation.of(
            timeline, courses, sharing is not False, run.config.evaluation, _known(timeline)
        )
        found = replace(
            found,
            visits={
                name: visits.table(timeline, self.records.log, x) for name, x in courses.items()
            },
            promise=run.control.promise,
            sizes=sizes,
            drift=_drift(run.control, timeline),
        )
        if not {"grid", "learned"} <= policies.keys():
            return found
        return replace(found, sets=self.sets(run) | learned.on_test_days(run.control, timeline))


def _courses(
    operation: Operation,
    policies: dict[str, Policy],
    entrants: set[str],
    timeline: Timeline,
    log: pd.DataFrame,
    sharing: bool | None,
    progress: Progress,
) -> tuple[dict[str, Course], dict[str, dict[datetime.date, float]]]:
    """Each policy's course and that of hindsight; and under a promise, the sizes by date."""
    promise, device, total = operation.promise, operation.device, len(policies) + 1
    progress("evaluating", 0, total)
    promised = Promised(timeline, promise, device) if promise else None
    windows = promised.windows if promised else cut(timeline, device, months=True)
    forecasters = promised.forecasters(operation, log) if promised else None
    guess = None

    def followed(name: str) -> tuple[Course, dict[datetime.date, float]]:
        policy = policies[name]
        policy = _Unshared(policy) if sharing is False and isinstance(policy, MPC) else policy
        if not promised or name == "uncontrolled":
            return follow(policy, timeline, windows, guess), {}
        shared = forecasters if name in refitting.SHARING else None
        return promised.follow(name, policy, shared, guess), promised.sizes[name]

    # The rule that is most like the planners gives all others a guess at how each day begins.
    first = "cheap_hours" if "cheap_hours" in policies else next(iter(policies))
    found = {first: followed(first)}
    start = found[first][0].start
    guess = start and start._replace(peaks=torch.zeros_like(start.peaks))
    pair = {"grid", "learned"} <= policies.keys()
    twin = pair and not promise and _alike(policies["learned"], policies["grid"])
    own = [n for n in policies if n not in (first, *entrants) and not (twin and n == "learned")]
    # The planners take longest, so they begin first. Entrants may keep notes, so they run here.
    with started(followed, own[::-1], device) as results:
        best = hindsight(timeline)
        results = itertools.chain(results, map(followed, sorted(entrants)))
        for name, result in zip([*own[::-1], *sorted(entrants)], results, strict=True):
            found[name] = result
            progress("evaluating", len(found), total, name)
    ordered = {name: found["grid" if twin and name == "learned" else name] for name in policies}
    courses = {name: course for name, (course, _) in ordered.items()}
    courses["oracle"] = best
    progress("evaluating", total, total)
    return courses, {name: sizes for name, (_, sizes) in ordered.items() if sizes}


def _drift(operation: Operation, timeline: Timeline) -> str:
    past, cars = visits_in(operation.facility, operation.visits), timeline.cars
    return drift(
        past, operation.trained_until, cars.where(~timeline.booking), 24 * len(timeline.dates)
    )


def _alike(policy: Policy, other: Policy) -> bool:
    own, others = policy.state_dict(), other.state_dict()
    same = own.keys() == others.keys() and policy.settings == other.settings
    return same and all(torch.equal(own[name], others[name]) for name in own)


class _Unshared(Policy):
    """Power that a car leaves unused is lost until the next decision."""

    def __init__(self, planner: Policy) -> None:
        super().__init__()
        self.planner, self.foresight = planner, planner.foresight

    def forward(self, situation: Situation) -> Orders:
        orders: Orders = self.planner(situation)
        return orders._replace(ceiling=orders.claim.where(orders.planned[:, None], orders.ceiling))

    def caps(self, targets: Tensor, peaks: Tensor) -> Tensor:
        return self.planner.caps(targets, peaks)


def _known(timeline: Timeline) -> list[str]:
    facility = timeline.facility
    cars = "A car, its driver and its declarations are known once it plugs in"
    if bookings := int(np.sum(timeline.booking)):
        cars += f"; {bookings:,} bookings, {facility.booking_hours:g} hours before they are due"
    if facility.tariff is not None:
        prices = "The tariff is known throughout."
    elif facility.published_at is None:
        prices = "A price is known once its interval has ended."
    else:
        hour, minute = divmod(round(60 * facility.published_at), 60)
        prices = f"A day's prices are known from {hour:02}:{minute:02} on the day before"
        prices += (
            ", and billed ones once they have happened." if timeline.conditions.surprising else "."
        )
    found = [
        f"{cars}. It is seen when a car is full.",
        prices,
        "Earlier visits are known as the log has them, once they have ended.",
    ]
    if facility.bill.emissions_price:
        found.append("Emissions are known once their interval has ended.")
    if facility.battery:
        found.append("The battery starts half full, and its wear counts as a cost of energy.")
    found += ["The solar output is known as it happens."] * facility.solar
    return found + ["The building's load is known as it happens."] * facility.metered
