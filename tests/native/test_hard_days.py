import pytest
import robustness
import torch
from cases import Case, workdays
from hard_days import KINDS, hard_batch

import evlayers as ev
from tests.sets.samples import double
from tests.sets.table import close


# In the last two, a residual too small to see alone weighs on the objective.
@pytest.mark.parametrize("seed", [*range(36), 569, 628])
def test_feasible_days_are_solved_and_the_others_named(seed):
    days = robustness.check(seed, compare=seed % 12 == 0)
    assert [day.fault for day in days if day.fault] == []


@pytest.mark.parametrize("seed", range(36, 44))
def test_the_same_without_the_kernels(seed, monkeypatch):
    monkeypatch.setenv("EVLAYERS_KERNELS", "0")
    assert [day.fault for day in robustness.check(seed, compare=False) if day.fault] == []


def test_the_check_finds_a_loose_solve(monkeypatch):
    batch = hard_batch(0)
    batch.layer.tolerance = 1e-2
    monkeypatch.setattr(robustness, "hard_batch", lambda _: batch)
    assert any(day.fault for day in robustness.check(0, compare=True))


@pytest.mark.parametrize("seed", range(6))
def test_hard_days_neither_slow_nor_change_an_ordinary_one(seed, engine):
    batch, day = hard_batch(seed), KINDS.index("ordinary")
    together, alone = batch.layer(batch.days), batch.layer(batch.days[day])
    assert together.iterations[day] == alone.iterations[0]
    close(together.power[day], alone.power[0], 1e-6)


def test_iterations_grow_far_slower_than_the_fleet():
    few, many = (Case(days).layer()(days) for days in (workdays(2, n, 96) for n in (50, 5000)))
    assert many.iterations.sum() < 3 * few.iterations.sum()


def test_flat_prices_give_an_even_plan_and_always_the_same(engine):
    presence = double([[[0, 1, 1, 1, 1, 0], [1, 1, 1, 0, 0, 0]]])
    days = ev.Days(torch.full((1, 6), 0.1), presence, double([[8, 3]]), max_power=7)
    first, second = (ev.ChargingLayer()(days).power for _ in range(2))
    assert torch.equal(first, second)
    close(first, presence * double([[[2], [1]]]), 1e-6)


@pytest.mark.parametrize("limit", ["charger", "site"])
def test_a_float32_need_that_exactly_fills_its_limit_is_met(limit):
    days = workdays(40, 1, 24).to(torch.float32)
    days = days.replace(presence=days.presence.ceil(), site_limit=None)
    days = days.replace(energy=6.656 * days.presence.sum(-1))
    if limit == "site":
        days = days.replace(max_power=None, site_limit=6.656)
    plan = ev.ChargingLayer()(days)
    assert plan.power.dtype == torch.float32
    assert (plan.power <= torch.tensor(6.656)).all()
    close(plan.power.sum(-1), days.energy, 2e-6)


def test_float32_days_give_the_float64_plan():
    days = workdays(4, 20, 48).to(torch.float32)
    layer = Case(days, 0.3, kl=True).layer()
    layer.smoothing = 1e-3
    narrow, wide = layer(days), layer(days.to(torch.float64))
    close(narrow.power, wide.power, 1e-5)
    close(narrow.objective, wide.objective, 1e-6)
    assert (narrow.load <= days.site_limit).all()


@pytest.mark.parametrize("gamma", [0, 1e-8, 1e-4, 1e-2])
def test_a_scenario_of_next_to_no_weight_slows_nothing(gamma, engine):
    random, days = torch.Generator().manual_seed(0), workdays(24, 3, 8)
    stays = (torch.rand(24, 3, 3, 8, generator=random) < 0.6).double()
    stays[..., 3] = 1
    weights = 0.1 + torch.rand(24, 3, 3, generator=random).double()
    weights[..., 0] *= double([0, 1e-25]).repeat(12)[:, None]
    weights /= weights.sum(-1, keepdim=True)
    plan, without = (
        ev.ChargingLayer(
            presence=ev.presence.KL(stays[:, :, first:], gamma, weights[..., first:]),
            shortfall_price=0.3,
            smoothing=0.01,
        )(days)
        for first in (0, 1)
    )
    assert plan.iterations.sum() < 1.5 * without.iterations.sum()
    close(plan.objective[::2], without.objective[::2], 1e-6)


# In the last two a shortfall costs a million times the energy, which takes the last attempts.
@pytest.mark.parametrize("seed", [0, 2, 5, 11, 24, 41, 140, 213, 229])
def test_batteries_net_load_sets_and_robust_visits_are_solved(seed):
    days = robustness.check_equipped(seed, compare=seed == 5)
    assert [day.fault for day in days if day.fault] == []
