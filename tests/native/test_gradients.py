"""Gradients on days of a real size, where some constraint is always nearly active."""

from functools import cache

import pytest
import torch
from cases import workdays
from scipy.optimize import minimize_scalar

import evlayers as ev
from tests.sets.samples import double
from tests.sets.table import close


def readme():
    site = ev.generate("workplace", days=32, vehicles=10)
    days = ev.build_days(*site.read(), site.site).batch().expected.to(torch.float64)
    layer = ev.ChargingLayer(
        ev.price.Ball(0.02),
        ev.presence.KL(ev.presence.Shifts(departure=(-2, 0, 2)), gamma=0.1),
        ev.energy.Interval(high=1.1),
        demand_charge=0.5,
        shortfall_price=0.3,
        smoothing=1e-3,
    )
    return layer, days[1:7]  # on the first day a need exactly fills its stay, which is a kink


def price_scenarios():
    paths = 0.02 * torch.randn(6, 24, generator=torch.Generator().manual_seed(0)).double()
    costs = {"demand_charge": 0.1, "shortfall_price": 0.3, "smoothing": 1e-3}
    return ev.ChargingLayer(ev.price.Scenarios(paths), **costs), workdays(32, 8, 24)[8:16]


@cache
def gradients(model, backend, tolerance, engine=None):
    """Which days are solved, and each day's gradients in its prices and its needs."""
    layer, days = model()
    layer.backend, layer.tolerance, layer.on_failure = backend, tolerance, "mask"
    inputs = {name: getattr(days, name).clone().requires_grad_() for name in ("price", "energy")}
    plan = layer(days.replace(**inputs))
    weights = torch.arange(plan.power.numel()).sin().view_as(plan.power)
    loss = (weights * plan.power).sum() + plan.shortfall.sum()
    price, energy = torch.autograd.grad(loss, list(inputs.values()))
    return plan.solved, price, energy * (days.energy > 0)


def assert_as_cvxpy(model, tolerance, engine):
    solved, *found = gradients(model, "native", tolerance, engine)
    known, *wanted = gradients(model, "cvxpy", 1e-8)
    assert known.all() and (solved.all() or tolerance < 1e-12)  # there, rounding defeats some days
    for ours, theirs in zip(found, wanted, strict=True):
        assert not ours[~solved].any()
        assert ((ours - theirs).norm(dim=1) <= 1e-4 * theirs.norm(dim=1) + 1e-9)[solved].all()


@pytest.mark.parametrize("tolerance", [1e-8, 1e-10, 1e-12, 1e-13, 1e-14])
@pytest.mark.parametrize("model", [readme, price_scenarios])
def test_gradients_are_those_of_cvxpy_at_any_tight_tolerance(model, tolerance):
    assert_as_cvxpy(model, tolerance, "kernels")


@pytest.mark.parametrize("model", [readme, price_scenarios])
def test_some_days_do_reach_the_tightest(model):
    assert any(gradients(model, "native", least, "kernels")[0].any() for least in (1e-13, 1e-14))


def test_even_small_directional_derivatives_are_right():
    ours = gradients(price_scenarios, "native", 1e-8, "kernels")[1]
    theirs = gradients(price_scenarios, "cvxpy", 1e-8)[1]
    directions = torch.randn(24, 200, generator=torch.Generator().manual_seed(0)).double()
    wanted = theirs @ directions
    share = wanted.abs() / theirs.norm(dim=1, keepdim=True)
    small = (share > 0.002) & (share < 0.05)  # some direction always cancels down to rounding
    assert small.sum() > 20
    torch.testing.assert_close((ours @ directions)[small], wanted[small], rtol=1e-3, atol=0)


@pytest.mark.parametrize("model", [readme, price_scenarios])
def test_the_same_without_the_kernels(model, monkeypatch):
    monkeypatch.setenv("EVLAYERS_KERNELS", "0")
    assert_as_cvxpy(model, 1e-8, "pytorch")


@pytest.mark.parametrize("gamma", [0.1, 1.0, 90.0])
def test_a_kl_scenario_of_no_weight_does_not_count(gamma, engine):
    days = ev.Days(double([[0.1]]), double([[[1]]]), double([[10]]))
    errors, weights = double([9.0, 0.02, -0.01]), double([0, 0.5, 0.5])
    plan = ev.ChargingLayer(ev.price.KL(errors[:, None], gamma, weights), backend="native")(days)

    def dual(scale):
        return scale * (gamma + float((errors / scale + weights.log()).logsumexp(0)))

    worst = minimize_scalar(dual, bounds=(1e-12, 1), options={"xatol": 1e-12}).fun
    close(plan.objective, [10 * (0.1 + worst)], 1e-7)


@pytest.mark.parametrize("gamma", [1.0, 90.0])
def test_nor_does_such_a_stay(gamma, engine):
    days, objectives = workdays(2, 4, 12), []
    for hours, weights in (((-6, -1, 1), (0, 0.5, 0.5)), ((-1, 1), (0.5, 0.5))):
        stays = ev.presence.KL(ev.presence.Shifts((0,), hours), gamma, weights)
        objectives.append(ev.ChargingLayer(presence=stays, shortfall_price=0.3)(days).objective)
    close(*objectives, 1e-7)
