"""What a user can say about a file where the file itself does not say it."""

import datetime as dt
import re
from functools import cache
from typing import Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BaseModel, ConfigDict, Field, field_validator

from evlayers.data.readers.units import energy_unit, price_unit
from evlayers.errors import InputError

SessionRole = Literal[
    "id",
    "station",
    "driver",
    "site",
    "date",
    "arrival",
    "departure",
    "duration",
    "energy",
    "meter_start",
    "meter_end",
    "declared_arrival",
    "declared_departure",
    "declared_energy",
    "delivered",
]
PriceRole = Literal["start", "end", "hour", "price", "forecast", "actual"]
DateOrder = Literal["dmy", "mdy", "ymd", "ydm"]


@cache
def _zone_names() -> dict[str, str]:
    # "localtime" is the machine's own zone, on which no result may depend.
    return {name.lower(): name for name in available_timezones() - {"localtime"}}


def find_zone(name: str) -> dt.tzinfo:
    """The zone with this IANA name, or with this fixed offset, such as "+10:00"."""
    if match := re.fullmatch(r"(?:UTC|GMT)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", name, re.I):
        offset = dt.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return dt.timezone(offset if match[1] == "+" else -offset)
    if name.lower() not in _zone_names():
        raise InputError(
            f"{name!r} is not a time zone: write a name such as Europe/Berlin or "
            "America/Los_Angeles, UTC, or an offset such as +10:00"
        )
    return ZoneInfo(_zone_names()[name.lower()])


def hint(option: str, example: str = "") -> str:
    """How to set an option, for the end of a message."""
    flag = "--column" if option == "columns" else f"--{option.replace('_', '-')}"
    return f"{flag} {example}".strip() + f" (`{option}` in a config)"


class Options(BaseModel):
    """The options that sessions and prices share. Each is needed only where a file is ambiguous.

    Attributes:
        timezone: the zone of times for which the file gives none.
        select: the zones, nodes, columns or sites to keep, where a file has several.
        date_order: the order of day, month and year.
        decimal: the decimal mark.
        encoding: the text encoding.
        separator: the character between columns.
        sheet: the sheet of a workbook.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    timezone: str | None = None
    select: str | list[str] | None = None
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        return name if name is None else str(find_zone(name.strip()))

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode("utf-8" if name is None else name)
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not an encoding: try utf-8 or cp1252") from None
        return name

    @field_validator("separator")
    @classmethod
    def _one_character(cls, mark: str | None) -> str | None:
        mark = "\t" if mark in ("tab", "\\t") else mark
        if mark is not None and not re.fullmatch(r"[\t !#-/:-@\[-`{-~]", mark):
            raise ValueError(f"{mark!r} cannot separate columns: give one mark, such as ; or tab")
        return mark

    @property
    def selected(self) -> list[str]:
        """`select` as a list."""
        return [self.select] if isinstance(self.select, str) else self.select or []


class SessionOptions(Options):
    """How to read sessions.

    Attributes:
        unit: the unit of energy: kWh, Wh or MWh.
        columns: the column for a role. A time may take two: its date and its time of day.
    """

    unit: str | None = None
    columns: dict[SessionRole, str | list[str]] = Field(default_factory=dict)

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is not None and (energy_unit(unit) is None or not unit.strip().isalpha()):
            raise ValueError(f"{unit!r} is not a unit of energy: write kWh, Wh or MWh")
        return unit


class PriceOptions(Options):
    """How to read prices.

    Attributes:
        unit: such as EUR/MWh or ct/kWh.
        columns: the column for a role. A time may take two: its date and its time of day.
        label: whether a lone time marks the start or the end of its interval.
        step_minutes: how long a price holds, where the file gives no ends.
        duplicates: which price to take where the source has several for one time.
    """

    unit: str | None = None
    columns: dict[PriceRole, str | list[str]] = Field(default_factory=dict)
    label: Literal["start", "end"] | None = None
    step_minutes: int | None = Field(default=None, gt=0, le=366 * 24 * 60)
    duplicates: Literal["first", "last", "mean"] | None = None

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is not None and price_unit(unit, strict=True) is None:
            raise ValueError(f"{unit!r} is not a unit of price: write it like EUR/MWh or ct/kWh")
        return unit
