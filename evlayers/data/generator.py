"""Believable sites, generated from a seed: regular drivers, their declarations, and prices."""

import datetime
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from evlayers.data.readers import Prices, Sessions, read_prices, read_sessions
from evlayers.data.site import Site
from evlayers.errors import InputError


@dataclass(frozen=True)
class _Habits:
    """Hours are by the local clock; a pair is a mean and its spread between drivers."""

    start_hour: float
    charger_kw: float
    site_kw_per_vehicle: float
    arrival: tuple[float, float]
    stay: tuple[float, float]
    energy_kwh: float
    weekend_share: float
    odd_visit_share: float
    declaration_error: float
    declares_arrival: bool


_KINDS = {
    "workplace": _Habits(0, 6.6, 2.6, (8.0, 1.0), (8.3, 1.1), 13.0, 0.12, 0.12, 1.0, False),
    "depot": _Habits(12, 11.0, 6.0, (18.0, 1.3), (12.0, 1.0), 38.0, 0.5, 0.05, 0.3, True),
}
_ATTENDANCE = 0.8


@dataclass(frozen=True, eq=False)
class Generated:
    """A generated site.

    Attributes:
        sessions: one row a session, with local times and kWh.
        prices: one row an hour, with day-ahead and real-time prices per MWh.
        site: limits and a horizon that suit them.
    """

    sessions: pd.DataFrame
    prices: pd.DataFrame
    site: Site

    def write(self, folder: str | Path) -> tuple[Path, Path]:
        """Write `sessions.csv` and `prices.csv`, and return their paths."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        paths = Path(folder, "sessions.csv"), Path(folder, "prices.csv")
        self.sessions.to_csv(paths[0], index=False, lineterminator="\n")
        self.prices.to_csv(
            paths[1], index=False, lineterminator="\n", date_format="%Y-%m-%dT%H:%M:%SZ"
        )
        return paths

    def read(self) -> tuple[Sessions, Prices]:
        """Both tables as the readers give them."""
        zone = self.site.timezone
        return (
            read_sessions(self.sessions, site_timezone=zone),
            read_prices(self.prices, site_timezone=zone),
        )


def generate(
    kind: Literal["workplace", "depot"] = "workplace",
    days: int = 120,
    vehicles: int = 30,
    seed: int = 0,
    first_day: datetime.date | str = "2024-01-01",
    timezone: str = "America/Los_Angeles",
) -> Generated:
    """A workplace or an overnight depot, with about `vehicles` sessions on a working day."""
    if kind not in _KINDS:
        raise InputError(f"kind is {kind!r}; give one of {', '.join(map(repr, _KINDS))}")
    if days < 1 or vehicles < 1:
        raise InputError(f"days is {days} and vehicles is {vehicles}; give at least one of each")
    habits = _KINDS[kind]
    limit = max(round(habits.site_kw_per_vehicle * vehicles), 2 * habits.charger_kw)
    site = Site(timezone, 15, 24, habits.start_hour, habits.charger_kw, float(limit))
    dates = np.datetime64(first_day, "D") + np.arange(days)
    for_sessions, for_prices = np.random.default_rng(seed).spawn(2)
    sessions = _sessions(for_sessions, habits, dates, vehicles, timezone)
    return Generated(sessions, _prices(for_prices, dates, timezone), site)


def _sessions(
    rng: np.random.Generator, habits: _Habits, dates: np.ndarray, vehicles: int, timezone: str
) -> pd.DataFrame:
    drivers = round(vehicles / _ATTENDANCE)
    usual_arrival = rng.normal(*habits.arrival, drivers)
    usual_stay = rng.normal(*habits.stay, drivers)
    usual_energy = habits.energy_kwh * rng.lognormal(-0.1, 0.45, drivers)
    irregularity = rng.lognormal(0, 0.4, drivers)

    chance = _ATTENDANCE * np.where(np.is_busday(dates), 1, habits.weekend_share)
    comes = rng.random((len(dates), drivers)) < chance[:, None]
    comes[0, 0] = True
    day, driver = np.nonzero(comes)
    count = len(day)

    def noise(scale: float) -> np.ndarray:
        return scale * irregularity[driver] * rng.standard_t(5, count).clip(-4, 4)

    # On an odd visit a driver comes late or leaves early, and knows it beforehand.
    odd = (rng.random((2, count)) < habits.odd_visit_share / 2) * rng.uniform(2, 5, (2, count))
    meant_arrival = usual_arrival[driver] + odd[0]
    meant_departure = usual_arrival[driver] + usual_stay[driver] - odd[1] + noise(0.4)
    meant_energy = usual_energy[driver] * np.exp(noise(0.15))

    # Traffic and weather move the whole fleet together.
    traffic, weather = rng.normal(0, (0.15, 0.06), (len(dates), 2))[day].T
    last_hour = habits.start_hour + 23.75
    arrival = (meant_arrival + traffic + noise(0.3)).clip(habits.start_hour + 1, last_hour - 2)
    departure = (meant_departure + noise(0.5)).clip(arrival + 0.75, last_hour)
    energy = meant_energy * np.exp(weather + noise(0.15))
    energy = energy.clip(0.5, 0.85 * habits.charger_kw * (departure - arrival))

    error = habits.declaration_error
    said_arrival = (np.round(4 * meant_arrival) / 4).clip(habits.start_hour, last_hour - 2)
    said_departure = meant_departure + error * (rng.normal(-0.3, 0.8, drivers)[driver] + noise(0.6))
    said_departure = (np.round(4 * said_departure) / 4).clip(said_arrival + 1)
    margin = np.exp(error * (rng.normal(0.35, 0.3, drivers)[driver] + noise(0.15)))
    silent = (rng.random(drivers) < 0.1 * error)[driver]

    def times(hours: np.ndarray) -> pd.Series:
        clock = pd.DatetimeIndex(dates[day] + (3600 * hours).astype("timedelta64[s]"))
        first = np.ones(count, dtype=bool)
        return pd.Series(clock.tz_localize(timezone, first, nonexistent=pd.Timedelta(hours=1)))

    came = times(arrival)
    columns = {
        "station": np.strings.mod("S%03d", (driver + day) % drivers + 1),
        "driver": np.strings.mod("d%03d", driver + 1),
        "arrival": came,
        "departure": times(departure).clip(lower=came + pd.Timedelta(minutes=45)),
        "energy_kwh": energy.round(3),
        "declared_departure": times(said_departure).mask(silent),
        "declared_energy_kwh": np.where(silent, np.nan, np.ceil(meant_energy * margin)),
    }
    if habits.declares_arrival:
        columns["declared_arrival"] = times(said_arrival)
    return pd.DataFrame(columns).sort_values("arrival", kind="stable", ignore_index=True)


def _prices(rng: np.random.Generator, dates: np.ndarray, timezone: str) -> pd.DataFrame:
    """A solar dip that can go below zero, an evening peak, persistent errors and rare spikes."""
    # Any zone's days, with a horizon that reaches into the next, lie within these.
    days = len(dates) + 4
    starts = pd.date_range(dates[0] - 1, periods=24 * days, freq="h", tz="UTC")
    clock = starts.tz_convert(timezone).tz_localize(None)
    hour = clock.hour.to_numpy()
    day = (clock.normalize() - clock.normalize()[0]).days.to_numpy()

    def bump(centre: float, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((hour - centre) / width) ** 2)

    def persistent(count: int, memory: float) -> np.ndarray:
        response = np.sqrt(1 - memory**2) * memory ** np.arange(48)
        return np.convolve(rng.normal(size=count + 47), response, "valid")

    level, sun, heat = (persistent(days + 1, memory)[day] for memory in (0.9, 0.6, 0.7))
    day_ahead = 42 * np.exp(0.15 * level) + 16 * bump(7, 1.3) + rng.normal(0, 1.5, len(hour))
    day_ahead += 45 * np.exp(0.35 * heat) * bump(18.5, 1.8) - (28 + 11 * sun) * bump(12.5, 2.6)
    tight = 0.004 + 0.05 * bump(18, 1.5) + 0.015 * bump(7.5, 1.2)
    spikes = (rng.random(len(hour)) < tight) * rng.lognormal(4.8, 0.7, len(hour))
    error = (5 + 7 * bump(12.5, 3) + 8 * bump(18.5, 2)) * persistent(len(hour), 0.75)
    return pd.DataFrame(
        {
            "start": starts,
            "day_ahead_usd_mwh": day_ahead.round(2),
            "real_time_usd_mwh": (day_ahead + error + spikes - 2).round(2),
        }
    )
