"""What training adds for a site with a battery or solar: its layer's parts, and its baselines."""

from copy import deepcopy

from evlayers.calibration.search import Grids, Settings
from evlayers.config.file import Config
from evlayers.config.tables import ModelTable
from evlayers.control import storage, supply
from evlayers.control.facility import Facility
from evlayers.control.model import paced
from evlayers.control.rules import BATTERY_RULES, RULES
from evlayers.layer import ChargingLayer
from evlayers.sets import net_load
from evlayers.sets.battery import Battery
from evlayers.simulation.samples import load_samples
from evlayers.simulation.timeline import Timeline

RULE_GRIDS: Grids = {
    "held": (0.0, 0.15, 0.3, 0.5, 0.7, 0.85, 1.0),
    "lent_above": (0.0, 0.15, 0.3, 0.5, 0.7, 1.0),
    "spread": (-1.0, 0.0, 0.1, 0.3, 0.6),
}
PLAN_GRIDS: Grids = {
    "backup": (0.0, 1.5, 3.0, 6.0),
    "load_set": (0.03, 0.12, 0.25, 0.5, 0.75, 1.0, 1.5),
    "terminal": (0.5, 0.7, 0.9, 1.05, 1.2),
}
# Settings that do nothing at a site without cars.
OF_CARS = (
    *("caution", "margin", "hours", "from", "above", "lent_above"),
    *("reserve", "haste", "overbooking", "need", "gamma", "penalty", "completion"),
)
# These take the settings that "grid" was given, and only their cap is tuned again.
FOLLOWERS = ("declared", "point_forecast", "classical_load")
# Under too low a cap a battery runs empty, and the building's whole peak is due. That is too rare
# for a search on one season to see.
_LEAST_MARGIN = 0.3
# A planner pays for its margin only where it needs it.
_PLAN_MARGIN = 0.6
# Without cars to hold back, every kW of margin keeps the battery from trading.
_SCALE_ALONE = 0.12
_SETS: dict[str, type[net_load.NetLoadSet]] = {
    "box": net_load.Box,
    "ellipsoid": net_load.Ellipsoid,
    "scenarios": net_load.Scenarios,
}


def with_battery(layer: ChargingLayer, facility: Facility) -> ChargingLayer:
    """The layer, or if it lacks the site's battery, a copy with that."""
    if facility.battery is None or layer.battery is not None:
        return layer
    layer, value = deepcopy(layer), supply.SETTINGS["terminal"]
    battery = Battery(**vars(facility.battery), terminal_value=value).unfreeze("terminal_value")
    layer.battery = paced(battery)  # type: ignore[assignment]
    return layer


def equip(layer: ChargingLayer, config: Config, past: Timeline) -> Settings:
    """Give the layer its net-load set, fitted to `past`. Returns where a search starts."""
    table = config.model.net_load
    first = {"terminal": supply.SETTINGS["terminal"]} if past.facility.battery else {}
    if not len(past.rows):
        layer.presence = layer.energy = None
        if config.model.price == ModelTable().price:  # which there only spreads the cars' load
            layer.price = None
    if past.conditions.net_load is None or table.set == "none":
        return first
    samples = load_samples(past)
    layer.net_load = _SETS[table.set].fit(*samples, level=table.level, by_hour=(1.0,) * 24)
    if past.facility.battery and any(charge.tiers for charge in past.facility.bill.charges):
        first |= supply.TIER_SETTINGS
    if table.scale is not None:
        layer.net_load.scale = table.scale
        return first
    return first | {"load_set": supply.SETTINGS["load_set"] if len(past.rows) else _SCALE_ALONE}


def with_baselines(starts: dict[str, Settings], facility: Facility) -> dict[str, Settings]:
    """Where each policy's search starts, in the order in which they are tuned."""
    if facility.battery is None and not facility.solar:
        return starts
    planners = {name: starts.get(name, {}) for name in ("grid", *FOLLOWERS)}
    rules = {name: start for name, start in starts.items() if name not in planners}
    if facility.battery is not None:
        own = {k: storage.RULE_SETTINGS | v for k, v in rules.items() if k in RULES and v}
        rules |= own | {name: kind.start for name, kind in BATTERY_RULES.items()}
    return rules | planners


def narrowed(
    name: str, start: Settings, grids: Grids, found: dict[str, Settings], past: Timeline
) -> tuple[Settings, Grids]:
    """A policy's start and grids, given the settings `found` for those before it."""
    if past.conditions.net_load is None:
        return start, grids
    grids = {**(RULE_GRIDS if "held" in start else PLAN_GRIDS), **grids}
    if past.facility.battery is not None:
        grids["cap"] = [margin for margin in grids["cap"] if margin >= _LEAST_MARGIN]
        start = start | {"cap": _PLAN_MARGIN} if name == "grid" else start
    if name in BATTERY_RULES:
        del grids["held"]
    elif name in FOLLOWERS:
        start, grids = found["grid"], {"cap": grids["cap"]}
        start = start | {"load_set": 1.0} if name == "classical_load" else start
    elif "held" in start and "least_laxity" in found:
        start = start | {key: found["least_laxity"][key] for key in RULE_GRIDS}
        grids = {key: grid for key, grid in grids.items() if key not in RULE_GRIDS}
    return start, {k: grid for k, grid in grids.items() if len(past.rows) or k not in OF_CARS}
