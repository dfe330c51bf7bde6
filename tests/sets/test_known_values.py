"""Optima that are known, or that need no general solver."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import evlayers as ev
from evlayers.sets.regions import KLBall
from tests.sets import table
from tests.sets.samples import double, sample, textbook
from tests.sets.table import close, each_backend

FLAT = [[0, 5, 7, 0], [0, 0, 5, 12], [12, 7, 0, 0]]


@each_backend
def test_linear(backend):
    plan = ev.ChargingLayer(backend=backend)(textbook())
    close(plan.objective, [1055], 1e-8)
    close(plan.power[0], [[0, 0, 12, 0], [0, 0, 17, 0], [0, 19, 0, 0]], 1e-5)


@each_backend
def test_quadratic(backend):
    plan = ev.ChargingLayer(quadratic_cost=1, backend=backend)(textbook(price=torch.zeros(1, 4)))
    close(plan.objective, [576], 1e-8)
    close(plan.power[0], FLAT, 1e-5)


@each_backend
def test_ball(backend):
    plan = ev.ChargingLayer(ev.price.Ball(11), backend=backend)(textbook())
    close(plan.objective, [1413.316666], 1e-8)
    power = [[0, 2.2998, 9.7002, 0], [0, 0, 15.8008, 1.1992], [9.2998, 9.7002, 0, 0]]
    close(plan.power[0], power, 2e-4)
    close(ev.ChargingLayer(ev.price.Ball(1e6), backend=backend)(textbook()).power[0], FLAT, 1e-3)


@each_backend
def test_fleet(backend):
    other = double([[1, 1, 0, 0], [0, 1, 1, 1], [0, 1, 1, 0]])
    fleet = ev.presence.Fleet(torch.stack([textbook().presence[0], other], 1))
    close(ev.ChargingLayer(presence=fleet, backend=backend)(textbook()).objective, [1067], 1e-8)


@each_backend
def test_kl(backend):
    region = KLBall(double([0.6, 0.3, 0.1]), double(0.1))
    close(-region.worst(-double([10, 6, 2]))[0], 6.725815, 1e-7)
    # One kW for ten hours delivers 10, 6 or 2 kWh.
    days = ev.Days(double([[1]]), double([[[1]]]), double([[6.725815]]), step_hours=10)
    presence = ev.presence.KL(double([[[1], [0.6], [0.2]]]), 0.1, (0.6, 0.3, 0.1))
    close(ev.ChargingLayer(presence=presence, backend=backend)(days).power, [[[1]]], 1e-6)


@each_backend
def test_the_linear_plan_fills_the_cheapest_steps_first(backend):
    days = sample(days=3, vehicles=4, steps=12, lowest_price=-0.2).replace(site_limit=None)
    wanted = torch.zeros_like(days.presence)
    for day, vehicle in np.ndindex(3, 4):
        left = days.energy[day, vehicle].item()
        for step in days.price[day].argsort():
            if hours := days.step_hours * days.presence[day, vehicle, step].item():
                power = min(days.max_power[day, vehicle].item(), left / hours)
                wanted[day, vehicle, step], left = power, left - hours * power
    close(ev.ChargingLayer(backend=backend)(days).power, wanted, 1e-4)


@each_backend
def test_the_quadratic_plan_fills_valleys_like_water(backend):
    days = sample(days=2, vehicles=4, steps=12, whole_steps=True)
    days = days.replace(price=0 * days.price, site_limit=None, base_load=8 * days.base_load)
    load = ev.ChargingLayer(quadratic_cost=1, backend=backend)(days).load
    for day in range(2):
        caps = (days.presence[day] * days.max_power[day, :, None]).numpy()
        power = np.zeros_like(caps)
        for vehicle in list(range(4)) * 200:
            ground = days.base_load[day].numpy() + power.sum(0) - power[vehicle]
            volume = days.energy[day, vehicle].item() / days.step_hours
            power[vehicle] = pour(volume, ground, caps[vehicle])
        close(load[day], days.base_load[day] + double(power.sum(0)), 1e-4)


def pour(volume, ground, depths):
    level = brentq(lambda level: np.clip(level - ground, 0, depths).sum() - volume, 0, 100)
    return np.clip(level - ground, 0, depths)


def kl_layers(kind, days, backend, *parameters, paths=table.PATHS, size=1.0):
    stays = table.stays(days, size)
    sets = {
        "price": (ev.price.KL(paths, *parameters), ev.price.Scenarios(paths)),
        "presence": (ev.presence.KL(stays, *parameters), ev.presence.Scenarios(stays)),
        "fleet": (ev.presence.FleetKL(stays, *parameters), ev.presence.Fleet(stays)),
    }[kind]
    name = kind.replace("fleet", "presence")
    settings = {"shortfall_price": 0.6, "smoothing": 0.02, "backend": backend}
    return [ev.ChargingLayer(**{name: each}, **settings) for each in sets]


def objective_with_finite_gradients(layer, days):
    plan = layer(days)
    (plan.objective.sum() + plan.power.square().sum()).backward()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
    return plan.objective.detach()


each_kl = pytest.mark.parametrize("kind", ["price", "presence", "fleet"])


@each_backend
@each_kl
def test_kl_runs_from_the_mean_to_the_worst_scenario(kind, backend):
    days = sample(lowest_price=0.05)
    radii = 0, 1e-8, 9e-7, 1.1e-6, 1e-4, 0.1, 2.3, 1e3
    layers = [kl_layers(kind, days, backend, gamma, table.WEIGHTS) for gamma in radii]
    costs = torch.stack([objective_with_finite_gradients(kl, days) for kl, _ in layers])
    kl, worst = layers[0]
    close(costs[-1], worst(days).objective, 1e-6)
    assert (costs.diff(dim=0) > -1e-7).all()
    # Near zero the cost grows like the square root of the radius.
    close(
        (costs[1:4] - costs[0]) / double(radii[1:4]).sqrt()[:, None],
        3 * [((costs[3] - costs[0]) / radii[3] ** 0.5).tolist()],
        2e-2,
    )
    if kind == "price":
        kl.price = ev.price.Scenarios((table.WEIGHTS @ table.PATHS)[None])
    else:
        mean = double(table.WEIGHTS) @ table.stays(days)
        kl.presence = ev.presence.Scenarios(mean[:, :, None])
    close(costs[0], kl(days).objective, 1e-6)


@each_backend
@each_kl
@pytest.mark.parametrize("weight", [1e-12, 0.0])
def test_kl_takes_a_vanishing_weight(kind, backend, weight):
    days = sample(lowest_price=0.05)
    layer, _ = kl_layers(kind, days, backend, 0.5, (0.5, 0.3, 0.2, weight))
    cost = objective_with_finite_gradients(layer, days)
    with torch.no_grad():
        plan = layer(days)
        total = 0.6 * plan.shortfall.sum(-1) + 0.01 * plan.power.square().sum((1, 2))
        if kind == "price":
            load = days.base_load + (days.presence * plan.power).sum(1)
            total += 0.5 * (days.price * load).sum(-1) + layer.price.worst_case(days, plan).value
        else:
            worst = layer.presence.worst_case(days, plan)
            total += worst.cost
            close(plan.shortfall, (days.energy - worst.delivered).clamp(min=0), 1e-5)
    close(cost, total, 1e-6)


@each_backend
@each_kl
def test_kl_over_identical_scenarios_is_that_scenario(kind, backend):
    days = sample(lowest_price=0.05)
    kl, one = kl_layers(kind, days, backend, 0.1, paths=table.PATHS[[0, 0, 0]], size=0.0)
    close(objective_with_finite_gradients(kl, days), one(days).objective, 1e-6)


@pytest.mark.parametrize("gamma", [1e-8, 0.05, 1.0, 1e3])
def test_the_worst_expectation_has_the_right_gradient(gamma):
    def value(outcomes, logits, log_gamma):
        return KLBall(logits.softmax(-1), log_gamma.exp()).worst(outcomes)[0]

    point = double([10, 6, 2]), double([0.1, 0.3, -1]), double(gamma).log()
    assert torch.autograd.gradcheck(value, [tensor.requires_grad_() for tensor in point])


def draws(law, risk, shape):
    """Mean 0 and variance 1: Gaussian, or the two points that make the moment bound tight."""
    rng = np.random.default_rng(0)
    if law == "gaussian":
        return double(rng.normal(size=shape))
    risk = 0.999 * risk
    far, near = np.sqrt((1 - risk) / risk), -np.sqrt(risk / (1 - risk))
    return double(np.where(rng.random(shape) < risk, far, near))


@each_backend
@pytest.mark.parametrize("law", ["gaussian", "moments"])
def test_chance_constraints_hold_their_level(law, backend):
    days = sample(days=1, lowest_price=0.05).replace(max_power=None, site_limit=None)
    layer = ev.ChargingLayer(energy=ev.energy.Chance(0.7, 0.2, law), backend=backend)
    delivered = 0.5 * (days.presence * layer(days).power).sum(-1)
    needs = days.energy + 0.7 * draws(law, 0.2, (100_000, 3))
    close((needs > delivered).double().mean(0), [0.2] * 3, 4e-3)

    directions = table.wobbles(days)[0, :, : 3 if law == "gaussian" else 1].abs()
    layer = ev.ChargingLayer(presence=ev.presence.Chance(directions, 0.2, law), backend=backend)
    noise = draws(law, 0.2, (100_000, 3, 1, directions.shape[1]))
    stays = days.presence - (noise @ directions)[:, :, 0]
    missed = 0.5 * (stays * layer(days).power).sum(-1) < days.energy
    close(missed.double().mean(0), [0.2] * 3, 4e-3)
