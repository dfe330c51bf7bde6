"""What the controller's `Days` say of the site's own supply: export, solar and a battery."""

import math

import torch
from torch import Tensor

from evlayers.control.decision import Situation, lowest_cap
from evlayers.days import Days
from evlayers.layer import ChargingLayer
from evlayers.site.bill import Bill

# Where a search starts, for a planner.
SETTINGS = {
    "load_set": 0.75,  # a factor on the net-load set, as it was fitted
    "terminal": 1.05,  # a kWh that is left at the horizon's end, as a share of the late prices
}
# Under tiers: the hours of the set's worst load that the battery is kept ready to cover.
TIER_SETTINGS = {"backup": 1.5}
_LATE_HOURS, _SOON_HOURS = 24, 12


def site_fields(
    situation: Situation, bill: Bill, price: Tensor, steering: Tensor
) -> dict[str, Tensor]:
    """Of `Days`. The cars go by the price `steering`, and a battery and export by `price`."""
    ahead, limited = situation.ahead, math.isfinite(bill.export_limit)
    fields = {} if ahead.load_spread is None else {"load_spread": ahead.load_spread}
    if situation.stored is None and bill.export_price is None and not limited:
        return fields | {"price": steering}
    fields |= {"price": price, "delay_price": steering - price}
    if bill.export_price is not None and ahead.export_price is not None:
        fields["export_price"] = ahead.export_price.minimum(price)
    if limited:
        fields["export_limit"] = torch.full_like(price, bill.export_limit)
    if situation.stored is not None:
        late = ahead.hours * (ahead.hours.flip(1).cumsum(1).flip(1) <= _LATE_HOURS)
        fields["terminal_factor"] = (price * late).sum(1) / late.sum(1)
        fields["stored"] = situation.stored
    return fields


def highest_load(layer: ChargingLayer, situation: Situation, fields: dict[str, Tensor]) -> Tensor:
    """(B, T) kW besides the cars and the battery, at the worst of the layer's net-load set."""
    ahead = situation.ahead
    if layer.net_load is None:
        return ahead.building
    return ahead.building + layer.net_load(Days.unchecked(**fields, clock=ahead.clock))


def backup(layer: ChargingLayer, situation: Situation, caps: Tensor, hours: float) -> Tensor:
    """(B,) kWh of what is stored that plans leave alone, to hold `caps` (B, C) for these hours.

    One hour over a tier's bound costs the whole next tier. A plan holds for a margin that lasts,
    which must be small. This holds for a short rise to the edge of the set as it was fitted.
    """
    ahead, found, battery = situation.ahead, layer.net_load, situation.battery
    if not hours or found is None or battery is None or situation.stored is None:
        return torch.zeros_like(ahead.price[:, 0])
    days = Days.unchecked(price=ahead.price, clock=ahead.clock, load_spread=ahead.load_spread)
    worst = ahead.building + found.margin(days) * ahead.load_spread
    over = (worst - lowest_cap(caps[:, None], ahead.active)).clamp(min=0)
    kwh = hours * (over * (ahead.hours.cumsum(1) <= _SOON_HOURS)).amax(1)
    most = (battery.kwh - battery.min_kwh) / 2
    return kwh.minimum((situation.stored - battery.min_kwh).clamp(0, most))
