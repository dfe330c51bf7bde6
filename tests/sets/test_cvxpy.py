"""The cvxpy backend: the user's own pieces, its cache, and its derivative."""

import cvxpy as cp
import diffcp
import pytest
import torch

import evlayers as ev
from evlayers.backends.cvxpy import conic, model, solver
from tests.sets import table
from tests.sets.samples import double, sample, textbook
from tests.sets.table import close


def layer(**settings):
    return ev.ChargingLayer(backend="cvxpy", **settings)


def test_a_production_cost_is_planned_for_and_replayed():
    days = sample()
    days.energy.requires_grad_()
    own = layer(production_cost=lambda load: 0.01 * cp.square(load), smoothing=0.02)(days)
    built_in = ev.ChargingLayer(quadratic_cost=0.01, smoothing=0.02)(days)
    close(own.objective, built_in.objective, 1e-7)
    actual = sample().replace(energy=0.9 * days.energy.detach())
    costs = [ev.replay(plan, actual).cost.sum() for plan in (own, built_in)]
    close(*costs, 1e-5)
    close(*(torch.autograd.grad(cost, days.energy)[0] for cost in costs), 1e-4)


@pytest.mark.parametrize(
    "cost", [lambda z: cp.power(z, 3), lambda z: cp.exp(z / 4), cp.log_sum_exp]
)
def test_any_convex_cost_that_treats_steps_alike_levels_the_load(cost):
    plan = layer(production_cost=cost)(textbook(price=torch.zeros(1, 4)))
    close(plan.load, [[12] * 4], 1e-5)
    close(plan.objective, plan.costs.production_cost(plan.load), 1e-7)


def test_constraints_are_in_the_users_units_and_never_stale():
    days = textbook(step_hours=0.5, base_load=double([[1, 2, 3, 4]]))
    limit = {}
    own = layer(constraints=lambda plan: [plan.load <= limit["site"], plan.power[2] <= 20])
    for limit["site"] in (40.0, 30.0):
        same = days.replace(site_limit=limit["site"], max_power=double([[99, 99, 20]]))
        close(own(days).objective, ev.ChargingLayer()(same).objective, 1e-7)
    capped = layer(shortfall_price=1, constraints=lambda plan: [cp.sum(plan.shortfall) <= 5])
    close(capped(days).shortfall.sum(), 5, 1e-7)


def test_constraints_that_cannot_be_met_are_blamed():
    with pytest.raises(ev.SolveError, match="day 0 is infeasible: no plan meets your constraints"):
        layer(constraints=lambda plan: [plan.load <= 1])(textbook())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"production_cost": cp.sqrt}, "production_cost is not convex"),
        ({"production_cost": lambda load: 1.0}, "production_cost returned float"),
        ({"production_cost": lambda load: cp.Parameter(4) @ load}, "holds a cvxpy.Parameter"),
        ({"price": ev.price.Custom(cp.min)}, "support function is not convex"),
        ({"price": ev.price.Custom(cp.sum_squares)}, "must double when its argument does"),
        ({"constraints": lambda plan: plan.load <= 50}, "must return a list"),
        ({"constraints": lambda plan: [cp.square(plan.load) >= 1]}, "not convex"),
        ({"constraints": lambda plan: [plan.load <= cp.Variable(integer=True)]}, "integer"),
    ],
)
def test_pieces_that_cannot_work_are_refused(settings, message):
    with pytest.raises(ev.InputError, match=message):
        layer(**settings)(textbook())


def test_days_of_like_size_share_one_compiled_layer():
    model._layers.clear()
    for seed, vehicles in enumerate((9, 13, 16)):
        days = sample(seed, vehicles=vehicles)
        plan = layer(price=ev.price.Ball(0.1 + seed), smoothing=0.1 + seed)(days)
    assert len(model._layers) == 1
    close(plan.objective, ev.ChargingLayer(ev.price.Ball(2.1), smoothing=2.1)(days).objective, 1e-7)


def test_diffcps_adjoint_and_the_direct_solve_agree(monkeypatch):
    def gradient(scale=1.0):
        days = sample(days=1)
        days.price.requires_grad_()
        plan = table.find("price", "ball").layer(days, "cvxpy")(days)
        return torch.autograd.grad(scale * plan.power.square().sum(), days.price)[0] / scale

    with monkeypatch.context() as patch:
        patch.setattr(conic.Linearisation, "solve", lambda _, right, transposed=False: 0 * right)
        by_diffcp = gradient()
    monkeypatch.setattr(solver, "_ITERATIVE_ROWS", 0)
    monkeypatch.delattr(diffcp, "solve_and_derivative")
    assert by_diffcp.abs().max() > 1
    close(gradient(), by_diffcp, 1e-3)
    close(gradient(1e-12), gradient(), 1e-9)


@pytest.mark.parametrize("need", [1e-2, 1e-4])
@pytest.mark.parametrize("presence", [None, ev.presence.KL(table.shifts(1))])
def test_tiny_needs_beside_a_large_base_load_are_solved(need, presence):
    days = sample(vehicles=4, steps=12)
    days = days.replace(
        energy=need / 4 * days.energy, base_load=30 * days.base_load, site_limit=150
    )
    settings = {"quadratic_cost": 1e-2, "smoothing": 1e-3, "shortfall_price": 0.6}
    plan = layer(presence=presence, **settings)(days)
    native = ev.ChargingLayer(presence=presence, **settings)(days)
    close(plan.objective, native.objective, 1e-8)
    close(plan.power / need, native.power / need, 1e-2)


def test_ties_give_a_bounded_gradient():
    # No derivative exists here. Dividing by the regularisation would give about 1e9.
    days = textbook(price=torch.ones(1, 4).requires_grad_())
    assert torch.autograd.grad(layer()(days).power[0, 0, 1], days.price)[0].abs().max() < 10


def test_kl_radii_of_every_size_mix_in_one_day():
    days = sample(days=1, vehicles=4)
    presence = ev.presence.KL(table.stays(days), double([0, 1e-7, 0.1, 50]), table.WEIGHTS)
    plan = layer(presence=presence, shortfall_price=0.6)(days)
    worst = presence.worst_case(days, plan)
    close(
        plan.objective, worst.cost + 0.6 * (days.energy - worst.delivered).clamp(min=0).sum(), 1e-6
    )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_tensors_are_solved_on_the_cpu_and_come_back():
    own = layer(price=ev.price.Ball(11)).cuda()
    plan = own(textbook().to("cuda"))
    plan.objective.sum().backward()
    assert plan.power.is_cuda
    assert all(parameter.grad.is_cuda for parameter in own.parameters())
    close(plan.objective.cpu(), [1413.316666], 1e-8)
