"""Seeded batches of awkward days, and what an independent solver says of them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from cases import error_root
from scipy.optimize import linprog

import evlayers as ev
from evlayers.dayahead.outlook import stay_presence

KINDS = (
    "ordinary",
    "empty",
    "one vehicle",
    "one-step stays",
    "zero need",
    "need fills the stay",
    "need just too large",
    "site limit just enough",
    "site limit just too low",
    "flat prices",
    "zero prices",
    "negative prices",
    "spikes of 1,000 times",
)
VEHICLES = 12
JUST = 1e-5  # how far "just too much" is from enough, as a share


@dataclass(frozen=True)
class HardBatch:
    """One day of each kind, under a model drawn at random; `traits` name what is hard in it."""

    days: ev.Days
    layer: ev.ChargingLayer
    traits: tuple[str, ...]


def hard_batch(seed: int) -> HardBatch:
    random = np.random.default_rng(seed)
    steps = int(random.choice([8, 24, 48, 96]))
    unit, money = [("prices per kWh", 1.0), ("prices per MWh", 1e3), ("prices per Wh", 1e-3)][
        seed % 3
    ]
    parts = zip(*(_day(random, kind, steps) for kind in KINDS), strict=True)
    price, presence, energy, charger, limit = (torch.tensor(np.array(part)) for part in parts)
    days = ev.Days(money * price, presence, energy, charger, limit, step_hours=24 / steps)

    root, paths = money * error_root(steps), money * random.normal(0, 0.02, (5, steps))
    shifts = ev.presence.Shifts((-1, 0, 1), (-2, 0, 2))
    gamma = 10 ** random.uniform(-4, 1)
    price_name, price_set = _one_of(
        random,
        ("", None),
        ("", None),
        ("", ev.price.Box(0.01 * money)),
        ("", ev.price.Ball(0.05 * money)),
        ("", ev.price.Ellipsoid(root)),
        ("rank-one R", ev.price.Ellipsoid(root[:, :1])),
        ("", ev.price.Scenarios(paths)),
        ("", ev.price.KL(paths, gamma)),
    )
    shortfall_name, shortfall = _one_of(
        random, ("", None), ("", 0.3 * money), ("shortfall at a million times", 5e4 * money)
    )
    # Without a shortfall, feasibility must be a linear program for HiGHS to judge it.
    stays = [None, None, ev.presence.Scenarios(ev.presence.Shifts((-1, 0), (0, 1)))]
    if shortfall is not None:
        stays[2:] = [ev.presence.Scenarios(shifts), ev.presence.KL(shifts, gamma)]
    layer = ev.ChargingLayer(
        price_set,
        _one_of(random, *stays),
        quadratic_cost=money * _one_of(random, 0, 0, 0, 1e-4),
        demand_charge=money * _one_of(random, 0, 0.5),
        shortfall_price=shortfall,
        smoothing=money * _one_of(random, 0, 0, 1e-3),
        backend="native",
        on_failure="mask",
    )
    return HardBatch(days, layer, tuple(filter(None, (unit, price_name, shortfall_name))))


def equipped_batch(seed: int) -> HardBatch:
    """The same days with a building, and some of a battery, a net-load set and robust visits.

    The limit has room for the building and its errors, and shortfall is allowed: all are feasible.
    """
    batch, random = hard_batch(seed), np.random.default_rng([seed, 1])
    days, layer, money = batch.days, batch.layer, (1.0, 1e3, 1e-3)[seed % 3]
    building = torch.tensor(random.normal(2, 6, days.price.shape))
    errors = torch.tensor(random.normal(0, 1, (4, days.steps)))
    layer.net_load = _one_of(
        random,
        None,
        ev.net_load.Box(1.0),
        ev.net_load.Ellipsoid(errors.T),
        ev.net_load.Scenarios(errors),
    )
    room = building.clamp(min=0) + (0 if layer.net_load is None else errors.norm(dim=0) + 1)
    days = days.replace(base_load=building, site_limit=days.site_limit + room)
    if random.random() < 0.3:
        days = days.replace(export_price=days.price - 0.03 * money)
    kwh, kw = _one_of(random, (5.0, 50.0), (40.0, 10.0), (1000.0, 5.0))
    efficiency, wear = _one_of(random, (1.0, 0.0), (0.9, 0.0), (0.95, 0.02 * money))
    if seed % 4:
        layer.battery = ev.Battery(kwh, kw, efficiency, wear, terminal_value=0.04 * money)
        days = days.replace(stored=torch.tensor(random.choice([0, kwh / 2, kwh], len(days))))
    size = {_one_of(random, "gamma", "radius"): 10 ** random.uniform(-4, 1)}
    weights = _one_of(random, [0.2, 0.5, 0.3], [0.0, 0.6, 0.4])
    if seed % 4 < 2:
        shifts = ev.presence.Shifts(departure=(-3, 0, 2))
        layer.presence = ev.presence.Visits(shifts, weights, [0.5, 1.0, 1.3], **size)
    elif seed % 4 == 2:  # as the controller's: cars that are there, and may leave at many times
        shifts = ev.presence.Shifts(departure=(-5, -2.5, -1, -1, 0, 0.3, 2))
        layer.presence = ev.presence.Visits(shifts, need_factors=[0.5, 1.3, 1, 1, 0.2, 1, 0.8])
    layer.shortfall_price = layer.shortfall_price or 0.3 * money
    traits = ["a battery"] * bool(seed % 4) + [*size] * (seed % 4 < 2)
    return HardBatch(days, layer, (*batch.traits, *traits))


def _one_of(random: np.random.Generator, *options: object):
    return options[random.integers(len(options))]


def _day(random: np.random.Generator, kind: str, steps: int) -> tuple[np.ndarray, ...]:
    hours = 24 / steps
    arrival = random.uniform(0, 0.7 * steps, VEHICLES)
    departure = arrival + random.uniform(0.05, 0.5, VEHICLES) * steps
    if kind == "one-step stays":
        arrival = np.floor(arrival)
        departure = arrival + 1
    count = {"empty": 0, "one vehicle": 1}.get(kind, random.integers(2, VEHICLES + 1))
    presence = stay_presence(torch.tensor(arrival), torch.tensor(departure), steps, 1.0).numpy()
    presence = presence * (np.arange(VEHICLES) < count)[:, None]
    charger = random.choice([3.3, 6.656, 11, 50], VEHICLES)
    most = charger * hours * presence.sum(-1)
    energy = most * random.uniform(0.05, 0.9, VEHICLES)
    some = (np.arange(VEHICLES) == 0) | (random.random(VEHICLES) < 0.5)
    factors = {"zero need": 0, "need fills the stay": 1, "need just too large": 1 + JUST}
    if kind in factors:
        energy = np.where(some, factors[kind] * most, energy)

    limit = charger.sum()
    if kind not in factors:
        spare = {"site limit just enough": 1, "site limit just too low": 1 - JUST}
        peak = least_peak(hours * presence[:, None], energy, charger[:, None] * (presence > 0))
        limit = peak * spare.get(kind, random.uniform(1.05, 2))
    price = 0.05 + 0.02 * np.sin(np.arange(steps) * hours / 4) + random.normal(0, 0.01, steps)
    price = {
        "flat prices": np.full(steps, 0.05),
        "zero prices": np.zeros(steps),
        "negative prices": price - 0.06,
        "spikes of 1,000 times": price * np.where(random.random(steps) < 0.15, 1000, 1),
    }.get(kind, price)
    return price, presence, energy, charger, np.full(steps, limit)


def least_peak(stays: np.ndarray, need: np.ndarray, top: np.ndarray) -> float:
    """By HiGHS, the lowest site limit in kW that meets every need; infinite if none does.

    `stays` (N, K, T) are hours in each scenario, and `top` (N, T) bounds the power.
    """
    vehicles, scenarios, steps = stays.shape
    rows = sp.block_array(
        [
            [-sp.block_diag(stays), None],
            [sp.hstack([sp.eye(steps)] * vehicles), -np.ones((steps, 1))],
        ]
    )
    result = linprog(
        np.append(np.zeros(top.size), 1),
        rows,
        np.append(-need.repeat(scenarios), np.zeros(steps)),
        bounds=np.stack([np.zeros(top.size + 1), np.append(top, np.inf)], 1),
    )
    assert result.status in (0, 2), result.message
    return result.fun if result.status == 0 else np.inf


def feasible(batch: HardBatch) -> list[bool]:
    """For each day, by HiGHS, whether any plan meets its needs and limits."""
    if batch.layer.shortfall_price is not None:
        return [True] * len(batch.days)
    with torch.no_grad():
        problem = batch.layer.problem(batch.days)
    stays = problem.stays
    scenarios = stays.centre[:, :, None] if stays.region is None else stays.directions
    parts = (
        problem.step_hours * scenarios,
        problem.need,
        problem.max_power[..., None] * problem.allowed,
    )
    return [
        least_peak(*(part[day].numpy() for part in parts)) <= (1 + 1e-9) * float(limit)
        for day, limit in enumerate(problem.site_limit[:, 0])
    ]
