"""Plans as OCPP `SetChargingProfile` requests: one for each connector and day."""

import csv
import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from evlayers.errors import InputError
from evlayers.export.documents import write_array
from evlayers.export.periods import merge_periods
from evlayers.export.rounding import round_down, step_hours

if TYPE_CHECKING:
    from evlayers.calibration.daily.scheduling import DaySchedule

Connectors = Mapping[str, tuple[str, int]]

_MOST_PERIODS = 1024  # the bound in the 2.0.1 schema


@dataclass(frozen=True, kw_only=True)
class Profiles:
    """How a site's chargers want their profiles.

    Attributes:
        version: "1.6" or "2.0.1".
        rate_unit: "W" for the total power, or "A" for the current in each phase.
        volts: between phase and neutral, or across a single-phase charger. Needed for "A".
        phases: 1, 2 or 3.
        max_periods: the most periods that a charger stores, the closing zero included.
        stack_level: a profile at a higher level overrides one at a lower.
        connectors: each station's charge point and connector. Without it, a station is
            connector 1 of a charge point of the same name.
    """

    version: str
    rate_unit: str = "W"
    volts: float | None = None
    phases: int = 1
    max_periods: int = _MOST_PERIODS
    stack_level: int = 0
    connectors: Connectors | None = None

    def __post_init__(self) -> None:
        if self.version not in ("1.6", "2.0.1"):
            raise InputError(f"OCPP version {self.version!r} is not written; use 1.6 or 2.0.1")
        if self.rate_unit not in ("W", "A"):
            raise InputError(f"the rate unit is {self.rate_unit!r}; use W or A")
        if self.rate_unit == "A" and not 0 < (self.volts or 0) < math.inf:
            raise InputError("limits in amps need the chargers' voltage; give --volts")
        if self.phases not in (1, 2, 3):
            raise InputError(f"--phases is {self.phases}; give 1, 2 or 3")
        if not 3 <= self.max_periods <= _MOST_PERIODS:
            raise InputError(
                f"--max-periods is {self.max_periods}; give 3 (wait, charge, stop) "
                f"to {_MOST_PERIODS}"
            )
        if self.stack_level < 0:
            raise InputError(f"--stack-level is {self.stack_level}; give 0 or more")

    @property
    def tenths_per_kilowatt(self) -> float:
        return 1e4 / (self.volts * self.phases) if self.volts and self.rate_unit == "A" else 1e4


@dataclass
class Written:
    """What went into a file of requests.

    Attributes:
        requests: how many.
        lost_kwh: energy given up to the cap on periods and to limits in tenths.
        overlap_kwh: what a station's vehicles are offered together, beyond what it can give.
        smallest_kw: the smallest limit above zero.
    """

    requests: int = 0
    lost_kwh: float = 0.0
    overlap_kwh: float = 0.0
    smallest_kw: float = math.inf


def write_requests(
    days: Iterable["DaySchedule"], path: str | os.PathLike[str], profiles: Profiles
) -> Written:
    """Write a JSON array of `{"charge_point", "send_at", "action", "payload"}`, atomically."""
    written = Written()
    write_array(path, (each for day in days for each in _requests(day, profiles, written)))
    return written


def read_connectors(path: str | os.PathLike[str]) -> Connectors:
    """Read a CSV file with the columns `station`, `charge_point` and `connector`."""
    columns = ("station", "charge_point", "connector")
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file, restval=""))
    except (UnicodeDecodeError, csv.Error):
        rows = []
    if not rows or not set(columns) <= set(rows[0]):
        raise InputError(f"{path} must be a UTF-8 CSV file with the columns {','.join(columns)}")
    connectors: dict[str, tuple[str, int]] = {}
    for number, row in enumerate(rows, start=2):
        station, charge_point, connector = (row[column].strip() for column in columns)
        if not (station and charge_point and connector.isdecimal() and int(connector) > 0):
            raise InputError(
                f"{path}, row {number}: give a station, a charge point and a connector above 0"
            )
        if station in connectors:
            raise InputError(f"{path}, row {number}: station {station!r} is listed twice")
        connectors[station] = (charge_point, int(connector))
    for (charge_point, shared), count in Counter(connectors.values()).items():
        if count > 1:
            raise InputError(f"{path}: connector {shared} of {charge_point!r} has {count} stations")
    return connectors


def _requests(day: "DaySchedule", profiles: Profiles, written: Written) -> Iterator[dict[str, Any]]:
    if day.rule is not None:
        raise InputError(
            "a recourse plan is a rule, which a charging profile cannot hold; "
            "write it without --ocpp"
        )
    start = day.edges[day.first_step].isoformat()
    seconds = round(3600 * step_hours(day))
    scale = profiles.tenths_per_kilowatt
    for station, here in _by_station(day):
        # Whichever of a station's vehicles is plugged in may use the offers of all of them.
        offers = day.power[here, day.first_step :]
        power = offers.sum(0).clip(max=day.max_power[here].max())
        periods, kept = merge_periods(round_down(power, scale), profiles.max_periods)
        written.requests += 1
        written.overlap_kwh += (offers.sum() - power.sum()) * seconds / 3600
        written.lost_kwh += (power - kept / scale).clip(min=0).sum() * seconds / 3600
        written.smallest_kw = min(written.smallest_kw, kept[kept > 0].min(initial=np.inf) / scale)
        schedule = {
            "startSchedule": start,
            "chargingRateUnit": profiles.rate_unit,
            "chargingSchedulePeriod": [
                {
                    "startPeriod": step * seconds,
                    "limit": tenths / 10,
                    "numberPhases": profiles.phases,
                }
                for step, tenths in periods
            ],
        }
        charge_point, connector = _connector(station, profiles.connectors)
        yield {
            "charge_point": charge_point,
            "send_at": start,
            "action": "SetChargingProfile",
            "payload": _payload(schedule, connector, profiles),
        }


def _by_station(day: "DaySchedule") -> Iterator[tuple[str, np.ndarray]]:
    stations = day.vehicles["station"]
    if stations.isna().any():
        row = day.vehicles["row"][stations.isna()].iloc[0]
        raise InputError(
            f"the session in row {row} has no station, so no charger can be sent its profile; "
            "fill in the station column, or name it with --column station=NAME"
        )
    names = stations.to_numpy(dtype=object)
    for station in sorted(set(names)):
        yield station, names == station


def _connector(station: str, connectors: Connectors | None) -> tuple[str, int]:
    if connectors is None:
        return station, 1
    if station not in connectors:
        raise InputError(f"station {station!r} is not in the --connectors file; add a row for it")
    return connectors[station]


def _payload(schedule: dict[str, Any], connector: int, profiles: Profiles) -> dict[str, Any]:
    # The id stays the same from plan to plan, so that each replaces the one before. There is no
    # duration or end of validity, after which a charger would fall back to no limit.
    identifier = 1000 * profiles.stack_level + connector
    profile = {
        "stackLevel": profiles.stack_level,
        "chargingProfilePurpose": "TxDefaultProfile",
        "chargingProfileKind": "Absolute",
    }
    if profiles.version == "1.6":
        profile = {"chargingProfileId": identifier, **profile, "chargingSchedule": schedule}
        return {"connectorId": connector, "csChargingProfiles": profile}
    profile = {"id": identifier, **profile, "chargingSchedule": [{"id": identifier, **schedule}]}
    return {"evseId": connector, "chargingProfile": profile}
