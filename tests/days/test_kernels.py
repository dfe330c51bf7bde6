"""The kernels around the solver, against the operators that they stand in for."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import evlayers as ev
from evlayers import kernels
from evlayers.dayahead.outlook import Outlook
from evlayers.dayahead.replanning import revise
from evlayers.forecast.scenarios import draw
from evlayers.sets.base import Stays
from evlayers.sets.presence.refunds import refunded
from evlayers.sets.presence.shifting import shifted
from evlayers.site.intake import Intake
from evlayers.site.serving import Plugged
from tests.days.cases import plan_of, random_days, tensor, uniform


@pytest.fixture
def agree(monkeypatch):
    """Compares a function's values and gradients, with its kernel and without."""
    launched, launch = [], kernels.launch
    monkeypatch.setattr(
        kernels, "launch", lambda *given: launched.append(given[0]) or launch(*given)
    )

    def compare(name, function, *inputs):
        found, inputs = [], [x.clone().requires_grad_() for x in inputs]
        for switch in "10":
            launched.clear()
            monkeypatch.setenv("EVLAYERS_KERNELS", switch)
            outputs = function(*inputs)
            loss = sum((x * uniform(9, x.numel()).view(x.shape)).sum() for x in outputs)
            found.append([*outputs, *torch.autograd.grad(loss, inputs)])
            assert (name in launched) == (switch == "1")
        assert_close(*found, rtol=1e-10, atol=1e-12)

    return compare


@pytest.mark.parametrize("sharing", [True, False])
@pytest.mark.parametrize("max_power", [6.0, math.inf])
@pytest.mark.parametrize("most", [0.0, 1.0, 8.0, 100.0])
def test_the_replay(agree, sharing, max_power, most):
    days = random_days(0, vehicles=7, max_power=max_power)

    def replayed(power, energy):
        outcome = ev.replay(plan_of(power), days.replace(energy=energy), sharing)
        return outcome.load, outcome.delivered

    agree("replay", replayed, most * uniform(1, 3, 7, 12) ** 3, days.energy)


@pytest.mark.parametrize("first_step", [0, 4, 12])
@pytest.mark.parametrize("whole", [False, True])
def test_shifted_stays(agree, first_step, whole):
    days = random_days(2, vehicles=30, first_step=first_step)
    gaps, lengths = uniform(3, 3, 30, 12) < 0.8, 1 + torch.arange(30)[:, None] % 12
    presence = days.presence * gaps * ((days.presence > 0).cumsum(-1) <= lengths)
    days = days.replace(presence=presence, arrived=uniform(4, 3, 30) < 0.5 if first_step else None)
    late, extended = 8 * uniform(5, 3, 30, 2) - 4, tensor([[[-3.1, -0.4, 0.1, 7]]])
    if whole:
        days, late, extended = (
            days.replace(presence=presence.ceil()),
            late.round(),
            extended.round(),
        )
    agree("shifts", lambda *hours: [shifted(days, *hours)], late, extended)


@pytest.mark.parametrize(("bumps", "count"), [(1, 3), (48, 1), (48, 16), (7, 256)])
@pytest.mark.parametrize("so_far", [0.0, 10.0, 300.0])
def test_draws(agree, bumps, count, so_far):
    prospects = uniform(0, 3, 50, bumps, 5) * tensor([3, 4, 0.5, 0.5, -6]) + 0.02
    among = uniform(2, 3, 50) < 0.7

    def drawn(prospects, elapsed, delivered):
        return [x / (1 + so_far) for x in draw(prospects, elapsed, delivered, count, among)]

    agree("draws", drawn, prospects, *so_far * (uniform(1, 2, 3, 50) - 0.1))


@pytest.mark.parametrize("column", range(5))
def test_a_forecast_that_is_not_a_number_gives_draws_that_are_not(column):
    prospects = uniform(0, 2, 6, 5)
    prospects[0, :, column] = math.nan
    found = draw(prospects, *uniform(1, 2, 2), 4)
    assert (found.stay + found.need).isnan().any(1).tolist() == [True, False]


@pytest.mark.parametrize("most", [0.0, 1.0, 6.0, 100.0])
@pytest.mark.parametrize("orders", ["loose", "tied", "ranked"])
def test_serving(agree, most, orders):
    claim, ceiling, left, draws, rank = 4 * uniform(0, 5, 3, 9)
    there = uniform(1, 3, 9, 4) * (uniform(2, 3, 9, 4) < 0.8)
    cars, total = Plugged(there.amax(1), there, draws, Intake()), most * uniform(3, 3, 4)
    if orders == "tied":
        claim = ceiling = draws
        # With no room to spare, rounding would decide where a share of nothing is taken from.
        claim = claim.where(rank < 3, claim / 2)

    def served(claim, ceiling, left, total):
        if orders != "ranked":
            return cars.serve(claim, ceiling, None, left, total)
        with torch.no_grad():
            found = cars.serve(claim / 3, ceiling, rank.round(), left, total)
        return found[0] * claim * ceiling * left, found[1] * total

    agree("serving", served, claim, ceiling, 4 * left, total)


