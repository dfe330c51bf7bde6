"""Every policy through the test months, on the site's real bill."""

import datetime
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from evlayers.calibration.continuous.costs import hindsight
from evlayers.calibration.continuous.records import Records
from evlayers.calibration.continuous.results import BilledEvaluation
from evlayers.calibration.progress import Progress
from evlayers.calibration.saved.run import Run
from evlayers.control.decision import Orders, Policy, Situation
from evlayers.control.planner import Planner
from evlayers.control.rehearsal import Course, follow
from evlayers.control.timeline import Timeline
from evlayers.control.windows import cut
from evlayers.data.readers import Prices, Sessions
from evlayers.errors import InputError


def held_out(run: Run, sessions: Sessions, prices: Prices) -> Records:
    """The records from the run's first test day on, with the run's own as their past."""
    assert run.control is not None
    records = Records.of(run.config, sessions, prices).after(run.control)
    if records.dates[-1] < run.split.test_from:
        raise InputError(
            f"the run was trained on days before {run.split.test_from}, and the data end on "
            f"{records.dates[-1]}; give sessions and prices of later days, or train on these"
        )
    return records


def evaluate_records(
    run: Run,
    records: Records,
    sharing: bool | None,
    progress: Progress,
    *,
    before: datetime.date | None = None,
    entrants: Mapping[str, Policy] | None = None,
) -> BilledEvaluation:
    """The run's policies, any `entrants` and hindsight, by default on all test days."""
    assert run.control is not None
    timeline = records.timeline(run.split.test_from, before, tell=True)
    windows, policies = cut(timeline, run.device), run.control.policies | dict(entrants or {})
    courses: dict[str, Course] = {}
    start = None
    for done, (name, policy) in enumerate(policies.items()):
        progress("evaluating", done, len(policies) + 1, name)
        if name == "learned" and _alike(policy, policies["grid"]):
            courses[name] = courses["grid"]
            continue
        strict = sharing is False and isinstance(policy, Planner)
        courses[name] = follow(_Unshared(policy) if strict else policy, timeline, windows, start)
        start = courses[name].start
        start = start and start._replace(peaks=torch.zeros_like(start.peaks))
    progress("evaluating", len(policies), len(policies) + 1, "oracle")
    courses["oracle"] = hindsight(timeline)
    progress("evaluating", len(policies) + 1, len(policies) + 1)
    known = _known(timeline)
    return BilledEvaluation.of(
        timeline, courses, sharing is not False, run.config.evaluation, known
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
    return found + ["The building's load is known as it happens."] * facility.metered
