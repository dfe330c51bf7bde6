"""The tables of a site that runs on through time: its bill, and how it is controlled."""

import datetime
import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from evlayers.config.schema import Count, NonNegative, Number, Positive, Table
from evlayers.data.readers.tariff import Hours, Tariff

# Defaults beside [control], where few days decide a bill and gradients are noisier.
CONTROL_DEFAULTS = {
    "model": {"hidden_units": 32},
    "training": {
        "epochs": 10,
        "learning_rate": 0.03,
        "network_learning_rate": 0.007,
        "weight_decay": 0.7,
        "averaging": 0.9,
    },
}


class TierTable(Table):
    up_to_kw: Positive | None = None
    price: NonNegative


class DemandTable(Hours):
    price: NonNegative | None = None
    per: Literal["day", "month", "year"]
    highest_days: Annotated[Count, Field(le=28)] = 1
    tiers: tuple[TierTable, ...] = ()
    window_minutes: Positive | None = None
    ratchet: Annotated[NonNegative, Field(le=1)] = 0.0
    ratchet_periods: Annotated[Count, Field(le=36)] = 11

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.price is None) != bool(self.tiers):
            raise ValueError("give either price, for each kW, or tiers")
        if self.per == "day" and self.highest_days > 1:
            raise ValueError('highest_days needs per = "month" or "year"')
        bounds = [0.0, *(tier.up_to_kw or math.inf for tier in self.tiers)]
        prices = [tier.price for tier in self.tiers]
        rising = bounds == sorted(set(bounds)) and prices == sorted(prices)
        if self.tiers and not (rising and prices[0] < prices[-1]):
            raise ValueError(
                "give two or more tiers in order, with up_to_kw and price rising; only the last "
                "may leave out up_to_kw"
            )
        return self


class BillTable(Table):
    fee_per_kwh: Number = 0.0
    demand: tuple[DemandTable, ...] = ()
    holidays: tuple[datetime.date, ...] = ()
    grid_fee: Tariff | None = None
    vat: Annotated[NonNegative, Field(lt=1)] = 0.0
    export_price: Number | Literal["market"] | None = None
    export_limit_kw: NonNegative | None = None
    billing_day: Annotated[Count, Field(le=28)] = 1

    def require_steps(self, step_minutes: float) -> None:
        for number, charge in enumerate(self.demand):
            minutes = charge.window_minutes or step_minutes
            if not (_divides(step_minutes, minutes) and _divides(minutes, 24 * 60)):
                raise ValueError(
                    f"bill.demand[{number}].window_minutes is {minutes:g}: give a multiple of "
                    f"site.step_minutes, {step_minutes:g}, that divides a day, or shorten the step"
                )


class BatteryTable(Table):
    kwh: Positive
    kw: Positive
    efficiency: Annotated[Positive, Field(le=1)] = 0.95
    wear_per_kwh: NonNegative = 0.0
    min_kwh: NonNegative = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_kwh >= self.kwh:
            raise ValueError(f"min_kwh is {self.min_kwh:g}: give less than kwh, {self.kwh:g}")
        return self


class ServiceTable(Table):
    full_share: Annotated[Number, Field(ge=0.5, lt=1)] = 0.97
    first_kwh: NonNegative = 0.0


class CarsTable(Table):
    onboard_kw: tuple[Positive, ...] = ()
    taper_kwh: NonNegative = 0.0
    efficiency: Annotated[Positive, Field(le=1)] = 1.0
    own_rates: bool = False


class ControlTable(Table):
    every_minutes: Positive | None = None
    block_minutes: Positive = 60
    horizon_hours: Annotated[Positive, Field(le=168)] = 24
    scenarios: Annotated[Count, Field(le=256)] = 16
    smoothing: Positive = 3e-4
    training_smoothing: Positive | None = None
    prices_published: str = "13:00"
    booking_hours: NonNegative = 12
    policy: Literal[
        "learned",
        "grid",
        "classical",
        "declared",
        "point_forecast",
        "classical_load",
        "self_consumption",
        "peak_shaving",
        "cheap_hours",
        "timer",
        "pause",
        "least_laxity",
        "moving_cap",
        "tuned_cap",
        "uncontrolled",
    ] = "learned"
    cars: CarsTable = CarsTable()

    @field_validator("prices_published", mode="before")
    @classmethod
    def _time_of_day(cls, value: Any) -> str:
        if value == "afterwards":
            return "afterwards"
        match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(value).strip())
        if not match:
            raise ValueError(f'{value!r} is neither a time of day, like "13:00", nor "afterwards"')
        return f"{match[1]:0>2}:{match[2]}"

    def minutes_between(self, step_minutes: float) -> float:
        """Between two decisions when nobody plugs in."""
        if self.every_minutes is not None:
            return self.every_minutes
        return (
            30 if _divides(step_minutes, 30) and _divides(30, self.block_minutes) else step_minutes
        )

    def require_steps(self, step_minutes: float) -> None:
        lengths = {
            "site.step_minutes": step_minutes,
            "control.every_minutes": self.minutes_between(step_minutes),
            "control.block_minutes": self.block_minutes,
            "an hour": 60,
        }
        for short, long in zip(lengths, list(lengths)[1:], strict=False):
            if not _divides(lengths[short], lengths[long]):
                raise ValueError(
                    f"{short} is {lengths[short]:g}: with [control] it must divide {long}, "
                    f"{lengths[long]:g} minutes"
                )


def _divides(short: float, long: float) -> bool:
    return long >= short and math.isclose(long / short, round(long / short))
