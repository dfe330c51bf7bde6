"""A battery as three more rows of power after the fleet's: its flows in and out, and its level."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from evlayers.backends.native.program import Cone, Program, Relief, Term
from evlayers.sets.battery import Storage


def most_given(storage: Storage, steps: int) -> Tensor:
    """(B, 1, T) kW by which it can lower the site's load."""
    return _longer(storage.kw[:, None, None] * storage.allowed[:, 1:], steps)


def with_storage(
    program: Program, storage: Storage, hours: float, by_load: Tensor | None
) -> Program:
    """`by_load` is what any kW of the site's costs. The level is in kW for a step of `hours`."""
    days, fleet, steps = program.allowed.shape
    cost, flowing = _longer(storage.bill + storage.upkeep, steps), _longer(storage.allowed, steps)
    if by_load is not None:
        cost = cost + torch.cat([by_load, -by_load], 1)
    # The level is a variable from the first step with a flow, at which the stock enters it.
    counted = flowing.sum(1, keepdim=True).cumsum(-1) > 0
    allowed = torch.cat([program.allowed, flowing, counted], 1)
    offset = (counted.cumsum(-1) == 1) * (storage.stock / -hours).view(-1, 1, 1)
    gain = _longer(storage.gain / hours, steps).unsqueeze(1)
    upper = torch.stack([storage.kw, storage.kw, (storage.stock + storage.room) / hours], 1)
    return replace(
        program,
        cost=torch.cat([program.cost.expand(days, fleet, steps), pad(cost, (0, 0, 0, 1))], 1),
        upper=torch.cat([program.upper.expand(days, fleet, 1), upper.unsqueeze(-1)], 1),
        allowed=allowed,
        balance=Term(Cone.FREE, Relief.NONE, gain, offset, offset.new_zeros(1, 1, 1)),
    )


def _longer(values: Tensor, steps: int) -> Tensor:
    """A program may have more steps than the day."""
    return values if values.shape[-1] == steps else pad(values, (0, steps - values.shape[-1]))
