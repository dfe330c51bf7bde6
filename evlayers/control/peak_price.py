"""What a higher peak costs now, given that the rest of the period may need it anyway.

Beside a battery a plan would use any free allowance on its first day, for a few cents, and a
period's worst day cannot be foreseen. So the allowance starts low, and the target is taken as the
median of the peak to come: a kW costs its charge times the chance that nothing later needs it.
"""

import torch
from torch import Tensor

from evlayers.control.decision import Situation, aimed
from evlayers.control.peak_target import SPREAD

# In spreads of the target: how far below it the allowance starts, the scale of the logistic
# distribution of the peak to come, and the rise in an hour while that is nearly free.
ALLOWANCE_BELOW, _SCALE, _RISE_AN_HOUR = 1.5, 0.3, 0.1
_LEAST_SHARE = 0.02


def price_share(situation: Situation, caps: Tensor, margin: Tensor) -> Tensor:
    """(B, C) of each demand charge, for a kW above `caps` (B, C). Under tiers it is 1."""
    targets, left = situation.targets, situation.ahead.period_left
    with torch.no_grad():
        below = torch.sigmoid((caps - aimed(targets, margin)) / (_SCALE * targets[..., SPREAD]))
        return (below.nan_to_num(1.0) ** (0 if left is None else left)).clamp(min=_LEAST_SHARE)


def most_rise(situation: Situation, share: Tensor) -> Tensor:
    """(B, C) kW in one decision. A plan sees one price, which holds only near the present peak."""
    kw = _RISE_AN_HOUR * situation.targets[..., SPREAD] * situation.ahead.hours[:, :1]
    return (kw / (1 - share)).where(share < 1, torch.inf)
