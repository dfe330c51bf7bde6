"""Needs between two multiples of the expected one."""

from typing import Any, Self

import torch
from torch import Tensor

from evlayers.days import Days
from evlayers.errors import InputError
from evlayers.sets import estimates
from evlayers.sets.base import EnergySet
from evlayers.sets.checks import require_level
from evlayers.sets.domains import Positive
from evlayers.sets.parameters import Value


class Interval(EnergySet):
    """The need lies from `low` to `high` times the expected one, and the plan is for the highest.

    Only recourse makes use of `low`, which is 1 or `high` by default, whichever is less. If
    learning takes `high` below `low`, the interval is the one point `high`.
    """

    def __init__(self, low: Value | None = None, high: Value = 1.0) -> None:
        super().__init__()
        if isinstance(low, int | float) and isinstance(high, int | float) and low > high:
            raise InputError(f"low is {low} but high is {high}; give low ≤ high")
        self.declare("low", 1.0 if low is None else low, Positive(), rank=0)
        self.declare("high", high, Positive(), rank=0)

    @classmethod
    def fit(cls, expected: Days, actual: Days, *, level: float = 0.9, **options: Any) -> Self:
        """The central share `level` of past ratios of true to expected need."""
        require_level(level)
        planned, true = estimates.needs(expected, actual)
        low, high = (true / planned).quantile(true.new_tensor([1 - level, 1 + level]) / 2)
        return cls(low, high, **options)

    def bounds(self, days: Days) -> Tensor:
        """(2, B, N) kWh: the lowest and the highest need."""
        low, high = self.value("low", days), self.value("high", days)
        return torch.stack([low.minimum(high) * days.energy, high * days.energy])

    def forward(self, days: Days) -> Tensor:
        return self.bounds(days)[1]
