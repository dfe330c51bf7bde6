"""No presence set earns a negative price on energy that no battery takes."""

import pytest
import torch

import evlayers as ev
from tests.sets import table
from tests.sets.samples import double, sample
from tests.sets.table import close, each_backend

PRICE = double([[0.2, -0.1, -0.3, 0.1, -0.05, 0.2]])


@pytest.mark.parametrize(
    ("row", "backend"),
    [
        pytest.param(row, backend, id=f"{row.name}-{backend}")
        for row in table.ROWS
        for backend in row.backends
        if row.kind == "presence"
    ],
)
def test_with_no_uncertainty_and_no_smoothing_the_plan_is_the_nominal_one(row, backend):
    days = ev.Days(PRICE, torch.ones(1, 1, 6), double([[6]]), max_power=6.6)
    plan = ev.ChargingLayer(presence=row.make(days, 0.0), backend=backend)(days)
    close(plan.power.flatten(), [0, 0, 6, 0, 0, 0], 1e-4)
    close(plan.objective, [-1.8], 1e-6)
    close(ev.replay(plan, days).cost, [-1.8], 1e-5)


@each_backend
@pytest.mark.parametrize("kind", [ev.presence.Scenarios, ev.presence.Expected, ev.presence.Visits])
def test_no_scenario_replays_at_more_than_the_plan_counted_on(kind, backend):
    days = sample(seed=2, days=4, vehicles=1, lowest_price=-0.5)
    stays = table.stays(days)
    plan = ev.ChargingLayer(presence=kind(stays), shortfall_price=0.6, backend=backend)(days)
    lived = [days.replace(presence=stay) for stay in stays.unbind(2)]
    costs = torch.stack([ev.replay(plan, each, sharing=False).cost for each in lived])
    cost = costs.amax(0) if kind is ev.presence.Scenarios else costs.mean(0)
    assert (cost <= plan.objective + 1e-6).all()
    assert (plan.power[:, 0] * (days.price < 0)).sum() > 3


@each_backend
def test_a_negative_price_outside_a_stay_changes_nothing(backend):
    days = sample(days=1, lowest_price=0.05)
    days.presence[..., 0] = 0
    other = days.replace(price=days.price.index_fill(1, torch.tensor(0), -5))
    layer = table.find("presence", "kl").layer(days, backend)
    close(layer(other).power, layer(days).power, 1e-3)
