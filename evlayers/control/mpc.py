"""Model predictive control: from a situation to `Days`, through a plain layer, to orders."""

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from evlayers._utils.activations import Tanh
from evlayers.control import peak_price, storage
from evlayers.control.decision import LATE_HOURS, Orders, Policy, Situation, aimed, lowest_cap
from evlayers.control.model import apply_settings
from evlayers.control.rules import Rule
from evlayers.control.supply import backup, highest_load, site_fields
from evlayers.days import Days
from evlayers.forecast.arrivals import expected_load, leaving_room
from evlayers.forecast.prices import PriceFit, PriceForecast
from evlayers.forecast.scenarios import Draws, draw, finer_for_short_stays
from evlayers.layer import ChargingLayer
from evlayers.plan import Plan
from evlayers.site.bill import Bill

# Where a search starts. The names are those that runs and the bench have always used.
SETTINGS = {
    "cap": 0.3,  # the margin on the peak target
    "overbooking": 1.0,  # the share by which later offers may pass the cap, as not all are drawn
    "reserve": 1.0,  # a factor on the load expected of cars that have not come yet
    "need": 1.0,  # the energy set's factor on every need
    "gamma": 0.0,  # the presence set's KL radius
    "rho": 0.1,  # the size of the price set
    "haste": 0.008,  # the delay penalty: the share of the mean price for each hour of waiting
    "caution": 1.0,  # a factor on the shortfall price
}
# These shape the days. The others belong to the layer's sets.
OWN_SETTINGS = ("cap", "overbooking", "reserve", "haste", "caution")
# Under a promise: a factor on the shortfall price, and the kWh that being left short counts as.
SERVICE_SETTINGS = {"penalty": 4.0, "completion": 5.0}
PROMISED_START = SERVICE_SETTINGS | {"overbooking": 0.3}
_NEARLY_FULL_KWH, _USUAL_KWH = 2.0, 6.0
_OVERBOOKING_HOURS = 3.0
_SCENARIO_FEATURES = 8
_BINDING_KW, _BINDING_SHARE = 1e-2, 0.999


@dataclass(frozen=True, eq=False)
class Terms:
    """What a planner is built for.

    Attributes:
        bill: what the site pays.
        scenarios: the visits that a plan weighs for each car.
        smoothing: money per kW² and hour.
        training_smoothing: the same, of the plans that gradients are taken from.
        hidden: units of the networks.
        tolerance: of the solver.
        prices: how they strayed in the past.
        newcomers: as `arrivals.usual_load` gives it.
        layer: each planner takes a copy, and gives its sets the settings.
        allowance_as_load: the peak allowance is stated as base load, which a price set then sees
            too. Runs of format 2 plan so.
    """

    bill: Bill
    scenarios: int
    smoothing: float
    training_smoothing: float
    hidden: int
    tolerance: float
    prices: PriceFit
    newcomers: Tensor
    layer: ChargingLayer
    allowance_as_load: bool = False


