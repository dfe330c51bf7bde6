"""What a policy is told, and what it answers. The controller and every simulation ask the same."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from evlayers.circuits import Circuits
from evlayers.control.peak_target import ABOVE, FLOOR, SPREAD
from evlayers.forecast.conditions import Ahead
from evlayers.site.battery import Stationary

# A booked car that is overdue is expected in this many hours, until its booking lapses.
LATE_HOURS, LAPSE_HOURS = 0.5, 4.0
# The least that a car should get: these kW, within these shares of its power. It is due from the
# first of these hours of its stay, and for as long as the second.
_TRICKLE_KW, _TRICKLE_SHARES, _TRICKLE_HOURS = 1.0, (0.05, 0.15), (2.0, 12.0)
# A demand charge that pauses within this many hours can be waited out.
_WAITED_HOURS = 4.0
_SHAVED_HOURS = 1.0


@dataclass(frozen=True, eq=False)
class Situation:
    """All that `B` sites know at one moment each, of up to `N` cars.

    Attributes:
        drawing: (B, N) bool; plugged in and not full.
        booked: (B, N) bool; expected, and not here yet. What is neither is padding.
        elapsed: (B, N) hours since the car came, or since it was due.
        delivered: (B, N) kWh so far.
        power: (B, N) kW, the most that each car is known to draw.
        prospects: (B, N, M, 5) each car's predictive distribution, from the policy's `foresight`.
        ahead: prices and terms.
        targets: (B, C, 3) for each demand charge; see `peak_target`.
        peaks: (B, C) kW that each charge is already due on.
        limit: the site's, in kW.
        circuits: those that the cars could overload, with limits (B, M, 1); None if there are none.
        names: of the sessions, where a controller asks.
        battery: the site's, if it has one, and stored: (B,) kWh in it.
        urgency: under a promise, a factor on what a planner would pay to serve a car.
    """

    drawing: Tensor
    booked: Tensor
    elapsed: Tensor
    delivered: Tensor
    power: Tensor
    prospects: Tensor
    ahead: Ahead[Tensor]
    targets: Tensor
    peaks: Tensor
    limit: float
    circuits: Circuits | None = None
    names: tuple[str, ...] = ()
    battery: Stationary | None = None
    stored: Tensor | None = None
    urgency: float = 1.0


class Orders(NamedTuple):
    """A decision, which holds until the next; `share_out` carries it out. All in kW.

    Attributes:
        claim: (B, N) what each car gets first.
        ceiling: (B, N) the most that it may get of what is left.
        rank: (B, N) lowest first; None shares what is left in proportion to the cars' room.
        total: (B,) the most for all cars together.
        caps: (B, C) the most for the whole site, while each demand charge counts.
        planned: (B,) bool; False where a safe rule has stood in for a failed plan.
        battery: (B,) for the site's battery to take; negative to give. With None it rests, and
            otherwise it gives more where the load would pass the cap.
        lent: (B,) by which the cars may pass the cap, on the battery's account.
        least_load: (B,) the battery gives less, or takes more, to keep the site's load above this.
    """

    claim: Tensor
    ceiling: Tensor
    rank: Tensor | None
    total: Tensor
    caps: Tensor
    planned: Tensor
    battery: Tensor | None = None
    lent: Tensor | None = None
    least_load: Tensor | None = None


class Policy(nn.Module):
    """Maps a `Situation` to `Orders`.

    Attributes:
        foresight: its forecaster, which is asked once for a car, when that is first heard of.
    """

    foresight: nn.Module

    def forward(self, situation: Situation) -> Orders:
        raise NotImplementedError

    def caps(self, targets: Tensor, peaks: Tensor) -> Tensor:
        """(B, C) kW to keep to for each demand charge; never less than the `peaks` paid for."""
        raise NotImplementedError

    def safe_rule(self) -> "Policy":
        """What stands in when this policy fails."""
        raise NotImplementedError


def aimed(targets: Tensor, margin: Tensor | float) -> Tensor:
    """(B, C) kW: `targets` (B, C, 3), with `margin` times their spread on top.

    Hindsight needs less room than a site that does not know what comes, above all a small one.
    """
    above = (targets[..., ABOVE] + margin * targets[..., SPREAD]).clamp(min=0)
    return targets[..., FLOOR] + above


def owed(elapsed: Tensor, delivered: Tensor, power: Tensor) -> Tensor:
    """kW, a trickle for each car that has had less than that so far, and 0 for the others."""
    (least, most), (grace, longest) = _TRICKLE_SHARES, _TRICKLE_HOURS
    trickle = (most * power).clamp(max=_TRICKLE_KW).maximum(least * power)
    return trickle * (delivered < trickle * (elapsed - grace).clamp(max=longest))


def unshaved(situation: Situation, building: Tensor) -> Tensor:
    """(B,) kW of `building` that no battery could take over for the next hours."""
    battery, stored = situation.battery, situation.stored
    if battery is None or stored is None:
        return building
    return building + battery.towards(battery.min_kwh, stored.detach(), _SHAVED_HOURS).clamp(max=0)


def service_floor(situation: Situation, building: Tensor) -> Tensor:
    """(B, C) kW below which no cap may lie, beside `building` (B,); 0 while no car starves.

    It rests on no forecast, so it holds when they are wrong. A policy takes it as a peak that is
    paid for, and may still leave it unused.
    """
    s, hours = situation, situation.ahead.hours
    kw = (owed(s.elapsed, s.delivered, s.power) * s.drawing).sum(1)
    later = hours.cumsum(1) - hours >= _WAITED_HOURS
    lasting = (s.ahead.active | later[..., None]).all(1)
    return ((unshaved(situation, building) + kw).clamp(max=s.limit) * (kw > 0))[:, None] * lasting


def lowest_cap(caps: Tensor, active: Tensor) -> Tensor:
    """(...) the lowest of `caps` (..., C) among the `active` (..., C); infinite if none is."""
    return torch.nn.functional.pad(caps.where(active, math.inf), (0, 1), value=math.inf).amin(-1)


def budget(orders: Orders, active: Tensor, building: Tensor, limit: float) -> Tensor:
    """(B,) kW for all cars, under the charges `active` (B, C) and beside `building` (B,)."""
    headroom = lowest_cap(orders.caps, active).clamp(max=limit) - building
    return headroom.clamp(min=0).minimum(orders.total)
