"""Plans that are rules, in CVXPY and in the units of `Day`."""

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from evlayers.backends.cvxpy import formulation as terms
from evlayers.backends.cvxpy.day import Day
from evlayers.backends.cvxpy.model import Model
from evlayers.errors import InputError
from evlayers.plan import Status
from evlayers.sets.rules import NeedRecourse, StayRecourse

# Many rules share the least worst case. The mean cost chooses among them, with a weight so small
# that it raises the worst case by about its square.
_TIE_WEIGHT = 1e-4
# Power offered to a vehicle that a scenario lacks is free, so ties need a cost on it too.
_OFFER_COST = 1e-2


def solve_over_needs(
    day: Day, recourse: NeedRecourse, tolerance: float
) -> tuple[Status, dict[str, Tensor]]:
    """The rule `y(u) = top − Σ_j G_j·(1 − u_j)`, written from the plan for the highest needs.

    Over the box of `u`, an affine function is largest at `top` plus its slopes' negative parts.
    """
    problem, model = day.problem, Model()
    if problem.constraints is not None:
        raise InputError("constraints cannot be combined with recourse in energy; drop one of them")
    if day.circuits is not None and day.circuits.angles is not None:
        raise InputError(
            "circuits with angles cannot be combined with recourse in energy; use energy.Interval"
        )
    assert problem.stays.centre is not None
    top = terms.Offer(model, day)
    shortfall, _ = terms.meet_needs(top)
    presence = day.of_vehicles(problem.stays.centre) * day.allowed
    own = recourse.structure == "own"
    masks = _causal(day, own)
    gains = [_gain(model, mask, recourse.structure == "constant") for mask in masks]

    model.require(sum(cp.pos(gain) for gain in gains) <= top.power)
    top.limit_chargers(top.power + sum(cp.neg(gain) for gain in gains))
    if day.circuits is not None:
        (highest,) = top.on_circuits(cp.multiply(top.allowed, top.power))
        changes = [-model.above(cp.neg(gains[0]))] if own else gains
        top.limit_circuits([highest + sum(cp.neg(top.on_circuits(x)[0]) for x in changes)])
    on_site = gains[0] if own else cp.vstack([cp.sum(gain, axis=0) for gain in gains])
    if _load_has_a_cost(day):
        # Those costs are charged at the highest needs, so no other needs may load a step more.
        model.require(on_site >= 0)
    else:
        top.limit_site(top.load + cp.sum(cp.neg(on_site), axis=0))

    def slopes(rows: Tensor) -> cp.Expression:
        weights = model.parameter(rows)
        return cp.vstack([cp.sum(cp.multiply(weights, gain), axis=1) for gain in gains]).T

    # A vehicle's own need may lower its energy or its shortfall; another's only moves its power.
    delivered = slopes(presence)
    itself = np.ones(delivered.shape) if own else np.eye(len(gains))
    less = cp.sum(cp.multiply(itself, delivered), axis=1)
    relief = terms.shortfalls(model, day, shortfall.shape)
    width = day.need - day.of_vehicles(recourse.low) * day.real / day.kwh
    model.require(less >= 0, less + relief <= model.parameter(width))
    if problem.costs.shortfall_price is not None:
        model.require(relief <= shortfall)
    if not itself.all():
        model.require(delivered[np.nonzero(1 - itself)] == 0)

    bills = slopes(day.price * presence)
    rises = cp.neg(bills if own or recourse.bound == "separate" else cp.sum(bills, axis=0))
    total = model.above(terms.stay_costs(top) + top.other_costs(shortfall) + cp.sum(rises))
    halfway = cp.sum(top.along(day.price * presence)) - cp.sum(bills) / 2
    halfway += terms.shortfall_cost(model, day, shortfall - relief / 2)
    halfway += sum(terms.smoothing_cost(model, day, gain) for gain in gains) / 4
    status, (cost, power, lack, *found) = model.minimise(
        total + top.idle + _TIE_WEIGHT * halfway, [total, top.power, shortfall, *gains], tolerance
    )
    matrix = day.to_fleet((torch.stack(found) * masks).permute(1, 2, 0) * day.kw)
    matrix = matrix if own else day.to_fleet(matrix, axis=2)
    return status, terms.in_user_units(day, cost, power, lack) | {"gains": matrix}


def solve_over_stays(
    day: Day, recourse: StayRecourse, tolerance: float
) -> tuple[Status, dict[str, Tensor]]:
    """A branch of power and of shortfall for each fleet scenario; the costliest branch counts."""
    assert day.problem.stays.directions is not None
    model = Model()
    shape = tuple(day.allowed.shape)
    signals = model.parameter(day.of_day(recourse.signals))
    common = cp.Variable(shape)
    revealed = np.broadcast_to(np.arange(shape[1]) >= recourse.reveal_step, shape).astype(float)
    changes = signals @ cp.Variable((signals.shape[1], common.size))
    offers, shortfalls, costs = [], [], []
    for index, presence in enumerate(day.of_vehicles(day.problem.stays.directions).unbind(1)):
        offer, shortfall = terms.Offer(model, day), terms.shortfalls(model, day, shape[:1])
        change = cp.multiply(revealed, cp.reshape(changes[index], shape, order="C"))
        model.require(offer.power == common + change)
        model.require(offer.along(presence) + shortfall >= model.parameter(day.need))
        offer.require_custom(shortfall)
        bill = terms.scenario_cost(offer, presence) - terms.refund_of_needs(offer, shortfall)
        costs.append(bill + offer.other_costs(shortfall))
        offers.append(offer)
        shortfalls.append(shortfall)
    each = model.above(cp.hstack(costs))
    total, lacks = model.above(cp.max(each)), model.named(cp.vstack(shortfalls))
    powers = [offer.power for offer in offers]
    typical = day.price.abs().mean()
    offer_cost = model.parameter(_OFFER_COST * typical.where(typical > 0, 1.0))
    mean = (cp.sum(each) + offer_cost * sum(cp.sum(power) for power in powers)) / len(offers)
    objective = total + sum(offer.idle for offer in offers) + _TIE_WEIGHT * mean
    status, (cost, lack, *found) = model.minimise(objective, [total, lacks, *powers], tolerance)
    branches = torch.stack([day.to_kw(power) for power in found], 1)
    before = recourse.reveal_step
    shared = branches[:, :1, :before].expand(-1, len(found), -1)
    results = terms.in_user_units(day, cost, torch.stack(found).mean(0), lack.amax(0))
    return status, results | {"branches": torch.cat([shared, branches[..., before:]], -1)}


def _causal(day: Day, own: bool) -> Tensor:
    """(J, M, T) bool: where power may follow need `j`, which is once vehicle `j` has plugged in."""
    return day.allowed[None] if own else day.allowed & (day.allowed.cumsum(-1) > 0)[:, None]


def _gain(model: Model, mask: Tensor, constant: bool) -> cp.Variable:
    free = cp.Variable((mask.shape[0], 1 if constant else mask.shape[1]))
    return model.named(cp.multiply(model.parameter(mask), free))


def _load_has_a_cost(day: Day) -> bool:
    problem, costs = day.problem, day.problem.costs
    optional = problem.price_errors, costs.production_cost
    return bool(day.quadratic_cost.any() or costs.demand_charge or any(optional))
