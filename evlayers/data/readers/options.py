"""What a user can say about a file where the file itself does not say it."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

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
    "declared_arrival",
    "declared_departure",
    "declared_energy",
    "delivered",
]
PriceRole = Literal["start", "end", "hour", "zone", "price", "forecast", "actual"]


class _Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    timezone: str | None = None
    unit: str | None = None
    select: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None


class SessionOptions(_Options):
    columns: dict[SessionRole, str | list[str]] = Field(default_factory=dict)


class PriceOptions(_Options):
    columns: dict[PriceRole, str | list[str]] = Field(default_factory=dict)
    label: Literal["start", "end"] | None = None
    step_minutes: int | None = Field(default=None, gt=0)
