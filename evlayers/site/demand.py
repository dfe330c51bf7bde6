"""Demand charges: what of a load is billed in each period, and at what price."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

Span = Literal["day", "month", "year"]
_UNITS = {"day": "D", "month": "M", "year": "Y"}
# kW by which rounding may pass a tier's bound.
_ROUNDING = 1e-6
# A plan prices a tier's step as if it were taken over this share of a tier.
_STEEPNESS = 0.1


@dataclass(frozen=True)
class DemandCharge:
    """`price` a kW of the peak in each day, month or year of the local calendar.

    Attributes:
        counts: says of local times whether their load counts; without it, all does.
        highest_days: the peak is the mean of this many highest daily peaks.
        tiers: pairs of kW and money a period, rising, in place of `price`. The last has no end.
        window_hours: over which the load is averaged; 0 for a step.
        ratchet: the peak is at least this share of any of the `ratchet_periods` before.
        billing_day: of the month, on which a period begins.
    """

    price: float
    per: Span = "month"
    counts: Callable[[pd.DatetimeIndex], np.ndarray] | None = None
    highest_days: int = 1
    tiers: tuple[tuple[float, float], ...] = ()
    window_hours: float = 0.0
    ratchet: float = 0.0
    ratchet_periods: int = 11
    billing_day: int = 1

    @property
    def plain(self) -> bool:
        """Whether any step's load is at once the least that its period is billed, by the kW."""
        return self.highest_days == 1 and not (self.tiers or self.window_hours)

    @property
    def slope(self) -> float:
        """Money for a kW above the cap, as a plan sees it."""
        if not self.tiers:
            return self.price
        kw, money = np.array([(0.0, 0.0), *self.tiers]).T
        return float(np.diff(money).max() / (_STEEPNESS * np.median(np.diff(kw[:-1]))))

    def tier(self, kw: np.ndarray) -> np.ndarray:
        return np.searchsorted([most for most, _ in self.tiers[:-1]], kw - _ROUNDING)

    def cost(self, kw: np.ndarray) -> np.ndarray:
        """Money for a whole period with this peak."""
        return np.array(self.tiers)[self.tier(kw), 1] if self.tiers else self.price * kw

    def periods(self, local: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of local times: the number of each one's period, its first day, and the next one's."""
        shift = np.timedelta64(self.billing_day - 1, "D")
        period = (local - shift).astype(f"datetime64[{_UNITS[self.per]}]")
        begin, end = (each.astype("datetime64[D]") + shift for each in (period, period + 1))
        return period.astype(int), begin, end

    def peak(self, days: np.ndarray) -> float:
        """kW of a period with these daily peaks, before any ratchet."""
        return float(np.sort(days)[-self.highest_days :].mean()) if len(days) else 0.0

    def floor(self, earlier: dict[int, float], period: int) -> float:
        """kW that the ratchet makes of the `peak` of earlier periods, by their numbers."""
        reach = (kw for n, kw in earlier.items() if 0 < period - n <= self.ratchet_periods)
        return self.ratchet * max(reach, default=0.0)

    def paid_for(self, days: np.ndarray, floor: float = 0.0) -> float:
        """kW up to which a load adds nothing to the bill, after these daily peaks."""
        highest = np.sort(np.append(np.zeros(self.highest_days), days))[-self.highest_days :]
        if not self.tiers:
            return max(float(highest[0]), floor)
        bounds = [*(most for most, _ in self.tiers[:-1]), np.inf]
        bound = bounds[int(self.tier(np.array(max(highest.mean(), floor))))]
        # A day that has passed the bound leaves less for the others.
        above = np.append(0.0, highest[:0:-1].cumsum())
        return float(((self.highest_days * bound - above) / np.arange(len(above), 0, -1)).min())
