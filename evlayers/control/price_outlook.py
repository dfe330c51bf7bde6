"""The price set of a plan that looks ahead from now: its centre, and an ellipsoid about it."""

import torch
from torch import Tensor, nn

from evlayers.sets.base import PriceErrors
from evlayers.sets.regions import UnitBall
from evlayers.simulation.conditions import Ahead


class PriceOutlook(nn.Module):
    """A price is in doubt as far as it is not published, or is billed at another value.

    Args:
        realised: the spread of realised about published prices, per kWh.
        guessed: the spread of published prices about what was usual before.
    """

    def __init__(self, realised: float, guessed: float) -> None:
        super().__init__()
        self.realised, self.guessed = realised, guessed
        # By hour of the day: the logarithm of R's diagonal, and a premium on waiting until then.
        self.shape_raw = nn.Parameter(torch.zeros(24, dtype=torch.float64))
        self.premium_raw = nn.Parameter(torch.zeros(24, dtype=torch.float64))

    def forward(
        self, ahead: Ahead[Tensor], rho: Tensor, haste: Tensor
    ) -> tuple[Tensor, PriceErrors | None]:
        """The centre (B, T) per kWh, and the errors, which act on each block's kW."""
        hour, wait = ahead.clock.long(), ahead.hours.cumsum(1) - ahead.hours
        level = ahead.price.abs().mean(1, keepdim=True)
        centre = ahead.price + level * (
            haste * wait + 0.1 * self.premium_raw[hour] * wait.clamp(max=1)
        )
        if not (self.realised or self.guessed):
            return centre, None
        spread = (self.realised**2 + self.guessed**2 * ahead.guessed).sqrt()
        diagonal = rho * self.shape_raw[hour].exp() * spread * ahead.hours
        return centre, PriceErrors(diagonal.diag_embed(), UnitBall())