@pytest.mark.parametrize("column", range(4))
def test_an_order_that_is_not_a_number_gives_a_load_that_is_not(column):
    given, there = uniform(0, 4, 2, 3), uniform(1, 2, 3, 3)
    given[column, 0, 0] = math.nan
    cars = Plugged(there.amax(1), there, uniform(2, 2, 3), Intake())
    assert cars.serve(*given[:2], None, *given[2:])[1][:, 0].isnan().tolist() == [True, False]


@pytest.mark.parametrize("levels", [1, 3, 1000])
def test_refunds(agree, levels):
    stays = Stays(None, (uniform(0, 3, 5, 4, 6) - 0.7).relu())
    price = (levels * uniform(1, 3, 6)).floor() - 1
    agree("refunds", lambda price: [refunded(stays, price).refund], price)


@pytest.mark.parametrize("step", [0, 9, 30])
def test_expectations(agree, step):
    arrival, stay, energy, weights = uniform(0, 4, 3, 100, 9)
    arrival, weights = (12 * arrival).sort().values, weights * (weights[..., :1] > 0.1)
    outlook = Outlook(arrival, arrival + 8 * stay, 20 * energy, weights, uniform(1, 3, 100))
    came = 14 * uniform(2, 3, 100)

    def expected(taken):
        return outlook.expect(ev.Progress(step, taken, came < step, came < step / 4, arrival=came))

    agree("beliefs", expected, 22 * uniform(3, 3, 100))


@pytest.mark.parametrize("rule", ["constant_cap", "earliest_deadline", "least_laxity"])
@pytest.mark.parametrize("max_power", [6.0, math.inf])
@pytest.mark.parametrize("informed", [False, True])
def test_the_rules(agree, rule, max_power, informed):
    expected, actual = (random_days(seed, vehicles=20, max_power=max_power) for seed in (0, 1))
    actual = actual.replace(presence=actual.presence * (uniform(2, 3, 20, 12) < 0.9))
    arrival, stay, energy, weights = uniform(3, 4, 3, 20, 9)
    arrival = (4 * arrival).sort().values
    outlook = Outlook(arrival, arrival + 4 * stay, 20 * energy, weights, uniform(4, 3, 20))
    given = actual, ev.Costs(), tensor([0, 9, 30.0])
    if rule != "constant_cap":
        given = expected, *given, outlook if informed else None

    def run(unused):
        outcome = getattr(ev.operators, rule)(*given)
        return outcome.power, outcome.delivered, unused

    agree("rule", run, tensor([0.0]))


@pytest.mark.parametrize("max_power", [6.0, math.inf])
@pytest.mark.parametrize("options", [{}, {"until": 7, "margin": 0.05}])
@pytest.mark.parametrize("peak", [0.0, 30.0, 200.0])
def test_topping_up(agree, max_power, options, peak):
    days = random_days(5, vehicles=7, max_power=max_power, first_step=2)
    days = days.replace(base_load=uniform(6, 3, 12), site_limit=15 + 100 * uniform(7, 3, 12))

    def raised(power, reached, share):
        plan = replace(plan_of(power), costs=ev.Costs(demand_charge=1.0))
        plan = ev.top_up(plan, days.replace(peak_so_far=reached), share, **options)
        return plan.power, plan.load

    agree("top_up", raised, 6 * uniform(1, 3, 7, 12) ** 3, peak + uniform(2, 3), uniform(3, 3, 12))


@pytest.mark.parametrize("step", [1, 5, 11])
def test_live_features(agree, step):
    days = random_days(6, vehicles=9, base_load=uniform(1, 3, 12))
    known = uniform(2, 3, 9, 1) < 0.8
    features = {"day_features": uniform(3, 3, 6), "vehicle_features": uniform(4, 3, 9, 13)}
    days = days.replace(presence=days.presence * known, **features)
    outlook, came = replace(Outlook.of(days), live_features=True), 6 * uniform(5, 3, 9)

    def revised(taken, peak):
        progress = ev.Progress(step, taken, came < step / 2, came < step / 6, peak, came)
        found = revise(days, progress, outlook)
        return found.day_features, found.vehicle_features

    agree("features", revised, 1.2 * uniform(7, 3, 9) * days.energy, tensor([0.1, 3, 20]))


def test_the_replay_keeps_every_kind_of_derivative():
    days, power = random_days(3, days=1, vehicles=2, steps=6), 0.1 + 3 * uniform(4, 1, 2, 6)

    def cost(power):
        return ev.replay(plan_of(power), days.replace(energy=0.4 * power.sum(-1))).cost

    point = (power.clone().requires_grad_(),)
    assert torch.autograd.gradcheck(cost, point, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(cost, point)
    assert_close(torch.func.jacrev(cost)(power), torch.autograd.functional.jacobian(cost, power))
