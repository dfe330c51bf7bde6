"""What a site pays over its billing periods."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from torch import Tensor

from evlayers.site.demand import DemandCharge

# Evaluations add up arrays, and training tensors.
Amounts = TypeVar("Amounts", np.ndarray, Tensor)
# A driver has left short who lacks more than this many kWh.
SHORT_KWH = 0.5


class Calendar(NamedTuple):
    """For `S` steps and `C` demand charges; all (S, C).

    Attributes:
        period: the number of the billing period.
        active: bool; the step's load counts towards the charge.
        share: the part of its billing period that the step is.
        left: hours until the billing period ends.
        day: the number of the local day.
        window: the number of the stretch over which the load is averaged.
    """

    period: np.ndarray
    active: np.ndarray
    share: np.ndarray
    left: np.ndarray
    day: np.ndarray
    window: np.ndarray

    def of(self, steps: slice | np.ndarray) -> "Calendar":
        return Calendar(*(values[steps] for values in self))


@dataclass(frozen=True)
class Bill:
    """A site's terms, besides the market's price of energy.

    Attributes:
        charges: demand charges, which add up. Their prices include the VAT.
        fee: money on each kWh.
        shortfall_price: money for each kWh that a car needed and did not get.
        emissions_price: money for each kg emitted.
        grid_fee: further money on each kWh, by local time.
        vat: a share of the price and both fees.
        export_price: per kWh, or the market's alone. Without it, export earns what import costs.
        export_limit: kW, beyond which export is curtailed and earns nothing.
        target_factor: on the shortfall price, where hindsight sets the peak target.
    """

    charges: tuple[DemandCharge, ...]
    fee: float
    shortfall_price: float
    emissions_price: float = 0.0
    grid_fee: Callable[[pd.DatetimeIndex], np.ndarray] | None = None
    vat: float = 0.0
    export_price: float | Literal["market"] | None = None
    export_limit: float = math.inf
    target_factor: float = 1.0

    @property
    def prices(self) -> np.ndarray:
        """(C,) money a kW."""
        return np.array([charge.slope for charge in self.charges], dtype=float)

    def calendar(self, starts: pd.DatetimeIndex, step_hours: float) -> Calendar:
        """For steps that start at these times, in the site's zone."""
        local, shape = starts.tz_localize(None), (len(starts), len(self.charges))
        period, day, window = np.zeros((3, *shape), int)
        share, left = np.zeros((2, *shape))
        found = Calendar(period, np.ones(shape, bool), share, left, day, window)
        day[:] = local.to_numpy().astype("datetime64[D]").astype(int)[:, None]
        steps = np.round((local - local.normalize()) / pd.Timedelta(hours=step_hours))
        for column, charge in enumerate(self.charges):
            period[:, column], *bounds = charge.periods(local.to_numpy())
            _, first, which = np.unique(period[:, column], return_index=True, return_inverse=True)
            begin, end = (_in_zone(each[first], starts)[which] for each in bounds)
            found.share[:, column] = step_hours / ((end - begin) / pd.Timedelta(hours=1))
            found.left[:, column] = (end - starts) / pd.Timedelta(hours=1)
            window[:, column] = (
                steps % (round(charge.window_hours / step_hours) or 1) == 0
            ).cumsum()
            if charge.counts is not None:
                found.active[:, column] = charge.counts(local)
        return found

    def demand(self, calendar: Calendar, load: np.ndarray) -> np.ndarray:
        """(S,) the demand charges on `load` (S,) kW, each spread evenly over its period.

        So a period of which only a part is given is charged for that part.
        """
        found = np.zeros(len(load))
        for column, charge in enumerate(self.charges):
            counted, earlier = counted_load(calendar, load, column), dict[int, float]()
            for part in _runs(calendar.period[:, column]):
                period = calendar.period[part[0], column]
                earlier[period] = charge.peak(_daily(counted[part], calendar.day[part, column]))
                kw = np.array(max(earlier[period], charge.floor(earlier, period)))
                found[part] += charge.cost(kw) * calendar.share[part, column]
        return found

    def paid_for(self, calendar: Calendar, load: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(n, C) kW up to which a load adds nothing to each charge, as `steps` (n,) begin."""
        found = np.zeros((len(steps), len(self.charges)))
        for column, charge in enumerate(self.charges):
            counted, earlier = counted_load(calendar, load, column), dict[int, float]()
            for part in _runs(calendar.period[:, column]):
                period, day = calendar.period[part[0], column], calendar.day[:, column]
                for row in np.flatnonzero((steps >= part[0]) & (steps <= part[-1])):
                    days = _daily(counted[part[0] : steps[row]], day[part[0] : steps[row]])
                    found[row, column] = charge.paid_for(days, charge.floor(earlier, period))
                earlier[period] = charge.peak(_daily(counted[part], day[part]))
        return found

    def demand_cost(self, kw: Amounts) -> Amounts:
        """(...) money for `kw` (..., C) under each charge, at its price a kW."""
        return kw @ (kw.new_tensor(self.prices) if isinstance(kw, Tensor) else self.prices)

    def energy_cost(self, price: Amounts, earned: Amounts, kw: Amounts, hours: float) -> Amounts:
        """Money for the site's `kw` in each step: import at `price`, and export as `earned`."""
        if self.export_price is None and math.isinf(self.export_limit):
            return price * (hours * kw)
        sold = kw.clip(-self.export_limit, 0)
        return hours * (price * (kw - kw.clip(None, 0)) + earned * sold)

    def unmet_cost(self, kwh: Amounts) -> Amounts:
        return self.shortfall_price * kwh


def counted_load(calendar: Calendar, load: np.ndarray, column: int) -> np.ndarray:
    """(S,) kW as one charge sees them: each window's mean, at its last step that counts."""
    active, window = calendar.active[:, column], calendar.window[:, column]
    window = window - window[:1]
    means = np.bincount(window, load * active) / np.bincount(window, active).clip(1)
    last = np.append((window[1:] != window[:-1]) | ~active[1:], True)
    return (means[window] * (active & last)).clip(0)


def _runs(labels: np.ndarray) -> list[np.ndarray]:
    return np.split(np.arange(len(labels)), np.flatnonzero(np.diff(labels)) + 1)


def _daily(load: np.ndarray, day: np.ndarray) -> np.ndarray:
    return np.maximum.reduceat(load, np.unique(day, return_index=True)[1]) if len(day) else load


def _in_zone(dates: np.ndarray, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    times = pd.DatetimeIndex(dates.astype("datetime64[s]"))
    return times.tz_localize(like.tz, np.ones(len(times), bool), nonexistent="shift_forward")
