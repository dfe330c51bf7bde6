"""Parameters stay valid, freeze, follow networks, and survive saving."""

import copy

import pytest
import torch
from torch import nn

import evlayers as ev
from tests.sets import table
from tests.sets.samples import STEPS, double, sample
from tests.sets.table import close, rows

_generator = torch.Generator().manual_seed(0)
DAYS = sample().replace(
    day_features=torch.rand(2, 3, generator=_generator),
    vehicle_features=torch.rand(2, 3, 2, generator=_generator),
)
SHIFTS = {"arrival": (0, 0.5), "departure": (-1, 0)}


def plan_of(**sets):
    return ev.ChargingLayer(**sets, shortfall_price=0.6, smoothing=0.02)(DAYS)


@rows()
def test_any_step_leaves_a_set_valid_and_its_state_restores_it(row):
    layer, other = (row.layer(DAYS, "cvxpy") for _ in range(2))
    generator = torch.Generator().manual_seed(0)
    for parameter in layer.parameters():
        assert not parameter.any()
        parameter.data = 20 * torch.randn(parameter.shape, generator=generator).double()
    layer.problem(DAYS)
    other.load_state_dict(layer.state_dict())
    for restored in (other, copy.deepcopy(layer)):
        first, second = getattr(layer, row.kind), getattr(restored, row.kind)
        for name in first.names():
            assert torch.equal(first.value(name, DAYS), second.value(name, DAYS))


def test_a_parameter_reads_as_its_value_and_can_be_assigned():
    ball = ev.price.Ball(0.1)
    assert ball.rho.item() == 0.1
    ball.rho = 2 * ball.rho.detach()
    close(ball(DAYS).directions[0, 0, 0], 0.2, 1e-15)
    close(ev.presence.KL(ev.presence.Shifts((0, 1)), weights=(3, 1)).weights, [0.75, 0.25], 1e-15)


def test_the_hours_of_shifts_are_read_and_assigned_through_their_set():
    scenarios = ev.presence.Scenarios(ev.presence.Shifts(**SHIFTS))
    scenarios.departure = (-2, 0, 2)
    close(scenarios.departure, [-2, 0, 2], 0)
    assert scenarios(DAYS).directions.shape[2] == 6
    assert not list(scenarios.parameters())


def test_gradients_reach_scenarios_given_as_a_tensor():
    stays = table.stays(DAYS).requires_grad_()
    plan = plan_of(presence=ev.presence.KL(stays))
    plan.objective.sum().backward()
    smaller = plan_of(presence=ev.presence.KL((1 - 1e-4) * stays.detach()))
    close((stays.grad * stays).sum(), (plan.objective - smaller.objective).sum() / 1e-4, 1e-2)


def test_freezing_is_by_name():
    kl = ev.presence.KL(ev.presence.Shifts(**SHIFTS)).freeze("gamma").unfreeze("departure")
    plan_of(presence=kl).objective.sum().backward()
    learning = {name.split(".")[-2] for name, p in kl.named_parameters() if p.grad is not None}
    assert learning == {"weights", "departure"}
    assert not any(parameter.requires_grad for parameter in kl.freeze().parameters())
    with pytest.raises(ev.InputError, match="no parameter 'rho'; it has gamma, weights"):
        kl.freeze("rho")


@pytest.mark.parametrize("wrap", [nn.Parameter, torch.Tensor.requires_grad_])
def test_a_tensor_that_requires_grad_is_used_as_it_is(wrap):
    rho = wrap(torch.tensor(0.1))
    ball = ev.price.Ball(rho)
    plan = plan_of(price=ball)
    plan.objective.sum().backward()
    close(rho.grad, (0.5 * plan.load).norm(dim=-1).sum(), 1e-5)
    rho.data.fill_(-1)
    with pytest.raises(ev.InputError, match="Ball rho is -1"):
        plan_of(price=ball)


def test_a_modules_output_is_the_value():
    network = nn.Sequential(nn.Linear(3, 1), nn.Softplus())
    plan = plan_of(price=ev.price.Ball(network))
    radii = network(DAYS.day_features.float())[:, 0].detach()
    close(plan.objective, plan_of(price=ev.price.Ball(radii)).objective, 1e-12)
    plan.objective.sum().backward()
    assert network[0].weight.grad.abs().min() > 0


