"""Price errors bounded in each step."""

from typing import Self

from evlayers.days import Days
from evlayers.sets import estimates, regions
from evlayers.sets.base import PriceErrors, PriceSet
from evlayers.sets.domains import Positive
from evlayers.sets.parameters import Value


class Box(PriceSet):
    """`|e_t| ≤ rho_t`, per kWh, with `rho` one number or (T,). It adds `Σ rho_t·|h·z_t|`."""

    def __init__(self, rho: Value) -> None:
        super().__init__()
        self.declare("rho", rho, Positive(), rank=1)

    @classmethod
    def fit(
        cls, expected: Days, actual: Days, *, level: float = 0.9, per_step: bool = True
    ) -> Self:
        """A box that holds a share `level` of past error paths whole.

        With `per_step`, its sides are in proportion to each step's root mean square error.
        """
        errors = estimates.price_errors(expected, actual).abs()
        sides = errors.square().mean(0 if per_step else None).sqrt()
        sizes = (errors / sides.where(sides > 0, 1.0)).amax(-1)
        return cls(sides * estimates.covering(sizes, level))

    def deviations(self, days: Days) -> PriceErrors:
        return PriceErrors(None, regions.Box(self.value("rho", days, (days.steps,))))
