"""A user's own policy, network or loss."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import evlayers as ev
from evlayers.bench import CappedPolicy
from tests.control import sites
from tests.product.conftest import site, trained  # noqa: F401


class Scaled(CappedPolicy):
    def __init__(self, foresight, settings):
        super().__init__(foresight, settings)
        self.raw = nn.Parameter(torch.zeros(()))

    def forward(self, situation):
        factor = self.settings["factor"] * self.raw.exp()
        return self.orders(situation, ceiling=situation.power * factor)


def evaluate(**entrants):
    run = sites.trained()
    few = {name: run.control.policies[name] for name in ("uncontrolled", "moving_cap")}
    run = replace(run, control=replace(run.control, policies=few))
    return ev.evaluate(run, *sites.data(), entrants=entrants)


def test_a_policy_is_evaluated_beside_the_runs_own(arena):
    settings = arena.policies["moving_cap"].settings
    same, idle = (Scaled(arena.foresight(), settings | {"factor": x}) for x in (1, 0))
    found = evaluate(same=same, idle=idle)
    np.testing.assert_allclose(found.policies["same"].cost, found.policies["moving_cap"].cost)
    assert found.summary()["policies"]["idle"]["unmet_share"] == pytest.approx(1)


@pytest.mark.parametrize("factor", [-1, float("nan"), torch.ones(2, 1, 1)])
def test_impossible_orders_are_refused(arena, factor):
    with pytest.raises(ev.InputError, match="ceiling of 'mine'"):
        evaluate(mine=Scaled(arena.foresight(), {"factor": factor}))


def test_an_entrant_needs_a_name_and_a_kind_of_its_own(arena):
    with pytest.raises(ev.InputError, match="'oracle' cannot name"):
        evaluate(oracle=arena.policies["grid"])
    with pytest.raises(ev.InputError, match="not a policy"):
        evaluate(mine=ev.ChargingLayer())


def test_a_network_and_a_loss_of_ones_own_are_trained(arena):
    torch.manual_seed(0)
    network, batches = nn.Linear(40, 7), []
    before = network.weight.detach().clone()
    foresight = arena.foresight(network)
    assert network.weight.equal(before) and not foresight.network.weight.equal(before)

    def loss(days):
        batches.append(len(days.cost))
        return days.unmet.mean()

    start = Scaled(foresight, {"factor": 0.05})
    found = arena.descend(start, loss, epochs=2, learning_rate=0.5, averaging=0.0)
    assert sum(batches) == 2 * len(arena.training.windows)
    assert start.raw == 0 < found.raw
    # Steps follow the loss, and an epoch that raises the bill is not kept.
    assert arena.descend(start, lambda days: -loss(days), epochs=1, learning_rate=0.5).raw == 0
    with pytest.raises(ev.InputError, match="one number"):
        arena.descend(start, lambda days: days.cost)


def test_an_arena_holds_no_test_day(arena):
    for days in (arena.training, arena.validation, arena.recent):
        assert str(days.timeline.dates[-1]) < sites.TEST_FROM
        assert days.timeline.cars.go.max() <= days.timeline.midnights[-1]


def test_on_separate_days_a_layer_is_billed_at_the_sites_costs(trained):  # noqa: F811
    run = ev.load_run(trained)
    careless = ev.ChargingLayer(shortfall_price=0.0, smoothing=1.0)
    found = ev.evaluate(run, entrants={"same": run.layers["grid"], "careless": careless}).policies
    np.testing.assert_allclose(found["same"].cost, found["grid"].cost)
    assert (found["careless"].cost > found["oracle"].cost).all()
    with pytest.raises(ev.InputError, match="Days to a Plan"):
        ev.evaluate(run, entrants={"mine": lambda days: days.presence})
    with pytest.raises(ev.InputError, match=r"\[control\]"):
        ev.bench.Arena(run)