@pytest.mark.parametrize(
    ("kind", "make", "name", "sizes"),
    [
        ("price", lambda: ev.price.Box(0.05), "rho", (3, STEPS)),
        ("price", lambda: ev.price.Ellipsoid(table.MATRIX[:, :2]), "R", (3, 2 * STEPS)),
        ("price", lambda: ev.price.Ellipsoid(diagonal=table.SIDES), "diagonal", (3, 1)),
        ("presence", lambda: ev.presence.KL(ev.presence.Shifts(**SHIFTS)), "weights", (2, 4)),
        ("presence", lambda: ev.presence.KL(ev.presence.Shifts(**SHIFTS)), "gamma", (2, 1)),
        (
            "presence",
            lambda: ev.presence.Expected(ev.presence.Shifts(**SHIFTS)),
            "departure",
            (2, 2),
        ),
        ("presence", lambda: ev.presence.FleetKL(ev.presence.Shifts(**SHIFTS)), "weights", (3, 4)),
        ("energy", lambda: ev.energy.Interval(high=1.1), "high", (2, 1)),
    ],
)
def test_an_attached_network_starts_at_the_fit_and_learns(kind, make, name, sizes):
    network = nn.Linear(*sizes)
    plan = plan_of(**{kind: make().attach(name, network)})
    close(plan.objective, plan_of(**{kind: make()}).objective, 1e-9)
    plan.objective.sum().backward()
    assert network.weight.grad.abs().max() > 0
    nn.init.normal_(network.weight, generator=torch.Generator().manual_seed(0))
    sets = {kind: make().attach(name, network, zero=False)}
    layer = ev.ChargingLayer(**sets, shortfall_price=0.6, smoothing=0.02, backend="cvxpy")
    close(plan_of(**sets).objective, layer(DAYS).objective, 1e-6)


def test_context_adds_to_the_raw_parameter():
    network = nn.Linear(3, 1)
    ball = ev.price.Ball(ev.Context(network, 0.1))
    nn.init.constant_(network.bias, -2.0)
    close(ball.value("rho", DAYS), 2 * [0.1 * double(-2).exp()], 1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ev.price.Ball(-1), "Ball rho is -1; give finite numbers, 0 or more"),
        (lambda: ev.price.Ball("wide"), "Ball rho is 'wide'"),
        (lambda: ev.price.Ball([1, 2, 3]), r"Ball rho has shape \(3,\)"),
        (lambda: ev.price.Box([1, 2]), r"Box rho has shape \(2,\).*\(6\)"),
        (lambda: ev.price.Box([1, float("nan")]), r"Box rho\[1\] is NaN"),
        (lambda: ev.price.Ellipsoid(), "needs R"),
        (lambda: ev.price.Ellipsoid(torch.ones(6)), r"R has shape \(6,\)"),
        (lambda: ev.price.Ellipsoid(torch.ones(2, 6)), r"R has shape \(2, 6\).*\(6, K\)"),
        (lambda: ev.price.Ellipsoid(diagonal=1, repeat=4), "does not divide"),
        (lambda: ev.price.Scenarios(torch.ones(0, 6)), "errors is empty"),
        (lambda: ev.price.KL(table.PATHS, weights=(1, 1)), r"weights has shape \(2,\)"),
        (lambda: ev.price.KL(table.PATHS, weights=(0, 0, 0, 0)), "not all 0"),
        (lambda: ev.price.ARMA(1, level=90), "level is 90"),
        (lambda: ev.price.Ball(nn.Linear(3, 2)), r"network for Ball rho returned shape \(2, 2\)"),
        (lambda: ev.price.Ball(nn.Sequential(nn.Linear(3, 1), nn.LogSigmoid())), r"rho\[0\] is -"),
        (lambda: ev.price.Box(ev.Context(nn.Linear(3, 2), table.SIDES)), "does not fit its start"),
        (lambda: ev.presence.Shifts(arrival=()), "arrival is empty"),
        (lambda: ev.presence.Scenarios(2 * torch.ones(3, 2, 6)), "shares from 0 to 1"),
        (lambda: ev.presence.Scenarios(torch.ones(2, 2, 6)), r"has shape \(2, 2, 6\)"),
        (lambda: ev.presence.Affine(torch.ones(3, 2, 6), "budget"), "go together"),
        (lambda: ev.presence.Affine(torch.ones(3, 2, 6), "cube"), "region is 'cube'"),
        (lambda: ev.energy.Interval(1.2, 0.8), "low is 1.2 but high is 0.8"),
        (lambda: ev.energy.Chance(1, risk=0.5), "risk is 0.5"),
        (lambda: ev.energy.Chance(1, law="cauchy"), "law is 'cauchy'"),
    ],
)
def test_bad_parameters_are_refused_by_name(make, message):
    with pytest.raises(ev.InputError, match=message):
        make()(DAYS)


def test_a_network_needs_its_features():
    with pytest.raises(ev.InputError, match="Days needs vehicle_features"):
        ev.energy.Interval(high=ev.Context(nn.Linear(2, 1), 1.0))(sample())