class MPC(Policy):
    """Solves `layer` at every decision, and follows the plan's first step. Differentiable.

    It starts from `settings`, and every parameter is a step away from them that begins at zero.

    Attributes:
        latest: the days and the plan of the last decision, if `keeps_latest`.
    """

    keeps_latest = False
    latest: tuple[Days, Plan] | None = None

    def __init__(self, foresight: nn.Module, settings: Mapping[str, float], terms: Terms) -> None:
        super().__init__()
        self.foresight, self.settings, self.terms = foresight, dict(settings), terms
        self.raw = nn.Parameter(torch.zeros(len(OWN_SETTINGS), dtype=torch.float64))
        start = torch.tensor([settings[name] for name in OWN_SETTINGS], dtype=torch.float64)
        added = start.new_tensor([name == "cap" for name in OWN_SETTINGS])
        self.register_buffer("_start", torch.stack([start, 2 * (1 - added), added]), False)
        self.register_buffer("newcomers", terms.newcomers.clone())
        self.prices = PriceForecast(terms.prices)
        hidden = terms.hidden or 1
        self.live = nn.Sequential(
            nn.Linear(_SCENARIO_FEATURES, hidden), Tanh(), nn.Linear(hidden, 1)
        )
        nn.init.zeros_(self.live[-1].weight)  # type: ignore[arg-type]
        if "penalty" in settings:
            self.service_raw = nn.Parameter(torch.zeros(2, dtype=torch.float64))
        self.layer = apply_settings(deepcopy(terms.layer), settings)

    def values(self) -> dict[str, Tensor]:
        """The `OWN_SETTINGS` as they now stand."""
        start, pace, added = self.get_buffer("_start")
        values = start * (pace * self.raw).exp() + added * self.raw
        found = dict(zip(OWN_SETTINGS, values.unbind(), strict=True))
        if "penalty" in self.settings:
            steps = zip(SERVICE_SETTINGS, self.service_raw.unbind(), strict=True)
            found |= {name: self.settings[name] * (2 * raw).exp() for name, raw in steps}
        # Any less, and a plan would refuse energy in the hours that cost nearly as much as a lack.
        return found | {"caution": found["caution"].clamp(min=1)}

    def forward(self, situation: Situation) -> Orders:
        ahead, full = situation.ahead, situation.power * situation.drawing
        caps = self.caps(situation.targets, situation.peaks)
        days, cap = self._days(situation, caps)
        plan = self._plan(days)
        if self.keeps_latest:
            self.latest = days, plan

        claim = plan.power[..., 0] * situation.drawing
        load, counted = claim.sum(1) + ahead.building[:, 0], ahead.active[:, 0]
        if plan.battery is not None:
            load = load + plan.battery[:, 0]
        paid_for = counted & (load[:, None] > caps + _BINDING_KW)
        if situation.battery is not None:
            # A whole tier is too much to pay for a peak that may not come.
            paid_for &= paid_for.new_tensor([not each.tiers for each in self.terms.bill.charges])
        # Unused power passes to the others only if a limit, not the price, holds them back.
        held = (load > cap - _BINDING_KW)[:, None]
        if (circuits := situation.circuits) is not None:
            loads = circuits.loads(claim.detach()[..., None])
            held = held | circuits.reach(loads > _BINDING_SHARE * circuits.limit)[..., 0]
        ceiling = claim if plan.constrained else full.where(held, claim)
        total = ceiling.sum(1)
        raised = load[:, None].where(paid_for, caps)
        if self.layer.battery is not None:
            share = peak_price.price_share(situation, caps, self.values()["cap"])
            raised = raised.minimum(caps + peak_price.most_rise(situation, share))
        orders = Orders(claim, ceiling, None, total, raised, plan.solved)
        orders = storage.by_plan(orders, situation, plan, load > cap - _BINDING_KW)
        if all(status == "solved" for status in plan.status):
            return orders
        safe = self.safe_rule()(situation)
        solved = plan.solved[:, None]
        own = {
            name: getattr(orders, name).where(plan.solved, getattr(safe, name))
            for name in ("total", "battery", "lent", "least_load")
            if getattr(orders, name) is not None
        }
        return orders._replace(ceiling=ceiling.where(solved, safe.ceiling), **own)

    def days(self, situation: Situation) -> Days:
        """What the layer is given."""
        return self._days(situation, self.caps(situation.targets, situation.peaks))[0]

    def caps(self, targets: Tensor, peaks: Tensor) -> Tensor:
        margin = self.get_buffer("_start")[0, 0] + self.raw[0]  # as in `values`
        if self.layer.battery is not None:
            margin = margin - peak_price.ALLOWANCE_BELOW
        return aimed(targets, margin).maximum(peaks)

    def safe_rule(self) -> Rule:
        """Equal shares of the same cap, which need no forecast."""
        cap = float(self.values()["cap"].detach())
        return Rule(self.foresight, {"cap": cap if math.isfinite(cap) else 1.0, "held": 1.0})

    def _plan(self, days: Days) -> Plan:
        """A straight-through estimator: the plan, with the gradient of a more regularised one.

        Were that one also followed, training would learn to make up for its smoothing.
        """
        layer, smoothing = self.layer, self.terms.training_smoothing
        if smoothing == layer.smoothing or not torch.is_grad_enabled():
            return layer(days)
        layer._gradient_smoothing = smoothing
        try:
            return layer(days)
        finally:
            del layer._gradient_smoothing

    def _days(self, situation: Situation, caps: Tensor) -> tuple[Days, Tensor]:
        """And (B,) kW, the cap of the first step."""
        values, ahead = self.values(), situation.ahead
        urgency = situation.urgency if "penalty" in values else 1.0
        if urgency != 1:
            values["haste"] = urgency * values["haste"]
            values["penalty"] = (urgency * values["penalty"]).clamp(min=1)
        price, spread = self.prices(ahead)
        steering = (price + self.prices.delay_penalty(ahead, values["haste"])) / values["caution"]
        site = site_fields(situation, self.terms.bill, price, steering)
        if "stored" in site:
            kept = backup(self.layer, situation, caps, self.settings.get("backup", 0.0))
            site["stored"] = site["stored"] - kept
        others = highest_load(self.layer, situation, site)
        # Finite, and where no charge counts as high as the site can go.
        most = others.amax(1) + situation.power.sum(1) + 1
        most = (most + (situation.battery.kw if situation.battery else 0)).clamp(
            max=situation.limit
        )
        coming = values["reserve"] * expected_load(self.get_buffer("newcomers"), ahead)
        cap = leaving_room(lowest_cap(caps[:, None], ahead.active), coming, others)
        cap = cap.minimum(most[:, None])
        limits = self._limits(situation, cap, coming, others, values["overbooking"])
        if self.terms.bill.prices.any():
            # Urgency buys no peak: one busy morning is a poor guide to the month's.
            factor = self._demand_factor(situation, caps, values["cap"])
            limits["demand_factor"] = max(urgency, 1.0) * factor
        days = Days.unchecked(
            **site,
            price_spread=spread,
            max_power=situation.power,
            durations=ahead.hours,
            clock=ahead.clock,
            arrived=situation.drawing,
            **self._visits(situation, cap[:, 0], values),
            **limits,
        )
        return days, cap[:, 0]

    def _demand_factor(self, situation: Situation, caps: Tensor, margin: Tensor) -> Tensor:
        """(B,) a charge that counts nowhere in the horizon has no say in this plan."""
        shares, prices = situation.ahead.active.any(1).to(caps), self.terms.bill.prices
        if self.layer.battery is not None:
            shares = shares * peak_price.price_share(situation, caps, margin)
        return shares @ caps.new_tensor(prices / prices.sum())

    def _visits(
        self, situation: Situation, cap: Tensor, values: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        """The fields of `Days` that say what the cars may do."""
        ahead, known = situation.ahead, situation.drawing | situation.booked
        # A promise turns on rare early departures.
        finer = "penalty" in values and self.terms.scenarios % 2 == 0
        count = self.terms.scenarios * (1 + finer)
        draws = draw(situation.prospects, situation.elapsed, situation.delivered, count, known)
        draws = finer_for_short_stays(draws) if finer else draws
        features = _features(situation, draws, cap)
        weights = draws.weights
        if torch.is_grad_enabled() or self.live[-1].weight.any():  # type: ignore[operator]
            weights = (weights.log() + self.live(features.float()).squeeze(-1)).softmax(-1)
        hours = ahead.hours[:, None, None]
        begins, stay = hours.cumsum(-1) - hours, (draws.stay * known[..., None])[..., None]
        if situation.booked.any():
            due = (-situation.elapsed).clamp(min=LATE_HOURS).maximum(ahead.hours[:, :1])
            begins = begins - (due * situation.booked)[..., None, None]
            there = ((stay - begins) / hours).clamp(0, 1) - (-begins / hours).clamp(0, 1)
        else:
            there = (stay - begins).div_(hours).clamp_(0, 1)
        needs, angle = draws.need * known[..., None], ahead.clock[:, :1] * (math.pi / 12)
        fields = {}
        if "penalty" in values:
            # A count's convex envelope is the lack as a share of what is still needed.
            worth = 1 + values["completion"] / (needs + _NEARLY_FULL_KWH)
            usual = 1 + values["completion"] / (_USUAL_KWH + _NEARLY_FULL_KWH)
            mean = (weights * worth).sum(-1, keepdim=True)
            weights = weights * worth / mean
            fields["shortfall_factor"] = values["penalty"] * mean[..., 0] / usual
        median = (2 * self.terms.scenarios // 3) if finer else self.terms.scenarios // 2
        return fields | {
            "presence": there[:, :, median],
            "energy": (weights * needs).sum(-1),
            "scenario_presence": there,
            "scenario_energy": needs,
            "scenario_weights": weights,
            "scenario_features": features,
            "vehicle_features": features.mean(2),
            "day_features": torch.cat([angle.sin(), angle.cos(), features[:, 0, 0, -1:]], 1),
        }

    def _limits(
        self, situation: Situation, cap: Tensor, coming: Tensor, others: Tensor, overbooking: Tensor
    ) -> dict[str, Any]:
        """The fields of `Days` that hold the load to `cap` (B, T), or make it pay for more."""
        ahead, prices = situation.ahead, self.terms.bill.prices
        later = overbooked(ahead.hours, overbooking)

        def widened(kw: Tensor) -> Tensor:
            room = (kw - others).clamp(min=0)
            if situation.battery is not None:  # which draws all that it is offered
                room = room.minimum((situation.power * situation.drawing).sum(1, keepdim=True))
            return kw + later * room

        fields: dict[str, Any] = {"base_load": ahead.building}
        offset: Tensor | float = 0.0
        if prices.any():
            cap = widened(cap)
            if self.terms.allowance_as_load:
                level = cap.amax(1)
                offset = level[:, None] - cap
                fields |= {"base_load": ahead.building + offset, "peak_so_far": level}
            else:
                fields["peak_allowance"] = cap
        if math.isfinite(situation.limit):
            # A little room even under a building that fills the limit; sharing out has none.
            limit = (others + _BINDING_KW).clamp(min=situation.limit)
            fields["site_limit"] = widened(leaving_room(limit, coming, others)) + offset
        if (circuits := situation.circuits) is not None:
            # Not overbooked: a plan that counts on room in a full line serves the wrong cars first.
            fields["circuits"] = replace(
                circuits, limit=circuits.limit.expand(-1, -1, cap.shape[1])
            )
        return fields


@torch.no_grad()
def _features(situation: Situation, draws: Draws, cap: Tensor) -> Tensor:
    """(B, N, K, 8). The first is how hard a visit is to serve, and the last the site's crowding."""
    power = situation.power.clamp(min=1e-9)[..., None]
    hardness = (draws.need / power + 0.1).log() - (draws.stay + 0.1).log()
    wanted = (hardness.exp().clamp(max=1) * power).mean(-1) * situation.drawing
    crowding = (wanted.sum(1) / cap.clamp(min=1e-3)).clamp(max=3)[:, None, None]
    stay = draws.stay.log1p()
    columns = [
        hardness / 2 + 0.5,
        stay - 1.5,
        stay - stay.mean(-1, keepdim=True),
        hardness - hardness.mean(-1, keepdim=True),
        (draws.need / power).log1p(),
        situation.elapsed.clamp(min=0).log1p()[..., None] - 1,
        (situation.delivered[..., None] / power).log1p(),
        crowding,
    ]
    return torch.stack(torch.broadcast_tensors(*columns), -1)


def overbooked(hours: Tensor, most: Tensor | float) -> Tensor:
    """(B, T) the share by which offers may pass the cap: none now, and up to `most` later."""
    return -((hours - hours.cumsum(1)) / _OVERBOOKING_HOURS).expm1() * most
