"""The layer: failures, dtypes, re-planning, settings and devices."""

import subprocess
import sys

import pytest
import torch

import evlayers as ev
from tests.launches import Launches
from tests.sets import table
from tests.sets.samples import double, sample, textbook
from tests.sets.table import close, each_backend, rows


def with_a_hungry_vehicle():
    days = sample(days=3).replace(max_power=6.6, site_limit=None)
    days.presence[1, 2], days.energy[1, 2] = double([0, 1, 1, 1, 1, 0]), 40
    return days


@each_backend
def test_an_infeasible_day_is_named_with_its_cause(backend):
    message = "day 1 is infeasible: vehicle 2 needs 40 kWh and can take 13.2"
    with pytest.raises(ev.SolveError, match=message):
        ev.ChargingLayer(backend=backend)(with_a_hungry_vehicle())


@each_backend
def test_an_unbounded_day_is_named(backend):
    presence = ev.presence.Scenarios(ev.presence.Shifts())
    falls = ev.price.Scenarios([[0, -30, 0, 0]])
    with pytest.raises(ev.SolveError, match=r"day 0 is unbounded: vehicle [02] .* at step 1"):
        ev.ChargingLayer(falls, presence, backend=backend)(textbook())


@each_backend
def test_a_tolerance_out_of_reach_is_not_passed_off_as_met(backend):
    layer = ev.ChargingLayer(ev.price.Ball(0.1), tolerance=1e-30, backend=backend)
    with pytest.raises(ev.SolveError, match="day 0 did not converge"):
        layer(sample(days=1))


@each_backend
def test_a_masked_day_spoils_neither_the_others_nor_their_gradients(backend):
    days = with_a_hungry_vehicle()
    inputs = [
        days.price.requires_grad_(),
        days.energy.requires_grad_(),
        days.base_load.requires_grad_(),
    ]
    layer = ev.ChargingLayer(ev.price.Ball(0.1), smoothing=0.02, backend=backend, on_failure="mask")

    def gradients(plan):
        loss = sum(
            x.square().sum() for x in (plan.power, plan.load, plan.shortfall, plan.objective)
        )
        return torch.autograd.grad(loss, [*inputs, *layer.parameters()])

    plan, rest = layer(days), layer(days[[0, 2]])
    assert plan.status == ("solved", "infeasible", "solved")
    assert plan.solved.tolist() == [True, False, True]
    assert not plan.power[1].any()
    assert plan.objective[1] == 0
    close(plan.shortfall[1], days.energy[1], 0)
    close(plan.power[[0, 2]], rest.power, 1e-9)
    for found, wanted in zip(gradients(plan), gradients(rest), strict=True):
        close(found, wanted, 1e-8)


@each_backend
def test_float32_days_give_a_float32_plan_within_the_limits(backend):
    days = sample(days=6, vehicles=8).to(torch.float32).replace(max_power=3.656, site_limit=9.1)
    layer = ev.ChargingLayer(ev.price.Ball(0.01), shortfall_price=1, backend=backend)
    plan, exact = layer(days), layer(days.to(torch.float64))
    assert {x.dtype for x in (plan.power, plan.load, plan.shortfall, plan.objective)} == {
        torch.float32
    }
    assert plan.power.min() >= 0
    assert 3.6559 < plan.power.double().max() <= 3.656
    assert 9.0999 < plan.load.double().max() <= 9.1
    assert (days.base_load + plan.power.sum(1)).max() <= 9.1
    close(plan.power, exact.power, 1e-5)


@each_backend
def test_replanning_leaves_the_past_and_pays_only_for_a_new_peak(backend):
    presence = torch.ones(2, 1, 3)
    days = ev.Days(
        double([[0, 1, 2]] * 2),
        presence,
        double([[8]] * 2),
        first_step=1,
        peak_so_far=double([0, 6]),
    )
    plan = ev.ChargingLayer(demand_charge=5, backend=backend)(days)
    close(plan.power[:, 0], [[0, 4, 4], [0, 6, 2]], 1e-6)
    close(plan.objective, [12 + 20, 10 + 30], 1e-7)


@each_backend
def test_infinite_limits_are_no_limits(backend):
    inf = torch.inf
    days = textbook(max_power=double([[inf, 10, inf]]), site_limit=double([[inf, 15, inf, inf]]))
    power = ev.ChargingLayer(backend=backend)(days).power
    close(power[0], [[0, 0, 12, 0], [0, 0, 10, 7], [4, 15, 0, 0]], 1e-5)


