"""Correlated price errors."""

from typing import Literal, Self

import torch
from torch import Tensor

from evlayers.days import Days
from evlayers.errors import InputError
from evlayers.sets import estimates
from evlayers.sets.base import PriceErrors, PriceSet
from evlayers.sets.checks import require_choice, require_count
from evlayers.sets.domains import Free, Positive
from evlayers.sets.parameters import Value
from evlayers.sets.regions import UnitBall

Structure = Literal["full", "diagonal", "low_rank"]

# Moving the moments this far towards their diagonal keeps the ellipsoid solid when there are
# fewer days than steps, or when hourly prices repeat over quarter hours.
_SHRINKAGE = 0.05


class Ellipsoid(PriceSet):
    """`e = R·u` with `‖u‖₂ ≤ 1`, per kWh. It adds `‖Rᵀ(h·z)‖₂` to the objective.

    Args:
        R: (T, K), for any `K`.
        diagonal: (T,) independent errors. With `R` as well the matrix is `[diag(diagonal), R]`,
            whose covariance is diagonal plus low rank.
        repeat: each row of `R` and entry of `diagonal` stands for this many steps, so that 4
            learns one value an hour at 15-minute steps.
    """

    def __init__(
        self, R: Value | None = None, *, diagonal: Value | None = None, repeat: int = 1
    ) -> None:
        super().__init__()
        require_count("repeat", repeat)
        if R is None and diagonal is None:
            raise InputError("Ellipsoid needs R, of shape (T, K), or diagonal, of shape (T,)")
        self.repeat = repeat
        if R is not None:
            self.declare("R", R, Free(), rank=2)
        if diagonal is not None:
            self.declare("diagonal", diagonal, Positive(), rank=1)

    @classmethod
    def fit(
        cls,
        expected: Days,
        actual: Days,
        *,
        level: float = 0.9,
        structure: Structure = "full",
        rank: int = 3,
        repeat: int = 1,
    ) -> Self:
        """The shape of past errors' second moments, sized to hold a share `level` of them.

        "low_rank" keeps `rank` principal components, and the variance they leave as a diagonal.
        """
        require_choice("structure", structure, ("full", "diagonal", "low_rank"))
        require_count("rank", rank)
        require_count("repeat", repeat)
        errors = estimates.price_errors(expected, actual)
        blocks = errors.reshape(len(errors), _rows(expected, repeat), repeat)
        variance = blocks.square().mean((0, 2))
        means = blocks.mean(-1)
        moments = (1 - _SHRINKAGE) * means.T @ means / len(means)
        parts: dict[str, Tensor] = {}
        if structure == "full" and repeat == 1:
            parts["R"] = _root(moments + _SHRINKAGE * variance.diag())
        elif structure == "diagonal":
            parts["diagonal"] = variance.sqrt()
        else:
            values, vectors = torch.linalg.eigh(moments)
            factors = (vectors * values.clamp(min=0).sqrt()).flip(-1)
            parts["R"] = factors if structure == "full" else factors[:, :rank]
            parts["diagonal"] = (variance - parts["R"].square().sum(-1)).clamp(min=0).sqrt()
        unit = cls(**parts, repeat=repeat).to(errors.device)
        size = estimates.covering(unit.gauge(errors, expected).detach(), level)
        return cls(**{name: size * part for name, part in parts.items()}, repeat=repeat)

    def deviations(self, days: Days) -> PriceErrors:
        rows = _rows(days, self.repeat)
        parts = []
        if "diagonal" in self.quantities:
            diagonal = self._by_step(self.value("diagonal", days, (rows,)))
            parts.append(diagonal.diag_embed())
            if "R" not in self.quantities:
                return PriceErrors(parts[0], UnitBall(), diagonal)
        if "R" in self.quantities:
            parts.append(self._by_step(self.value("R", days, (rows, None)).mT))
        if len(parts) == 1:
            return PriceErrors(parts[0], UnitBall())
        batch = torch.broadcast_shapes(*(part.shape[:1] for part in parts))
        return PriceErrors(torch.cat([p.expand(*batch, -1, -1) for p in parts], 1), UnitBall())

    def _by_step(self, values: Tensor) -> Tensor:
        return values if self.repeat == 1 else values.repeat_interleave(self.repeat, -1)


def _rows(days: Days, repeat: int) -> int:
    if days.steps % repeat:
        raise InputError(f"repeat is {repeat}, which does not divide the {days.steps} steps")
    return days.steps // repeat


def _root(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=0).sqrt()) @ vectors.T
