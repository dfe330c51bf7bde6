"""Offering the power that a plan leaves unused below its own peak."""

from dataclasses import replace

import torch
from torch import Tensor

from evlayers.days import Days
from evlayers.errors import InputError
from evlayers.outcome import proportion
from evlayers.plan import Plan


def top_up(plan: Plan, days: Days, share: Tensor | float = 1.0) -> Plan:
    """Raise a plan's load towards its peak, or the peak already reached. Differentiable.

    A plan buys just the energy that it expects to be needed. Power below the peak adds no demand
    charge, and if drawn it insures against early departures, at the risk of a dearer step. It goes
    first to the vehicles expected to be there, then to those that may come early or stay late,
    within the chargers' limits and the site's, and never at a price above the shortfall price.
    `objective` and `shortfall` stay as they were.

    Args:
        plan: made for `days`. A layer's own extra constraints are not known here.
        days: the expected days.
        share: of the headroom to offer, from 0 to 1: a number, (B, 1) or (B, T).
    """
    if plan.rule is not None:
        raise InputError("a recourse plan cannot be topped up; use a layer without recourse")
    if not (isinstance(share, Tensor) or 0 <= share <= 1):
        raise InputError(f"share is {share!r}; give a number from 0 to 1")
    peak = plan.load.amax(-1, keepdim=True)
    if days.peak_so_far is not None:
        peak = peak.clamp(min=days.peak_so_far.unsqueeze(-1))
    worthwhile = plan.solved.unsqueeze(-1) & (
        torch.arange(days.steps, device=days.device) >= days.first_step
    )
    if plan.costs.shortfall_price is not None:
        worthwhile = worthwhile & (days.price < plan.costs.shortfall_price)
    spare = (peak.clamp(max=days.site_limits()) - plan.load).clamp(min=0) * worthwhile * share
    # No vehicle can use more than the site's headroom, which also bounds an unlimited charger.
    most = (peak - days.base_loads()).unsqueeze(1).clamp(max=days.charger_limits().unsqueeze(-1))
    power, spare = plan.power, spare.unsqueeze(1)
    wanting = (days.energy > 0).unsqueeze(-1)
    for candidates in (wanting * days.presence, wanting):
        room = (most - power).clamp(min=0) * candidates
        extra = room * proportion(spare, room)
        power, spare = power + extra, (spare - extra.sum(1, keepdim=True)).clamp(min=0)
    return replace(plan, power=power, load=plan.load + (power - plan.power).sum(1))