@each_backend
@pytest.mark.parametrize(("money", "power"), [(1e3, 1), (1e-3, 1e3), (1e6, 1e-3)])
def test_units_change_nothing(backend, money, power):
    days = textbook(price=money * textbook().price, energy=power * textbook().energy)
    plan = ev.ChargingLayer(ev.price.Ball(11 * money), backend=backend)(days)
    close(plan.objective / (money * power), [1413.316666], 1e-8)


@each_backend
def test_gradients_reach_presence_and_the_quadratic_cost(backend):
    def power(share, rate):
        days = textbook(presence=textbook().presence * share)
        return ev.ChargingLayer(quadratic_cost=rate, smoothing=1, backend=backend, tolerance=1e-10)(
            days
        ).power

    point = (
        double([0.9, 0.8, 0.7, 0.6]).requires_grad_(),
        double([0.5, 1, 0.7, 0.2]).requires_grad_(),
    )
    assert torch.autograd.gradcheck(power, point, eps=1e-4, atol=1e-3, fast_mode=True)


def test_settings_change_between_calls_and_a_warm_start_changes_no_plan():
    days, layer = sample(), ev.ChargingLayer(smoothing=1.0)
    first = layer(days)
    layer.smoothing = 0.01
    close(layer(days, first).power, ev.ChargingLayer(smoothing=0.01)(days).power, 1e-4)
    with pytest.raises(ev.InputError, match="warm_start must be"):
        layer(days, first.power[:1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"price": ev.energy.Interval()}, "price is Interval"),
        ({"presence": ev.presence.Shifts()}, r"such as Scenarios\(shifts\)"),
        ({"demand_charge": -1}, "demand_charge is -1"),
        ({"smoothing": float("nan")}, "smoothing is nan"),
        ({"shortfall_price": "high"}, "shortfall_price is 'high'"),
        ({"quadratic_cost": -torch.ones(6)}, r"quadratic_cost\[0\] is -1"),
        ({"quadratic_cost": torch.ones(5)}, r"quadratic_cost has shape \(5,\)"),
        ({"backend": "gpu"}, "backend is 'gpu'"),
        ({"on_failure": "ignore"}, "on_failure is 'ignore'"),
        ({"tolerance": 0}, "tolerance is 0"),
        ({"constraints": []}, "constraints must be a function"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(ev.InputError, match=message):
        ev.ChargingLayer(**settings)(sample())


def test_a_layer_on_another_device_is_told_to_move():
    with pytest.raises(ev.InputError, match=r"is on device cpu .* layer.to"):
        ev.ChargingLayer(ev.price.Ball(1))(sample().to("meta"))


@rows(lambda row: "native" in row.backends)
def test_sets_stay_on_the_device_with_a_fixed_number_of_operators(row):
    counts = []
    for days in (sample(days=2, vehicles=3), sample(days=5, vehicles=7)):
        layer, days = row.layer(days, "native").to("meta"), days.to("meta")
        with Launches() as operators:
            problem = layer.problem(days)
        assert problem.allowed.is_meta
        counts.append(operators.counts)
    assert counts[0] == counts[1]


def test_all_values_are_checked_in_one_read(monkeypatch):
    days, reads = sample(), []
    sets = {kind: table.find(kind, "kl").make(days, 1.0) for kind in ("price", "presence")}
    layer = ev.ChargingLayer(**sets, energy=ev.energy.Interval(), quadratic_cost=torch.ones(6))
    for name in ("tolist", "item", "__bool__", "__float__", "numpy"):
        original = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda x, read=original: reads.append(x) or read(x))
    layer.problem(days)
    assert len(reads) == 1


def test_forward_and_backward_run_on_meta_tensors():
    days = sample().to(torch.float32)
    sets = {kind: table.find(kind, "kl").make(days, 1.0) for kind in ("price", "presence")}
    layer = ev.ChargingLayer(**sets, energy=ev.energy.Interval(), smoothing=1).to("meta")
    layer(days.to("meta")).power.sum().backward()
    assert all(parameter.grad.is_meta for parameter in layer.parameters())
    layer.backend = "cvxpy"
    with pytest.raises(ev.InputError, match="solves on the CPU"):
        layer(days.to("meta"))


def test_the_native_path_never_loads_cvxpy():
    script = (
        "import sys, torch, evlayers as ev\n"
        "days = ev.Days(torch.ones(1, 2), torch.ones(1, 1, 2), torch.ones(1, 1))\n"
        "ev.ChargingLayer(ev.price.Ball(1), ev.presence.KL(ev.presence.Shifts()))(days)\n"
        "sys.exit('cvxpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
