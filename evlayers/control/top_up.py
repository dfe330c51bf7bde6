"""Offering the power that a plan leaves unused, where that adds no demand charge."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from evlayers.circuits import Circuits
from evlayers.days import Days
from evlayers.errors import InputError
from evlayers.plan import Plan
from evlayers.simulation.drawing import proportion
from evlayers.simulation.sharing import Wires, share_out


def top_up(
    plan: Plan,
    days: Days,
    share: Tensor | float = 1.0,
    margin: float | None = None,
    *,
    until: int | None = None,
) -> Plan:
    """Raise a plan's load towards its peak, or the peak already reached. Differentiable.

    A plan buys just the energy that it expects to be needed. Power below the peak adds no demand
    charge, and if drawn it insures against early departures, at the risk of a dearer step. It goes
    first to the vehicles expected to be there, then to those that may come early or stay late,
    within the chargers, circuits and site limit, and never at a price above the shortfall price.
    Where the load costs nothing but its bill, only those limits stop it. `objective` and
    `shortfall` stay as they were.

    Args:
        plan: made for `days`. The layer may have no constraints of its own.
        days: the expected days.
        share: of the headroom to offer, from 0 to 1: a number, (B, 1) or (B, T).
        margin: money per kWh. A vehicle gets nothing more while a later step of its expected stay
            is cheaper by more than this. None ignores such differences.
        until: leave the plan as it is from this step on, where the next plan will take over.
    """
    if plan.rule is not None:
        raise InputError("a recourse plan cannot be topped up; use a layer without recourse")
    if plan.constrained:
        raise InputError(
            "topping up could break the layer's own constraints; state the limits as "
            "Days.circuits, which it keeps"
        )
    if not (isinstance(share, Tensor) or 0 <= share <= 1):
        raise InputError(f"share is {share!r}; give a number from 0 to 1")
    if not (margin is None or margin >= 0):
        raise InputError(f"margin is {margin!r}; give a price of 0 or more, or None")
    first, last, _ = slice(days.first_step, until).indices(days.steps)
    if last <= first:
        return plan
    ceiling = _ceiling(plan, days)
    worthwhile = plan.solved.unsqueeze(-1)
    if plan.costs.shortfall_price is not None:
        worthwhile = worthwhile & (days.price < plan.costs.shortfall_price)
    spare = ((ceiling - plan.load).clamp(min=0) * worthwhile * share)[:, None, first:last]
    # No vehicle can use more than the site's headroom, which also bounds an unlimited charger.
    most = (ceiling.amax(-1, keepdim=True) - days.base_loads())[:, None, first:last]
    most = most.clamp(max=days.charger_limits().unsqueeze(-1))
    wanting = (days.energy > 0).unsqueeze(-1)
    if margin is not None:
        wanting = wanting & (days.price.unsqueeze(1) <= _cheapest_ahead(days) + margin)
        wanting = wanting[..., first:last]
    before, planned, after = plan.power.split([first, last - first, days.steps - last], -1)
    power = planned
    for candidates in (wanting * days.presence[..., first:last], wanting):
        room = (most - power).clamp(min=0) * candidates
        if days.circuits is None:
            extra = room * proportion(spare, room)
        else:
            extra = _within_circuits(days.circuits, slice(first, last), power, room, spare)
        power, spare = power + extra, (spare - extra.sum(1, keepdim=True)).clamp(min=0)
    added = pad((power - planned).sum(1), (first, days.steps - last))
    return replace(plan, power=torch.cat([before, power, after], -1), load=plan.load + added)


def _within_circuits(
    circuits: Circuits, steps: slice, power: Tensor, room: Tensor, spare: Tensor
) -> Tensor:
    """(B, N, S) kW of `spare` (B, 1, S) that can be added to `power`, up to `room` more."""
    limit = circuits.limit[..., steps]
    room = room.masked_fill(circuits.reach(limit == 0), 0)
    # Each step of each day is a row of its own.
    claims, most, total, limit = (
        x.mT.flatten(0, 1) for x in (power, power + room, spare + power.sum(1, True), limit)
    )
    wires = Wires(circuits.components().repeat_interleave(power.shape[-1], 0), limit)
    return share_out(claims, most, None, total, wires).unflatten(0, (len(power), -1)).mT - power


def _ceiling(plan: Plan, days: Days) -> Tensor:
    """(B, T) kW up to which load is offered."""
    peak, costs = plan.load.amax(-1, keepdim=True), plan.costs
    if days.peak_so_far is not None:
        peak = peak.clamp(min=days.peak_so_far.unsqueeze(-1))
    curved = isinstance(costs.quadratic_cost, Tensor) or costs.quadratic_cost > 0
    if curved or costs.demand_charge > 0 or costs.production_cost is not None:
        return peak.clamp(max=days.site_limits())
    chargers = days.charger_limits().where(days.energy > 0, 0.0).sum(-1, keepdim=True)
    limit = days.site_limits().minimum(days.base_loads() + chargers)
    return limit.where(limit.isfinite(), peak)


def _cheapest_ahead(days: Days) -> Tensor:
    """(B, N, T) the lowest price from each step on, within each expected stay."""
    prices = days.price.detach().unsqueeze(1).where(days.presence > 0, math.inf)
    return prices.flip(-1).cummin(-1).values.flip(-1)
