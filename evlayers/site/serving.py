"""What cars take of their orders until the next decision: by a kernel, or else by operators."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from evlayers import kernels
from evlayers.circuits import Circuits
from evlayers.kernels.arguments import as_words
from evlayers.kernels.fused import Fusion, Tensors, can_fuse
from evlayers.site.intake import Intake
from evlayers.site.sharing import NOTHING, Wires, share_out


@dataclass(frozen=True, eq=False)
class Plugged:
    """`N` cars at each of `B` sites, through `J` parts of steps.

    Attributes:
        hours: (B, J) the parts' lengths.
        there: (B, N, J) the hours of each for which a car is plugged in.
        draws: (B, N) the most kW that it can draw.
    """

    hours: Tensor
    there: Tensor
    draws: Tensor
    intake: Intake
    circuits: Circuits | None = None

    def during(self, part: int) -> "Plugged":
        return replace(self, hours=self.hours[:, part, None], there=self.there[..., part, None])

    def serve(
        self, claim: Tensor, ceiling: Tensor, rank: Tensor | None, left: Tensor, total: Tensor
    ) -> Tensors:
        """The kWh that each then lacks (B, N), and that all draw (B, J). Differentiable.

        Args:
            claim, ceiling, rank: (B, N) as `share_out` takes them, in kW.
            left: (B, N) kWh that each lacks at first.
            total: (B, J) the most kWh for all.
        """
        given = claim, ceiling, left, total
        learns = torch.is_grad_enabled() and any(each.requires_grad for each in given)
        plain = self.circuits is None and not self.intake.taper_kwh
        plain &= rank is None or (rank.shape == left.shape and not learns)
        plain &= claim.shape == ceiling.shape == left.shape and total.shape == self.hours.shape
        ways = [partial(way, rank) for way in (self._by_operators, self._forward, self._backward)]
        return (Fusion(*ways) if plain and can_fuse(*given) else ways[0])(*given)

    def _by_operators(self, rank: Tensor | None, *given: Tensor) -> Tensors:
        (claim, ceiling, left, total), drawn = given, []
        for part, hours in enumerate(self.there.unbind(-1)):
            room = (ceiling * hours).minimum(self.intake.most(left, self.draws, hours))
            wires = Wires.of(self.circuits, hours=self.hours[:, part, None])
            taken = share_out(claim * hours, room, rank, total[:, part, None], wires)
            left = left - taken
            drawn.append(taken.sum(1))
        return left, torch.stack(drawn, 1)

    def _forward(self, rank: Tensor | None, *given: Tensor) -> Tensors:
        found = tuple(each.new_empty(each.shape) for each in given[2:])
        self._launch(given, None if rank is None else rank.argsort(stable=True), *found)
        return found

    def _backward(self, _: Tensor | None, *given: Tensor) -> Tensors:
        found = tuple(each.new_empty(each.shape) for each in given[:4])
        self._launch(given[:4], None, *given[4:], *found)
        return found

    def _launch(self, given: Tensors, order: Tensor | None, *results: Tensor) -> None:
        there = self.there
        arguments = kernels.Arguments(*there.shape[1:], len(results) > 2, *as_words(NOTHING))
        arguments.add(*given, self.draws, there, order, *results)
        kernels.launch("serving", arguments, len(there), there, there.numel() // 8)
