"""What vehicles draw of the energy that they are offered, step by step."""

import torch
from torch import Tensor

# kWh. Keeps a share of nothing among nobody at zero, with a finite gradient in float32 too.
_NOTHING = 1e-12


def draw(
    offers: Tensor, totals: Tensor | None, intakes: Tensor, remaining: Tensor
) -> tuple[Tensor, Tensor]:
    """(S, B, N) kWh taken in each of `S` steps, and (B, N) kWh still needed after them.

    Args:
        offers: (B, N, S) kWh that each vehicle may take by itself.
        totals: (B, S) kWh that all may take together, sharing what is left; None for no sharing.
        intakes: (B, N, S) kWh that each charger can pass.
        remaining: (B, N) kWh needed before the first step.
    """
    taken, budgets = [], None if totals is None else by_step(totals.unsqueeze(1))
    for step, (offer, intake) in enumerate(zip(by_step(offers), by_step(intakes), strict=True)):
        room = intake.clamp(max=remaining)
        energy = room.clamp(max=offer)
        if budgets is not None:
            spare, unused = room - energy, budgets[step] - energy.sum(1, keepdim=True)
            energy = torch.addcmul(energy, spare, proportion(unused, spare))
        taken.append(energy)
        remaining = remaining - energy
    return torch.stack(taken), remaining


def proportion(energy: Tensor, room: Tensor) -> Tensor:
    """(B, 1) share of everyone's `room` (B, N) that `energy` (B, 1) can fill, at most 1."""
    return energy / room.sum(1, keepdim=True).clamp(min=_NOTHING).clamp(min=energy)


def by_step(values: Tensor) -> tuple[Tensor, ...]:
    """Split the last axis once: a slice a step would cost a full-size gradient a step."""
    return values.movedim(-1, 0).contiguous().unbind()
