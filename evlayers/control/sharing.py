"""Sharing out the power that orders allow among the cars that can take it."""

import torch
from torch import Tensor

from evlayers.control.decision import Orders, lowest_cap
from evlayers.simulation.drawing import proportion


def budget(orders: Orders, active: Tensor, building: Tensor, limit: float) -> Tensor:
    """(B,) kW for all cars, under the charges `active` (B, C) and beside `building` (B,)."""
    headroom = lowest_cap(orders.caps, active).clamp(max=limit) - building
    return headroom.clamp(min=0).minimum(orders.total)


def share_out(claims: Tensor, room: Tensor, rank: Tensor | None, total: Tensor) -> Tensor:
    """(B, N) what each car gets of `total` (B, 1): its claim, then of the rest, up to its `room`.

    All are kW, or all kWh. Claims that do not fit are cut alike. Differentiable.
    """
    claims = claims.minimum(room)
    claims = claims * proportion(total, claims)
    spare, left = room - claims, (total - claims.sum(1, keepdim=True)).clamp(min=0)
    if rank is None:
        return claims + spare * proportion(left, spare)
    order = rank.argsort(stable=True)
    spare = spare.gather(1, order)
    extra = spare.minimum((left - (spare.cumsum(1) - spare)).clamp(min=0))
    return claims + torch.zeros_like(extra).scatter(1, order, extra)
