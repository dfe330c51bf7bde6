"""From a running controller's sessions to their limits: decide when it is due, then share out."""

import math
import warnings
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evlayers.control.allotment import Allotment, Share
from evlayers.control.decision import Orders, Policy, Situation, service_floor, unshaved
from evlayers.control.feed import Feed
from evlayers.control.keeping import Keeping
from evlayers.control.metering import Peaks
from evlayers.control.model import require_moving_horizon
from evlayers.control.mpc import MPC
from evlayers.control.needs import needed_caps
from evlayers.control.operation import Operation
from evlayers.control.pilots import Supply
from evlayers.control.plant import Plant
from evlayers.control.session import Session
from evlayers.data.clock import INSTANT, next_edge
from evlayers.errors import InputError
from evlayers.forecast.conditions import Ahead
from evlayers.forecast.visits import no_prospects
from evlayers.layer import ChargingLayer
from evlayers.site.placing import at_risk
from evlayers.site.wiring import UNLISTED

_NO_CAP = 1e30  # JSON has no infinity
_NOISE = 0.01  # kW and kWh


class Dispatcher:
    """Holds the orders in force.

    Attributes:
        policy: that makes them.
        acting: the same, at the size that a promise gives it.
        fault: why a safe rule has stood in for the policy in the last decision; empty if none has.
        raised: why that decision's cap is above the policy's own; empty if it is not.
        cap: kW for the site, as of the last limits.
        plant: the battery.
    """

    def __init__(
        self, operation: Operation, policy: Policy, feed: Feed, peaks: Peaks, keeping: Keeping
    ) -> None:
        self._keeping = keeping
        self._operation, self._feed, self._peaks = operation, feed, peaks
        self.follow(policy)
        self._orders: Orders | None = None
        self._ids: list[str] = []
        self._until, self.fault, self.raised = 0.0, "", ""
        self._limit = operation.facility.limit
        self.cap, self.plant = math.inf, Plant(operation.facility)
        self._step, self._mean = 0, 0.0  # kW that the mean of this step may reach

    def follow(self, policy: Policy) -> None:
        """A planner is copied, so that a change to its layer reaches no other controller."""
        self._layer_mark: str | None = None
        if isinstance(policy, MPC):
            policy = deepcopy(policy)
            policy.keeps_latest = True
        self.policy = policy
        self.resize()

    def resize(self) -> None:
        self.acting, self._orders = self._keeping.acting(self.policy), None

    def layer(self) -> ChargingLayer:
        """The planner's. From now on, a change to it brings a new decision."""
        if not isinstance(self.policy, MPC):
            raise InputError('this policy is a rule, and solves no layer; run "learned" or "grid"')
        self._layer_mark = self._layer_mark or _mark(self.policy.layer)
        return self.policy.layer

    def expire(self) -> None:
        """Something new is known, so the next limits come from a new decision."""
        self._orders = None

    @torch.no_grad()
    def limits(
        self,
        now: float,
        sessions: dict[str, Session],
        at_most: Mapping[str, float],
        reserved: Mapping[str, float],
        standby: bool,
    ) -> dict[str, float]:
        """kW for each car that may draw, unless its station is `reserved`."""
        facility, feed = self._operation.facility, self._feed
        here = {
            name: car
            for name, car in sessions.items()
            if car.drawing or (car.full and (standby or car.watched))
        }
        self._renew(now, sessions)
        if not here:
            return {}
        cars = {name: car for name, car in here.items() if car.station not in reserved}
        # What is merely kept free counts against the limits, but makes no peak.
        apart = (car for name, car in here.items() if name not in cars)
        kept = (reserved[str(car.station)] for car in apart if car.drawing)
        others, cap = feed.building(now) + sum(kept), self._cap(now)
        excess, self.cap = self._excess(now, cap, sessions), cap
        hard = feed.limit(now) - feed.most_building(now) - sum(reserved.values())
        lent = self.plant.lent(now, self._orders)
        others, hard = others - lent, hard + max(lent, 0.0)
        supply = Supply.of(facility.wiring, reserved, min(cap, self._mean - excess) - others, hard)
        enough = np.array([at_most.get(name, math.inf) for name in cars])
        allotment = Allotment(now, list(cars.values()), supply, enough, facility.clock.step_hours)
        kw = allotment.pilots(*self._shares(cars))

        drawn = float(kw @ [car.follows for car in cars.values()])
        if not excess and drawn > supply.cap + _NOISE:
            # What passes the cap on purpose is not to be made up for.
            self._mean = max(self._mean, cap + drawn - supply.cap)
        for car, why in zip(cars.values(), allotment.waits(drawn), strict=True):
            car.waits = why
        names = list(cars)
        for name in (names[place] for place in allotment.hurried):
            if not cars[name].silent:
                told = f"session {name!r} would leave short, so it gets all that the limits allow"
                feed.warn(told)
        return dict(zip(cars, kw.tolist(), strict=True))

    @torch.no_grad()
    def battery_power(self, now: float, sessions: dict[str, Session]) -> float:
        """kW beside the cars' limits in force."""
        self._renew(now, sessions)
        feed, conditions = self._feed, self._feed.conditions(now)
        drawn = sum(car.limit * car.follows for car in sessions.values() if car.drawing)
        others = feed.building(now) + drawn
        # Whatever else may be drawn counts against the limit, but makes no peak.
        doubt = feed.most_building(now) + sum(car.limit for car in sessions.values()) - others
        active = self._row(conditions.calendar.active[conditions.index(now)], bool)
        return self.plant.steer(now, self._orders, others, active, feed.limit(now) - doubt)

    def caps(self, now: float) -> Tensor:
        """(1, C) kW that the site keeps to under each demand charge."""
        if self._orders is not None:
            return self._orders.caps
        targets, peaks = self._row(self._feed.targets(now)), self._row(self._peaks.paid_for)
        return self.acting.caps(targets, peaks).detach()

    def plans(self) -> dict[str, list[tuple[float, float]]]:
        """For each car in the plan in force, the hours at which its kW change, and those kW."""
        latest = getattr(self.policy, "latest", None)
        if latest is None or self._orders is None or self.fault:
            return {}
        hours, found = latest[0].durations[0].cpu().numpy(), {}
        starts = self._until - hours[0] + hours.cumsum() - hours
        for name, kw in zip(self._ids, latest[1].power[0].cpu().numpy().round(2), strict=False):
            changes = np.diff(kw, prepend=np.nan) != 0
            found[name] = list(
                zip(starts[changes].tolist(), abs(kw[changes]).tolist(), strict=True)
            )
        return found

    def to_state(self) -> dict[str, Any]:
        orders = self._orders and [
            None if each is None else each.double().clamp(max=_NO_CAP).tolist()
            for each in self._orders
        ]
        return {
            "orders": orders,
            "ids": self._ids,
            "until": self._until,
            "fault": self.fault,
            "raised": self.raised,
            "limit": min(self._limit, _NO_CAP),
            "cap": min(self.cap, _NO_CAP),
            "mean": [self._step, min(self._mean, _NO_CAP)],
        }

    def load_state(self, state: dict[str, Any]) -> None:
        if state["orders"]:
            parts = (None if each is None else self._row(each[0]) for each in state["orders"])
            self._orders = Orders(*parts)  # type: ignore[arg-type]
        self._ids, self._until, self.fault = state["ids"], state["until"], state["fault"]
        self.raised, self._limit = state.get("raised", ""), state.get("limit", self._limit)
        self._step, self._mean = state.get("mean", (0, 0.0))
        self.cap = state.get("cap", math.inf)

    def _renew(self, now: float, sessions: dict[str, Session]) -> None:
        """Decide, if that is due."""
        planned = [name for name, car in sessions.items() if car.planned]
        limit = self._feed.limit(now)
        if self._layer_mark and self._layer_mark != (mark := _mark(self.layer())):
            self._layer_mark, self._orders = mark, None
        due = self._orders is None or now + INSTANT >= self._until
        due = due or min(limit, _NO_CAP) != min(self._limit, _NO_CAP)
        if not (self._operation.facility.battery or any(sessions[n].drawing for n in planned)):
            if due:
                self._orders, self.raised = None, ""
        elif due or not set(planned) <= set(self._ids):
            self._ids, self._limit = planned, limit
            situation = self._situation(now, sessions)
            self._orders = self._decide(self._floored(now, situation, sessions))
            self._until = float(next_edge(now, self._feed.horizon(now).every))
            if not float(self._orders.ceiling.max()) > _NOISE and situation.drawing.any():
                self._tell_of_prices(situation.ahead)

    def _shares(self, cars: dict[str, Session]) -> tuple[dict[int, Share], float]:
        """The orders by each car's position, and their total."""
        if (orders := self._orders) is None:
            return {}, 0.0
        ranks = [None] * len(self._ids) if orders.rank is None else orders.rank.tolist()[0]
        shares = zip(orders.claim.tolist()[0], orders.ceiling.tolist()[0], ranks, strict=False)
        given = dict(zip(self._ids, shares, strict=False))
        found = {n: given[name] for n, (name, car) in enumerate(cars.items()) if car.planned}
        return found, float(orders.total)

    def _cap(self, now: float) -> float:
        conditions = self._feed.conditions(now)
        active = conditions.calendar.active[conditions.index(now)]
        return min(compress(self.caps(now).tolist()[0], active), default=math.inf)

    def _excess(self, now: float, cap: float, sessions: dict[str, Session]) -> float:
        """kW by which the rest of the step must stay under its cap, for the mean to keep to it."""
        clock = self._operation.facility.clock
        step = int(clock.step(now))
        self._step, self._mean = step, max(cap, self._mean if step == self._step else 0.0)
        passed = max(now - step * clock.step_hours, 0.0)
        unread = sum(car.follows * car.granted.get(step, 0.0) for car in sessions.values())
        over = self._peaks.used(step) + unread - min(self._mean, _NO_CAP) * passed
        return over / (clock.step_hours - passed) if over > _NOISE else 0.0

    def _floored(self, now: float, situation: Situation, sessions: dict[str, Session]) -> Situation:
        """With the caps that its cars cannot do without, as peaks that are paid for."""
        building = self._row(self._feed.steady_building(now))
        cars = [sessions[name] for name in self._ids]
        self.raised = ""
        if not cars:
            return situation
        floor = service_floor(situation, building)
        if any(car.need for car in cars):
            needed = needed_caps(now, cars, situation, float(unshaved(situation, building)))
            floor = floor.maximum(self._row(needed))
        if not (floor > situation.peaks).any():
            return situation
        own = self.acting.caps(situation.targets, situation.peaks)
        raised = (floor > own + _NOISE) & situation.ahead.active[:, 0]
        if raised.any():
            self.raised = (
                f"cars would go unserved under the cap of {float(own[raised].min()):.1f} kW, "
                f"so it is raised to {float(floor[raised].min()):.1f} kW"
            )
            self._feed.warn(self.raised, "raised")
        return replace(situation, peaks=situation.peaks.maximum(floor))

    def _tell_of_prices(self, ahead: Ahead[Tensor]) -> None:
        if ahead.price[0, 0] >= (most := self._operation.facility.bill.shortfall_price):
            self._feed.warn(
                f"the cars wait because a kWh costs more than the shortfall price of {most:g}; "
                "check the prices' unit"
            )

    def _decide(self, situation: Situation) -> Orders:
        try:
            if self._layer_mark:
                require_moving_horizon(self.layer())
            orders = self.acting(situation)
            kw = orders.claim, orders.ceiling, orders.total, orders.battery
            sound = all(math.isfinite(each.sum()) for each in kw if each is not None)
            if not sound or math.isnan(orders.caps.sum()):
                raise ArithmeticError("its orders are not finite")
            fault = "" if orders.planned.all() else "no plan was found"
        except Exception as error:  # whatever went wrong, the cars must still be served
            orders, fault = self.acting.safe_rule()(situation), f"the policy failed ({error})"
        if fault and not self.fault:
            warnings.warn(
                f"{fault}, so a safe rule shares out the power until one is", stacklevel=6
            )
        self.fault = fault
        return orders

    def _situation(self, now: float, sessions: dict[str, Session]) -> Situation:
        cars = [sessions[name] for name in self._ids]
        booked = self._row([car.booked for car in cars], bool)
        device, wiring = self._operation.device, self._operation.facility.wiring
        power = self._row([c.uptake.room(wiring.station(c.station)) * c.uptake.share for c in cars])
        battery = self._operation.facility.battery
        stored = None if battery is None else self._row(self.plant.stored(now))
        site = (
            Ahead(*map(self._tensor, self._feed.ahead(now))),
            self._row(self._feed.targets(now)),
            self._row(self._peaks.paid_for),
            self._feed.limit(now),
        )
        if not cars:  # one of padding
            none, zero = self._row([False], bool), self._row([0.0])
            padding = none, none, zero, zero, zero, no_prospects(device)[None, None]
            return Situation(*padding, *site, battery=battery, stored=stored)
        circuits = None
        if len(wiring.limits):
            places = self._row(wiring.places(car.station for car in cars), np.int64)
            circuits = at_risk(wiring, places, power * (~booked | (places != UNLISTED)))
        return Situation(
            ~booked,
            booked,
            self._row([now - car.arrival.come for car in cars]),
            self._row([car.delivered for car in cars]),
            power,
            torch.stack([car.prospects for car in cars])[None],
            *site,
            circuits,
            names=tuple(self._ids),
            battery=battery,
            stored=stored,
        )

    def _row(self, values: Any, dtype: type = float) -> Tensor:
        return self._tensor(np.array([values], dtype))

    def _tensor(self, values: np.ndarray) -> Tensor:
        tensor, device = torch.from_numpy(values), self._operation.device
        return tensor if tensor.device == device else tensor.to(device)


def _mark(layer: ChargingLayer) -> str:
    """What changes when the layer does."""
    sums = [float(tensor.sum()) for tensor in layer.state_dict().values()]
    return f"{layer!r} {layer.quadratic_cost} {layer.production_cost} {layer.constraints} {sums}"
