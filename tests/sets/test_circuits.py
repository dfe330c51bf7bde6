"""Circuits, against known values and the same limits written with complex numbers."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch

import evlayers as ev
from tests.sets.samples import double, sample, textbook
from tests.sets.table import close

each_backend = pytest.mark.parametrize("backend", ["native", "cvxpy"])
each_wiring = pytest.mark.parametrize("phasors", [False, True], ids=["feeders", "delta"])


def wired(phasors, **options):
    """Three vehicles on nested feeders, or on the three sides of a delta."""
    days = sample(**options)
    weights = [[1, 0, -1], [-1, 1, 0], [0, -1, 1]] if phasors else [[1, 1, 0], [1, 1, 2], [0, 1, 0]]
    limit = 2.2 + 2 * torch.rand(len(days), 3, 6, generator=torch.Generator().manual_seed(0))
    limit[:, 1, 0] = math.inf
    angles = double([30, -90, 150]) if phasors else None
    return days.replace(circuits=ev.Circuits(double(weights), limit, angles))


def complex_weights(circuits, day):
    angles = 0 if circuits.angles is None else np.radians(circuits.angles[day].numpy())
    return circuits.weights[day].numpy() * np.exp(1j * angles)


@each_backend
def test_a_feeder_moves_what_it_cannot_carry_to_the_next_cheapest_step(backend):
    days = textbook(circuits=ev.Circuits(double([[1, 1, 0]]), double([20])))
    plan = ev.ChargingLayer(backend=backend)(days)
    close(plan.power[0], [[0, 9, 3, 0], [0, 0, 17, 0], [0, 19, 0, 0]], 1e-5)
    close(plan.objective, [1055 + 9 * 5], 1e-7)


@each_backend
def test_two_sides_of_a_delta_load_their_line_by_the_root_of_three(backend):
    line = ev.Circuits(double([[1, -1]]), double([3]), double([30, 150]))
    days = ev.Days(double([[0]]), torch.ones(1, 2, 1), double([[9, 9]]), circuits=line)
    plan = ev.ChargingLayer(shortfall_price=1, backend=backend)(days)
    close(plan.power.flatten(), [math.sqrt(3)] * 2, 1e-4)


@each_backend
@each_wiring
def test_the_plan_is_that_of_the_problem_in_complex_numbers(backend, phasors):
    days = wired(phasors)
    plan = ev.ChargingLayer(shortfall_price=0.6, smoothing=0.02, backend=backend)(days)
    loads = days.circuits.loads(plan.power)
    assert (loads <= days.circuits.limit * (1 + 1e-8)).all()
    assert (loads > days.circuits.limit - 1e-5).any()
    for day in range(len(days)):
        price, stay, need, most, site, base = (
            getattr(days, name)[day].numpy()
            for name in ("price", "presence", "energy", "max_power", "site_limit", "base_load")
        )
        y, lack = cp.Variable(stay.shape, nonneg=True), cp.Variable(3, nonneg=True)
        drawn = 0.5 * cp.multiply(stay, y)
        cost = cp.sum(drawn @ price) + 0.6 * cp.sum(lack) + 0.01 * cp.sum_squares(y)
        limits = [
            cp.sum(drawn, axis=1) + lack == need,
            y <= most[:, None] * (stay > 0),
            base + cp.sum(y, axis=0) <= site,
            cp.abs(complex_weights(days.circuits, day) @ y)
            <= days.circuits.limit[day].clamp(max=99).numpy(),
        ]
        best = cp.Problem(cp.Minimize(cost + 0.5 * price @ base), limits).solve(cp.CLARABEL)
        close(plan.objective[day], best, 1e-6)
        close(plan.power[day], y.value, 2e-3)


@each_backend
@each_wiring
def test_gradients_reach_weights_limits_and_angles(backend, phasors):
    days = wired(phasors, days=1)
    layer = ev.ChargingLayer(shortfall_price=0.6, smoothing=0.05, backend=backend, tolerance=1e-10)

    def planned(*tensors):
        plan = layer(days.replace(circuits=ev.Circuits(*tensors)))
        return plan.power, plan.objective

    circuits = days.circuits
    point = [circuits.weights + 0.1, circuits.limit.clamp(max=9)] + [circuits.angles] * phasors
    point = [tensor.clone().requires_grad_() for tensor in point]
    assert torch.autograd.gradcheck(planned, point, eps=1e-4, atol=1e-4, fast_mode=True)


@each_backend
@each_wiring
def test_padding_changes_nothing_and_float32_keeps_the_limits(backend, phasors):
    layer = ev.ChargingLayer(shortfall_price=0.6, smoothing=0.02, backend=backend)
    days, plain = wired(phasors, days=1), sample(seed=1, days=1, vehicles=5)
    both = ev.Days.cat([days, plain]).to(torch.float32)
    plan = layer(both)
    close(plan.power[0, :3], layer(days).power[0], 1e-3)
    close(plan.power[1], layer(plain).power[0], 1e-3)
    assert (both.circuits.loads(plan.power) <= both.circuits.limit).all()


@each_backend
def test_a_limit_of_zero_turns_its_vehicles_off(backend):
    circuits = ev.Circuits(double([[1, 0, 0]]), double([[[99, 99, 0, 99]]]))
    power = ev.ChargingLayer(backend=backend)(textbook(circuits=circuits)).power
    close(power[0, :2], [[0, 12, 0, 0], [0, 0, 17, 0]], 1e-5)


@each_backend
def test_circuits_that_are_too_small_are_named(backend):
    days = textbook(circuits=ev.Circuits(double([[1, 1, 0]]), double([5])), site_limit=99)
    with pytest.raises(ev.SolveError, match="need 48 kWh and the circuits let through 34"):
        ev.ChargingLayer(backend=backend)(days)


@pytest.mark.parametrize("structure", ["own", "full"])
def test_a_rule_keeps_feeders_at_every_need(structure):
    days = wired(False, days=1)
    energy = ev.energy.AffineRecourse(0.3, 1.0, structure=structure)
    layer = ev.ChargingLayer(energy=energy, shortfall_price=0.6, backend="cvxpy")
    rule = layer(days).rule
    for corner in torch.cartesian_prod(*[double([0, 1])] * 3):
        assert (
            days.circuits.loads(rule.at(corner[None, :, None])) <= days.circuits.limit + 1e-6
        ).all()
    with pytest.raises(ev.InputError, match="angles cannot be combined"):
        layer(wired(True))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": torch.ones(3, 4)}, r"circuits.weights has shape \(3, 4\)"),
        ({"weights": -torch.ones(3, 3)}, r"circuits.weights\[0, 0, 0\] is -1; .* or give angles"),
        ({"weights": torch.ones(3, 3) * 1j}, "circuits.weights is complex"),
        ({"limit": torch.ones(2, 3)}, r"circuits.limit has shape \(2, 3\).*\(3,\) or \(2, 3, 6\)"),
        ({"limit": double([1, -1, 1])}, r"circuits.limit\[0, 1, 0\] is -1"),
        ({"limit": [1, 2, 3]}, "circuits.limit must be a torch.Tensor"),
        ({"angles": double([0, math.nan, 0])}, r"circuits.angles\[0, 0, 1\] is NaN"),
    ],
)
def test_bad_circuits_are_refused_by_name(changes, message):
    days = wired(False)
    with pytest.raises(ev.InputError, match=message):
        days.replace(circuits=replace(days.circuits, **changes))
