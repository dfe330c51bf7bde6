import pytest
import torch
from cases import Case, workdays

import evlayers as ev
from evlayers.backends.native import compiled
from tests.sets import test_battery
from tests.sets.samples import sample
from tests.sets.table import close, rows

native_rows = rows(lambda row: "native" in row.backends)


def solved(layer, days):
    """The plan, and the gradients of a fixed mixture of its outputs."""
    price, energy = (value.clone().requires_grad_() for value in (days.price, days.energy))
    plan = layer(days.replace(price=price, energy=energy))
    weights = torch.arange(plan.power.numel()).sin().view_as(plan.power)
    loss = (weights * plan.power).sum() + plan.shortfall.sum() + plan.objective.sum()
    if plan.battery is not None:
        loss = loss + (weights[:, 0] * plan.battery).sum()
    learned = [parameter for parameter in layer.parameters() if parameter.requires_grad]
    return plan, torch.autograd.grad(loss, [price, energy, *learned], materialize_grads=True)


def assert_same_on_both_paths(layer, days, monkeypatch):
    # Stopped early, any difference between the steps shows, and rounding has not yet grown.
    layer.tolerance = 1e-6
    found = solved(layer, days)
    monkeypatch.setenv("EVLAYERS_KERNELS", "0")
    monkeypatch.delattr(compiled, "solve")
    assert_alike(found, solved(layer, days), layer, days)


def assert_alike(of_kernels, of_reference, layer, days):
    (fast, gradients), (plain, wanted) = of_kernels, of_reference
    assert torch.equal(fast.iterations, plain.iterations)
    for name, tolerance in (("objective", 1e-10), ("power", 1e-7)):
        found, right = (getattr(plan, name).detach() for plan in (fast, plain))
        if not torch.allclose(found, right, tolerance, tolerance):
            # Where the worst case is not unique, the last bits of a price move the steps by more.
            nudged = (layer(days.replace(price=days.price * (1 + k * 1e-15))) for k in (1, -1, 2))
            moved = max((getattr(plan, name).detach() - right).abs().max() for plan in nudged)
            close(found, right, tolerance + float(moved))
    for found, gradient in zip(gradients, wanted, strict=True):
        assert (found - gradient).abs().max() <= 1e-5 * (1 + gradient.abs().max())


@native_rows
def test_the_kernels_take_the_steps_of_the_pytorch_path(row, monkeypatch):
    days = sample(seed=3, days=3, vehicles=4)
    assert_same_on_both_paths(row.layer(days, "native"), days, monkeypatch)


@pytest.mark.parametrize("kl", [False, True])
@pytest.mark.parametrize("steps", [7, 8, 9, 33, 96])
def test_the_same_on_stays_of_any_number_of_vectors(steps, kl, monkeypatch):
    days = workdays(2, 11, steps)
    layer = Case(days, 0.3, kl).layer()
    layer.smoothing, layer.demand_charge = 1e-3, 0.5
    assert_same_on_both_paths(layer, days, monkeypatch)


def with_stairs(name):
    """Scenarios that differ in their departures alone, which the kernels solve by a recursion."""
    days, terms = workdays(2, 11, 24), {"shortfall_price": 0.3, "demand_charge": 0.1}
    departure = (-9, -2.5, -2.25, -2.25, 0, 1.5)
    if name == "no shortfall":
        days, terms, departure = days.replace(energy=days.energy / 4), {}, (-0.75, -0.5, 0, 0, 2)
    elif name == "circuits":
        line = torch.arange(11.0) % 2
        days = days.replace(circuits=ev.Circuits(torch.stack([line, 1 - line]), torch.ones(2) * 9))
    elif name == "unequal steps":
        days = days.replace(durations=torch.linspace(0.5, 1.5, 24).expand(2, -1), first_step=9)
    stays = ev.presence.Shifts(departure=departure)(days).detach()
    if name == "one without":
        stays[:, 3, -1, 8:10] /= 2
    visits = ev.presence.Visits(stays, need_factors=torch.linspace(0.5, 1.2, len(departure)))
    return ev.ChargingLayer(presence=visits, smoothing=0.01, **terms), days


@pytest.mark.parametrize("name", ["no shortfall", "circuits", "unequal steps", "one without"])
def test_the_same_on_stairs(name, monkeypatch):
    assert_same_on_both_paths(*with_stairs(name), monkeypatch)


def with_a_battery(name):
    """Its six values learn, and it rests in the first step."""
    days = test_battery.site(1, first_step=1)
    if name == "kl":
        days = days.replace(circuits=ev.Circuits(torch.tensor([[1.0, 1, 0]]), torch.tensor([8.0])))
    battery = test_battery.battery(min_kwh=0.1).unfreeze()
    terms = {"demand_charge": 0.4, "smoothing": 0.01} | test_battery.MODELS[name]()
    return ev.ChargingLayer(battery=battery, **terms), days


@pytest.mark.parametrize("name", ["known", "scenarios", "kl", "fleet", "visits", "worst mean"])
def test_the_same_with_a_battery(name, monkeypatch):
    assert_same_on_both_paths(*with_a_battery(name), monkeypatch)


@pytest.mark.parametrize("steps", [9, 96])
def test_the_same_with_a_battery_beside_a_crowd(steps, monkeypatch):
    days = workdays(2, 20, steps)
    layer = Case(days, 0.3, smoothing=1e-3).layer()
    layer.battery = ev.Battery(60, 20, 0.95, 0.005).unfreeze()
    assert_same_on_both_paths(layer, days, monkeypatch)


@pytest.mark.parametrize("vehicles", [50, 200])  # on Python's threads, and on PyTorch's
def test_the_number_of_threads_changes_nothing(vehicles):
    days, before = workdays(9, vehicles, 24), torch.get_num_threads()
    layer, powers = Case(days).layer(), []
    try:
        for threads in (1, 4):
            torch.set_num_threads(threads)
            powers.append(layer(days).power)
    finally:
        torch.set_num_threads(before)
    close(*powers, 1e-9)


def test_the_inputs_are_left_as_they_were(engine):
    days = workdays(2, 5, 24)
    layer = Case(days, 0.3, kl=True).layer()
    start = layer(days).power.detach()
    given = (days.price, days.presence, days.energy, days.site_limit, start)
    copies = [value.clone() for value in given]
    total = layer(days, warm_start=start).power.square().sum()
    root = next(layer.price.parameters())
    first, second = (torch.autograd.grad(total, root, retain_graph=True) for _ in range(2))
    assert all(map(torch.equal, (*given, *first), (*copies, *second)))
