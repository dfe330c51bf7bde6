"""What users of PyTorch expect: derivatives of every kind, and plans that behave like tensors."""

import copy
import pickle
import warnings

import cvxpy as cp
import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad

import evlayers as ev
from tests.sets import table
from tests.sets.samples import double, sample
from tests.sets.table import close, each_backend
from tests.sets.test_circuits import wired

DAYS = sample(days=1)


def learner(backend="native", **changes):
    presence = ev.presence.KL(table.shifts(1))
    settings = {"shortfall_price": 0.6, "smoothing": 0.05, "backend": backend} | changes
    return ev.ChargingLayer(ev.price.Ball(0.1), presence, **settings)


def load_of(backend):
    layer = learner(backend)
    return lambda price: layer(DAYS.replace(price=price)).load


@each_backend
@pytest.mark.parametrize("loss", [lambda x: x[0, 2], lambda x: x.square().sum()])
def test_second_derivatives_raise(backend, loss):
    def cost(price):
        return loss(load_of(backend)(price))

    price = DAYS.price.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(cost(price), price, create_graph=True)
    close(gradient, torch.autograd.grad(cost(price), price)[0], 1e-12)
    for attempt in (
        lambda: (gradient.square().sum() + price.sum()).backward(),
        lambda: torch.autograd.functional.jvp(cost, price, torch.ones_like(price)),
        lambda: torch.autograd.functional.hessian(cost, price),
        lambda: func.grad(lambda x: func.grad(cost)(x).sum())(price),
        lambda: func.grad(cost)(price).square().sum().backward(),
    ):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            attempt()


def test_second_derivatives_of_worst_cases_and_own_costs_raise_too():
    plan = learner("cvxpy", production_cost=cp.square)(DAYS)
    ball = ev.price.KL(table.PATHS)(DAYS).region
    for value in (plan.costs.production_cost, lambda x: ball.worst(x)[0]):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            torch.autograd.functional.hessian(value, double([[1, 2, 3, 5]]))


@each_backend
def test_forward_mode_and_vmap_are_refused_clearly(backend):
    load, price = load_of(backend), DAYS.price
    with pytest.raises(NotImplementedError, match="no forward-mode"), forward_ad.dual_level():
        load(forward_ad.make_dual(price, torch.ones_like(price)))
    with pytest.raises(NotImplementedError, match="no forward-mode"):
        func.jacfwd(load)(price)
    with pytest.raises(NotImplementedError, match="put the days in one batch"):
        func.vmap(load)(price[None])


@each_backend
def test_torch_func_agrees_with_autograd(backend):
    wanted = torch.autograd.functional.jacobian(load_of(backend), DAYS.price)
    assert wanted.abs().max() > 1
    close(func.jacrev(load_of(backend))(DAYS.price), wanted, 1e-9)
    layer = learner(backend)

    def cost(parameters):
        return func.functional_call(layer, parameters, DAYS).power.square().sum()

    found = func.grad(cost)({name: x.detach() for name, x in layer.named_parameters()})
    layer(DAYS).power.square().sum().backward()
    for name, parameter in layer.named_parameters():
        close(found[name], parameter.grad, 1e-9)


def test_a_plan_may_be_changed_in_place_before_backward():
    layer = learner()
    (wanted,) = torch.autograd.grad(layer(DAYS).power.clamp(max=2).sum(), layer.price.parameters())
    (found,) = torch.autograd.grad(layer(DAYS).power.clamp_(max=2).sum(), layer.price.parameters())
    close(found, wanted, 0)


def test_training_with_no_smoothing_warns_once():
    layer = learner(smoothing=0)
    with warnings.catch_warnings(action="error"):
        layer(DAYS).objective.sum().backward()  # this gradient needs none
        learner()(DAYS).power.sum().backward()
    with pytest.warns(UserWarning, match="no smoothing") as caught:
        for _ in range(2):
            ev.replay(layer(DAYS), DAYS).cost.sum().backward()
    assert len(caught) == 1


def test_an_assigned_parameter_goes_on_learning_or_the_optimiser_is_told():
    layer = ev.ChargingLayer(ev.price.Box(0.1), smoothing=0.05)
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.1)

    def step():
        layer(DAYS).objective.sum().backward()
        optimiser.step()

    step()
    layer.price.rho = 0.3
    assert layer.price.rho == 0.3
    with warnings.catch_warnings(action="error"):
        step()
    assert layer.price.rho < 0.29
    layer.price.rho = [0.3] * 6
    with pytest.warns(UserWarning, match="Box rho .* make the optimiser again"):
        step()


def test_repr_shows_values():
    layer = learner()
    layer.presence.attach("weights", nn.Linear(2, 4))
    layer.price.rescale(2)
    for part in ("rho=0.1", "scale=2", "gamma=0.1", "departure=[0, -1.25] (fixed)", "Linear("):
        assert part in repr(layer)
    assert "shape (6, 6)" in repr(ev.price.Ellipsoid(table.MATRIX).to("meta"))


@each_backend
def test_a_plan_is_indexed_moved_detached_and_pickled(backend):
    days, rate = sample(days=3), torch.rand(3, 6, dtype=torch.float64)
    plan = learner(backend, quadratic_cost=0.01 * rate)(days)
    part = plan[[2, 0]].detach().to(torch.float32)
    assert (len(part), len(part.status), part.solved.dtype) == (2, 2, torch.bool)
    assert not part.power.requires_grad
    close(
        ev.replay(part, days[[2, 0]].to(torch.float32)).cost,
        ev.replay(plan, days).cost[[2, 0]],
        1e-5,
    )
    for twin in (part, copy.deepcopy(part), pickle.loads(pickle.dumps(part))):
        assert twin.marginal_prices.need.dtype == torch.float32
        close(twin.marginal_prices.need, plan.marginal_prices.need[[2, 0]], 1e-6)
    assert [len(day) for day in plan] == [1, 1, 1]


@each_backend
@pytest.mark.parametrize("presence", [None, "kl", "expected"])
def test_marginal_prices_are_the_slopes_of_the_objective(backend, presence):
    days = wired(presence == "kl", lowest_price=-0.1)
    days.site_limit[:, 2], days.max_power[:, 0] = 2.0, 0.9
    layer = learner(backend, tolerance=1e-10)
    layer.presence = presence and table.find("presence", presence).make(days, 1.0)
    with torch.no_grad():
        prices = layer(days).marginal_prices
    generator = torch.Generator().manual_seed(0)
    for tensor, slopes in (
        (days.energy, prices.need),
        (days.max_power, -prices.max_power),
        (days.site_limit, -prices.site_limit),
        (days.circuits.limit, -prices.circuits),
    ):
        assert slopes.abs().max() > 1e-3
        move, ends = 1e-4 * torch.rand(tensor.shape, generator=generator).double(), []
        for factor in (1, -2, 1):
            tensor += factor * move
            ends.append(layer(days).objective.detach())
        close(1e4 * (slopes * move).flatten(1).sum(-1), 1e4 * (ends[0] - ends[1]) / 2, 1e-4)
