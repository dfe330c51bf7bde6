"""What an implementation of the method is asked, and what it answers."""

from typing import NamedTuple, Protocol

from torch import Tensor

from evlayers.backends.native.program import Program


class Answer(NamedTuple):
    """A batch's solution, in kW and money. Days that did not converge hold zeros.

    Attributes:
        power: (B, N, T), and then a battery's parts.
        relief: (B, N, 1 or K) of the energy constraint.
        objective: (B,).
        converged: (B,) bool.
        iterations: (B,), over all attempts.
        table: (B, width) every other variable, as `Table` reads them.
        state: (B, size) the last iterate, in the engine's own form, if it was asked to keep it.
    """

    power: Tensor
    relief: Tensor
    objective: Tensor
    converged: Tensor
    iterations: Tensor
    table: Tensor
    state: Tensor


class Engine(Protocol):
    """`reference`, or the compiled kernel."""

    def solve(self, program: Program, tolerance: float, warm: Tensor | None, keep: bool) -> Answer:
        """Solve every day; `warm` (B, N, T) kW is a plan to start near."""
        ...

    def respond(
        self,
        program: Program,
        tolerance: float,
        converged: Tensor,
        state: Tensor,
        power: Tensor,
        relief: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The change of the power and of the table, as the costs of power and relief fall."""
        ...


class Table:
    """The variables besides the power, side by side:

    sums | their multipliers | the chargers' multipliers | each term's dual, relief, temperature
    """

    def __init__(self, program: Program, values: Tensor) -> None:
        self.values, self.sizes = values, program.sizes()
        self.sum_count, self.fleet = program.sum_count, program.allowed.shape[1]
        self.starts = starts(program, self.sizes)

    def site(self) -> Tensor:
        return self._part(0, 1, self.sum_count)

    def site_dual(self) -> Tensor:
        return self._part(self.sum_count, 1, self.sum_count)

    def ceiling_dual(self) -> Tensor:
        """(B, N, 1), summed over the stay."""
        return self._part(2 * self.sum_count, self.fleet, 1)

    def dual(self, term: int) -> Tensor:
        owners, rows, _ = self.sizes[term]
        return self._part(self.starts[term], owners, rows)

    def relief(self, term: int) -> Tensor:
        owners, rows, reliefs = self.sizes[term]
        return self._part(self.starts[term] + owners * rows, owners, reliefs)

    def temperature(self, term: int) -> Tensor:
        owners = self.sizes[term][0]
        return self._part(self.starts[term + 1] - owners, owners, 1)

    def _part(self, start: int, owners: int, size: int) -> Tensor:
        shape, width = (len(self.values), owners, size), self.starts[-1]
        return self.values.as_strided(shape, (width, size, 1), self.values.storage_offset() + start)


def starts(program: Program, sizes: list[tuple[int, int, int]]) -> list[int]:
    """Where each term starts in a table, and then the table's width."""
    found = [2 * program.sum_count + program.allowed.shape[1]]
    for owners, rows, reliefs in sizes:
        found.append(found[-1] + owners * (rows + reliefs + 1))
    return found
