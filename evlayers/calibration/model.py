"""From a config's [model] to the layer that its controller solves."""

from typing import Any

import numpy as np
import torch
from torch import nn

from evlayers.calibration import supply
from evlayers.calibration.search import Settings
from evlayers.calibration.set_fitting import KINDS, build_set, fit_starts
from evlayers.config.file import Config
from evlayers.control.model import paced
from evlayers.control.mpc import MPC, OWN_SETTINGS, SETTINGS
from evlayers.days import Days
from evlayers.forecast.prices import PriceFit
from evlayers.forecast.scenarios import draw
from evlayers.layer import ChargingLayer
from evlayers.sets import energy, presence, price
from evlayers.sets.parameters import Parametrised
from evlayers.simulation.samples import plug_ins, price_samples, realised_prices, within_reach
from evlayers.simulation.timeline import Timeline

# Where the config gives none: hours for a Wasserstein ball, and γ for a fleet.
_RADIUS, _FLEET_GAMMA = 0.05, 0.1
_DRAWS, _LEVEL, _MOST_VISITS = 16, 0.9, 2000


def usual_layer(
    config: Config, prices: PriceFit | None, found: presence.PresenceSet
) -> ChargingLayer:
    """The presence set `found`, a factor on needs, and the spread of uncertain `prices`."""
    sets: list[Any] = [
        paced(price.Spread()) if prices is not None and prices.uncertain else None,
        paced(found),
        paced(energy.Interval().freeze("low")),
    ]
    return ChargingLayer(*sets, tolerance=config.model.tolerance)


def configured_layer(
    config: Config, past: Timeline, prices: PriceFit, forecaster: nn.Module
) -> tuple[ChargingLayer, Settings]:
    """And where a search starts. A size that the config gives is not searched."""
    model = config.model
    layer = usual_layer(config, prices, presence.Visits())
    layer.backend, layer.presence = model.backend, _presence(config)
    if model.price.set == "none":
        layer.price = None
    elif model.price.set != "ellipsoid" or getattr(model.price, "structure", "") != "diagonal":
        # Indexed by lead time, a block to a step.
        steps = (
            {"block_minutes": config.site.step_minutes} if model.price.set == "ellipsoid" else {}
        )
        table = model.price.model_copy(update=steps)
        blocks = config.model_copy(update={"model": model.model_copy(update={"price": table})})
        layer.price = _fitted(blocks, "price", *price_samples(past, prices))
    if model.energy.set == "none":
        layer.energy = None
    elif model.energy.set == "chance":
        layer.energy = _fitted(config, "energy", *_need_samples(past, forecaster))
    elif (high := getattr(model.energy, "high", None)) is not None:
        layer.energy.high = high  # type: ignore[union-attr]
    for kind in KINDS:
        found, learn = getattr(layer, kind), getattr(model, kind).learn
        if found is not None and learn is not None:
            names = {*learn, *(("rho", "shape") if "diagonal" in learn else ())} & {*found.names()}
            found.freeze()
            for name in names:
                found.unfreeze(name)
    of_site = supply.equip(layer, config, past)
    given_rho = getattr(model.price, "rho", None) is not None
    searched = {
        "rho": layer.price is not None and prices.uncertain and not given_rho,
        "gamma": model.presence.set == "kl" and getattr(model.presence, "gamma", None) is None,
        "need": model.energy.set == "interval" and getattr(model.energy, "high", None) is None,
    }
    first = {k: v for k, v in SETTINGS.items() if k in OWN_SETTINGS or searched[k]}
    return layer, of_site | first


def _presence(config: Config) -> Any:
    """Over the forecaster's visits, unless the config gives shifts."""
    table = dict(config.model.presence)
    name, shifts = table["set"], None
    if name == "none":
        return None
    if table["arrival"] or table["departure"]:
        shifts = presence.Shifts(table["arrival"] or (0.0,), table["departure"] or (0.0,))

    def given(key: str, default: float | None = None) -> Any:
        return default if table.get(key) is None else table[key]

    make: dict[str, Any] = {
        "kl": lambda: presence.Visits(shifts, gamma=given("gamma", 0.0)),
        "wasserstein": lambda: presence.Visits(shifts, radius=given("radius", _RADIUS)),
        "visits": lambda: presence.Visits(shifts, gamma=given("gamma"), radius=given("radius")),
        "expected": lambda: presence.Expected(shifts),
        "scenarios": lambda: presence.Scenarios(shifts),
        "fleet": lambda: presence.Fleet(shifts),
        "fleet_kl": lambda: presence.FleetKL(shifts, given("gamma", _FLEET_GAMMA)),
        "chance": lambda: presence.Chance(shifts, table["risk"], table["law"]),  # type: ignore[arg-type]
        "affine": lambda: presence.Affine(
            shifts,  # type: ignore[arg-type]
            table["region"],
            given("radius", 1.0),
            given("budget", 2.0) if table["region"] == "budget" else None,
        ),
    }
    return paced(make[name]())


def _fitted(config: Config, kind: str, expected: Days, actual: Days) -> Any:
    found: Parametrised = build_set(
        config, kind, fit_starts(config, expected, actual, [kind])[kind]
    )
    return found


@torch.no_grad()
def _need_samples(past: Timeline, forecaster: nn.Module) -> tuple[Days, Days]:
    """A day for each visit: the need that was expected as it began, and its true need."""
    device = next(forecaster.parameters(), torch.zeros(0)).device
    needs = torch.as_tensor(past.cars.need[~past.booking], device=device)[:, None]
    mixtures = forecaster(torch.as_tensor(past.analogues[~past.booking], device=device))
    expected = draw(mixtures[:, None], 0 * needs, 0 * needs, _DRAWS).need.mean(-1)
    days = Days(0 * needs, torch.ones_like(needs)[..., None], expected).to("cpu")
    return days, days.replace(energy=needs.cpu())


@torch.no_grad()
def classical_layer(config: Config, planner: MPC, past: Timeline) -> ChargingLayer:
    """Sets that hold 90% of the planner's forecast errors at past plug-ins, whatever that costs."""
    rows = np.flatnonzero(~past.booking & within_reach(past, past.cars.come))[-_MOST_VISITS:]
    rows = rows if len(rows) else np.flatnonzero(~past.booking)
    situation = plug_ins(past, planner.foresight, rows, planner.raw.device)
    days, cars = planner.days(situation), past.cars.where(rows)
    stays = days.price.new_tensor(cars.go - cars.come).minimum(days.hours().sum(-1))
    early = (stays - (days.presence[:, 0] * days.hours()).sum(-1)).quantile(1 - _LEVEL).clamp(max=0)
    layer = usual_layer(
        config,
        planner.terms.prices,
        presence.Scenarios(presence.Shifts(departure=(float(early), 0))),
    )
    layer.net_load = planner.terms.layer.net_load
    high = (days.price.new_tensor(cars.need) / days.energy[:, 0]).quantile(_LEVEL)
    layer.energy.high = float(high)  # type: ignore[union-attr]
    if layer.price is not None:
        realised = days.price.new_tensor(realised_prices(past, cars.come))
        errors = (realised - planner.prices(situation.ahead)[0]) * (days.price_spread > 0)  # type: ignore[operator]
        layer.price.rho = float(layer.to(days.device).price.gauge(errors, days).quantile(_LEVEL))  # type: ignore[union-attr]
    return layer
