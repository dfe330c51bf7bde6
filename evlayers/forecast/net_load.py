"""A building's load less its solar output: a forecast that follows the day, and its spread.

It reads the days before today and the latest reading, which is all that a controller keeps at hand.
"""

import numpy as np
import pandas as pd

from evlayers.forecast.signal import Signal

_WEEKS, _SUNNY_DAYS, _SPREAD_DAYS = 4, 14, 14
# The share of yesterday's mean residual that is taken to last.
_LASTING = 0.7
# Hours over which the latest residual fades: of the building, and of the sun.
_LOAD_HOURS, _SUN_HOURS = 8.0, 3.0
# Shares of the usual output at noon and now: below the first, a reading says little of the sky;
# and the second is the spread that clouds give.
_DIM, _CLOUDS = 0.1, 0.35
_ONSET_HOURS = 1.5
# The last hours of yesterday are not on record yet as today begins.
_UNSETTLED_HOURS = 3


class NetLoad:
    """Of `S` steps; all (S,) kW, and NaN where there is no value.

    Args:
        used: by the building.
        made: by the solar panels.
        foreseen: a user's own forecast of the difference, which takes the place of the usual one.
        day: the number of each step's local day.

    Attributes:
        used, made: with what was usual in place of any that is missing.
        first: the position of the building's first reading.
    """

    def __init__(
        self,
        used: np.ndarray,
        made: np.ndarray,
        foreseen: np.ndarray,
        day: np.ndarray,
        hours: float,
    ) -> None:
        steps = round(24 / hours)
        self.used, self.made = Signal(used, 7 * steps, _WEEKS), Signal(made, steps, _SUNNY_DAYS)
        self._hours, self._foreseen = hours, foreseen
        self._today = (np.searchsorted(day, day) - round(_UNSETTLED_HOURS / hours)).clip(0)
        self.first = int(np.isfinite(used).argmax() if np.isfinite(used).any() else len(used) - 1)
        # Until there is a week to go by, each day is expected to be like those before.
        self._daily, self._weekly_from = Signal(used, steps, 7), self.first + 8 * steps
        seen = np.arange(len(used))
        usual = np.where(self._today < self._weekly_from, self._daily.usual, self.used.usual)
        missed = pd.Series(used - usual).where(seen >= self.first + steps)

        def until_today(values: pd.Series, days: int) -> np.ndarray:
            means = values.rolling(days * steps, min_periods=1).mean().fillna(0.0)
            return np.append(0.0, means)[self._today]

        self._level = _LASTING * until_today(missed, 1)
        self._variance = until_today(missed**2, _SPREAD_DAYS)
        self._noon = np.pi * until_today(pd.Series(made), _SUNNY_DAYS)

    def expected(
        self, steps: np.ndarray, seen: np.ndarray, present: tuple[float, float] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """kW in `steps` (n, W), and their spread, from the readings of the steps `seen` (n, 1).

        `present` gives those readings, used and made, where they are not on record yet.
        """
        today, both = self._today[steps[:, :1]], np.hstack([seen, steps])
        used, made = present or (self.used.values[seen], self.made.values[seen])
        daily, weekly = (each.expected(both, today) for each in (self._daily, self.used))
        load = np.where(today < self._weekly_from, daily, weekly) + self._level[today]
        sun = self.made.expected(both, today).clip(0)
        lead = self._hours * (both - seen)
        fading = np.exp(-lead / _LOAD_HOURS)
        dim = _DIM * self._noon[today] + 1e-9
        clearer = (made - sun[:, :1]) / (sun[:, :1] + dim) * np.exp(-lead / _SUN_HOURS)
        net = load + (used - load[:, :1]) * fading - sun * (1 + clearer.clip(-1, 1))
        own = self._foreseen[both.clip(max=len(self._foreseen) - 1)]
        own = own + np.nan_to_num(used - made - own[:, :1]) * fading
        variance = (self._variance[today] + (_CLOUDS * sun) ** 2) * -np.expm1(-lead / _ONSET_HOURS)
        return np.where(np.isnan(own), net, own)[:, 1:], np.sqrt(variance)[:, 1:]
