"""Carrying orders out until the next decision: by a kernel, or else by operators."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from evlayers import kernels
from evlayers.circuits import Circuits
from evlayers.control import storage
from evlayers.control.decision import Orders, budget
from evlayers.control.facility import Facility
from evlayers.data.clock import INSTANT
from evlayers.kernels.arguments import as_words
from evlayers.kernels.fused import Fusion, Tensors, can_fuse
from evlayers.site.sharing import NOTHING, Wires, share_out


class Served(NamedTuple):
    """kWh that the cars then lack (B, N), and that they and any battery drew in each part (B, J).

    Of the battery: the kWh then `stored` (B,), and money for its `wear` (B, J).
    """

    left: Tensor
    drawn: Tensor
    stored: Tensor | None = None
    wear: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Parts:
    """The `J` parts of steps from one decision to the next, at `B` sites. Differentiable.

    Attributes:
        hours: (B, J) their lengths.
        there: (B, N, J) the hours of each for which a car is plugged in.
        draws: (B, N) the most kW that it can draw.
        active: (B, J, C) bool; the demand charges that count.
        building: (B, J) kW.
    """

    facility: Facility
    hours: Tensor
    there: Tensor
    draws: Tensor
    active: Tensor
    building: Tensor
    circuits: Circuits | None

    def serve(self, orders: Orders, left: Tensor, stored: Tensor | None) -> Served:
        """To cars that lack `left` (B, N) kWh, beside any battery that has `stored` (B,)."""
        facility, given = self.facility, (orders.claim, orders.ceiling, left)
        if stored is not None and facility.battery is not None:
            return self._beside_battery(orders, left, stored)
        kw = budget(orders, self.active.transpose(0, 1), self.building.T, facility.limit)
        total = self.hours * kw.T
        learns = torch.is_grad_enabled() and any(x.requires_grad for x in (*given, total))
        plain = self.circuits is None and not facility.intake.taper_kwh
        plain &= orders.rank is None or (orders.rank.shape == left.shape and not learns)
        plain &= orders.claim.shape == orders.ceiling.shape == left.shape
        ways = [partial(way, orders.rank) for way in (self._in_turn, self._forward, self._backward)]
        serve = Fusion(*ways) if plain and can_fuse(*given, total) else ways[0]
        return Served(*serve(*given, total))

    def _taken(self, part: int, rank: Tensor | None, *given: Tensor) -> Tensor:
        """(B, N) kWh in one part, from the claims, ceilings and lacks, and (B,) kWh for all."""
        (claim, ceiling, left, total), hours = given, self.there[..., part]
        room = (ceiling * hours).minimum(self.facility.intake.most(left, self.draws, hours))
        wires = Wires.of(self.circuits, hours=self.hours[:, part, None])
        return share_out(claim * hours, room, rank, total[:, None], wires)

    def _beside_battery(self, orders: Orders, left: Tensor, stored: Tensor) -> Served:
        facility, battery, drawn, worn = self.facility, self.facility.battery, [], []
        assert battery is not None
        for part, length in enumerate(self.hours.unbind(1)):
            active, building = self.active[:, part], self.building[:, part]
            others = building - storage.lent(battery, orders, stored, facility.clock.step_hours)
            total = length * budget(orders, active, others, facility.limit)
            taken = self._taken(part, orders.rank, orders.claim, orders.ceiling, left, total)
            left, cars = left - taken, taken.sum(1)
            others = building + cars / length.clamp(min=INSTANT)
            kw = storage.set_point(battery, orders, stored, others, active, facility.limits, length)
            stored = battery.after(kw, stored, length)
            drawn.append(cars + kw * length)
            worn.append(battery.wear_per_kwh * (-kw * length).relu())
        return Served(left, torch.stack(drawn, 1), stored, torch.stack(worn, 1))

    def _in_turn(self, rank: Tensor | None, *given: Tensor) -> Tensors:
        (claim, ceiling, left, totals), drawn = given, []
        for part, total in enumerate(totals.unbind(1)):
            taken = self._taken(part, rank, claim, ceiling, left, total)
            left = left - taken
            drawn.append(taken.sum(1))
        return left, torch.stack(drawn, 1)

    def _forward(self, rank: Tensor | None, *given: Tensor) -> Tensors:
        found = tuple(each.new_empty(each.shape) for each in given[2:])
        self._launch(given, None if rank is None else rank.argsort(stable=True), *found)
        return found

    def _backward(self, _: None, *given: Tensor) -> Tensors:
        found = tuple(each.new_empty(each.shape) for each in given[:4])
        self._launch(given[:4], None, *given[4:], *found)
        return found

    def _launch(self, given: Tensors, order: Tensor | None, *results: Tensor) -> None:
        there = self.there
        arguments = kernels.Arguments(*there.shape[1:], len(results) > 2, *as_words(NOTHING))
        arguments.add(*given, self.draws, there, order, *results)
        kernels.launch("serving", arguments, len(there), there, there.numel() // 8)
