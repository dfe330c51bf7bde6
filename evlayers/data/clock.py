"""Time that runs on, as one number: hours since 1970, in which steps start at whole multiples."""

import datetime
import math
from dataclasses import dataclass
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evlayers.data.site import HOUR, instants

# Hours; far above the rounding of a time, and far below a second.
INSTANT = 1e-6
_EPOCH = np.datetime64(0, "us")


@dataclass(frozen=True)
class Clock:
    """A site's time zone and the length of the steps by which it is metered."""

    timezone: str
    step_hours: float

    @cached_property
    def _offset(self) -> float:
        """Makes whole hours those of the site's clock, in zones such as India's."""
        offset = datetime.datetime(2024, 1, 1, tzinfo=ZoneInfo(self.timezone)).utcoffset()
        return (offset or datetime.timedelta()).total_seconds() / 3600 % 1

    @property
    def steps_a_day(self) -> int:
        return round(24 / self.step_hours)

    def hours(self, times: pd.Series | pd.DatetimeIndex) -> np.ndarray:
        """Zone-aware times as hours; NaN where there is none."""
        return (instants(times) - _EPOCH) / HOUR + self._offset

    def hour(self, time: datetime.datetime) -> float:
        return time.timestamp() / 3600 + self._offset

    def times(self, hours: np.ndarray) -> pd.DatetimeIndex:
        """The inverse of `hours`, in the site's zone, to the millisecond."""
        ticks = np.round((np.asarray(hours) - self._offset) * 3.6e6).astype("datetime64[ms]")
        return pd.DatetimeIndex(ticks, tz="UTC").tz_convert(self.timezone)

    def time(self, hour: float) -> datetime.datetime:
        seconds = round((hour - self._offset) * 3600, 3)
        return datetime.datetime.fromtimestamp(seconds, ZoneInfo(self.timezone))

    def local(self, hours: np.ndarray) -> np.ndarray:
        """Hours since 1970 by the local clock, which habits and tariffs follow."""
        return (self.times(hours).tz_localize(None).to_numpy() - _EPOCH) / HOUR

    def local_hour(self, hour: float) -> float:
        """`local` of one time."""
        return self.time(hour).replace(tzinfo=datetime.UTC).timestamp() / 3600

    def midnight(self, date: datetime.date) -> float:
        return self.hour(datetime.datetime.combine(date, datetime.time(), ZoneInfo(self.timezone)))

    def step(self, hours: np.ndarray | float) -> np.ndarray:
        """The number of the step under way at each time."""
        if isinstance(hours, float) and math.isfinite(hours):  # several times as fast
            return np.int64(math.floor((hours + INSTANT) / self.step_hours))  # type: ignore[return-value]
        return np.floor((np.asarray(hours) + INSTANT) / self.step_hours).astype(np.int64)


def next_edge(hours: np.ndarray | float, length: float) -> np.ndarray:
    """The first multiple of `length` after each time."""
    return (np.floor((np.asarray(hours) + INSTANT) / length) + 1) * length


def is_weekend(local: np.ndarray | float) -> np.ndarray:
    """For hours by the local clock. 1970 began on a Thursday."""
    days = np.floor(np.asarray(local) / 24) + 3
    return days - 7 * np.floor(days / 7) >= 5  # several times as fast as % on floats
