"""Running a policy on days that have happened."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from evlayers.calibration import distributed
from evlayers.calibration.daily.planner import Planner, costs_of
from evlayers.config.file import Config
from evlayers.control import operators
from evlayers.control.replanning import Rollout, roll
from evlayers.data.sitedays import Batch, SiteDays
from evlayers.days import Days
from evlayers.simulation.replay import Outcome, replay

CAPPED = ("tuned_cap", "earliest_deadline", "least_laxity")
PLANNED = ("nominal", "classical", "grid", "learned")
POLICIES = ("uncontrolled", *CAPPED, *PLANNED, "oracle")

# Vehicles times steps in one chunk of days, which bounds memory whatever the size of the site.
_CHUNK_ENTRIES = 500_000


class Tally(NamedTuple):
    """What a loss reads of each day, all (B,): money, kWh, kWh, and 1 where a plan was found."""

    cost: Tensor
    unmet: Tensor
    need: Tensor
    solved: Tensor

    @classmethod
    def of(cls, outcome: Outcome, solved: Tensor | None = None) -> "Tally":
        flags = torch.ones_like(outcome.cost) if solved is None else solved.to(outcome.cost)
        return cls(outcome.cost, outcome.unmet, outcome.need, flags)


def follow(config: Config, planner: Planner, batch: Batch, sharing: bool | None = None) -> Rollout:
    """Plan the days, once or again and again as the config says, and replay them."""
    sharing = config.site.sharing if sharing is None else sharing
    actual, every = happened(batch), config.replan_steps
    if every is not None:
        return roll(planner, batch.expected, actual, batch.outlook, every=every, sharing=sharing)
    plan = planner(batch.expected)
    offered = plan.power if plan.rule is None else plan.rule.apply(actual)
    return Rollout(replay(plan, actual, sharing), offered, plan.solved)


def operate(config: Config, name: str, batch: Batch, cap: float | None) -> Outcome:
    """Run one of the rules that need no plan, under `cap` kW."""
    actual, costs = happened(batch), costs_of(config)
    if name in ("uncontrolled", "tuned_cap"):
        return operators.constant_cap(actual, costs, cap)
    return getattr(operators, name)(batch.expected, actual, costs, cap, batch.outlook)


@torch.no_grad()
def tally(run: Callable[[Batch], Tally], days: SiteDays, device: torch.device) -> Tally:
    """Run all the days, in chunks and shared among the processes."""
    mine = days[distributed.share(len(days))]
    values = torch.cat([torch.stack(run(batch)) for batch in chunks(mine, device)], -1)
    return Tally(*distributed.gathered(values, len(days)))


def tally_plans(config: Config, planner: Planner, batch: Batch) -> Tally:
    rollout = follow(config, planner, batch)
    return Tally.of(rollout.outcome, rollout.solved)


def chunks(days: SiteDays, device: torch.device, most: int = 256) -> Iterator[Batch]:
    entries = int(days.vehicle_counts.max(initial=1)) * days.site.steps
    return days.chunks(min(max(_CHUNK_ENTRIES // entries, 1), most), device)


def happened(batch: Batch) -> Days:
    assert batch.actual is not None, "these days were built without outcomes"
    return batch.actual
