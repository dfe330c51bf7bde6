"""Rules use only what has been revealed, and are no worse than the static plan."""

import pytest
import torch

import evlayers as ev
from tests.sets import table
from tests.sets.samples import double, sample
from tests.sets.table import close

DAYS = sample(seed=8, steps=8, lowest_price=0.02, whole_steps=True)
SETTINGS = {"shortfall_price": 0.6, "backend": "cvxpy"}
each_structure = pytest.mark.parametrize("structure", ["own", "full", "constant"])


def need_plan(structure, days=DAYS, **settings):
    energy = ev.energy.AffineRecourse(0.5, 1.3, structure=structure)
    with torch.no_grad():
        return ev.ChargingLayer(energy=energy, **SETTINGS, **settings)(days)


@each_structure
def test_a_need_changes_nothing_before_its_vehicle_plugs_in(structure):
    rule = need_plan(structure, smoothing=0.05).rule
    late = DAYS.presence * (torch.arange(8) >= double([[0], [4], [0]]))
    for actual in (DAYS, DAYS.replace(presence=late)):
        changed = actual.replace(energy=actual.energy * double([1, 0.6, 1]))
        moved = (rule.apply(actual) - rule.apply(changed)).abs().sum(1)
        assert not moved[actual.presence[:, 1].cumsum(-1) == 0].any()
        assert moved.sum() > 0.1


@each_structure
@pytest.mark.parametrize("extras", [{}, {"demand_charge": 0.1, "price": ev.price.Ball(0.05)}])
def test_recourse_in_energy_has_the_static_worst_case_and_a_lower_mean(structure, extras):
    plan = need_plan(structure, smoothing=0.05, **extras)
    static = ev.ChargingLayer(
        energy=ev.energy.Interval(0.5, 1.3), smoothing=0.05, **SETTINGS, **extras
    )(DAYS)
    close(plan.objective, static.objective, 1e-7)
    generator = torch.Generator().manual_seed(0)
    bills = []
    for share in torch.rand(20, *DAYS.energy.shape, generator=generator):
        actual = DAYS.replace(energy=DAYS.energy * (0.5 + 0.8 * share))
        power = plan.rule.apply(actual)
        assert (
            0.5 * (DAYS.presence * power).sum(-1) >= actual.energy - plan.shortfall - 1e-6
        ).all()
        bills.append((DAYS.price[:, None] * power).sum())
    assert torch.stack(bills).mean() < 0.9 * (DAYS.price[:, None] * static.power).sum()


def test_replay_follows_the_rule_and_pays_less():
    # The static plan charges from the first step and is full before the cheap one.
    days = ev.Days(double([[0.3, 0.1]]), double([[[1, 1]]]), double([[10]]), max_power=7)
    actual = days.replace(energy=double([[6]]))
    static = ev.ChargingLayer(energy=ev.energy.Interval(0.5, 1.3), **SETTINGS)(days)
    close(ev.replay(static, actual).bill, [1.8], 1e-6)
    # The rule runs from (0, 5) kW at a need of 5 to (6, 7) kW at a need of 13.
    close(ev.replay(need_plan("own", days), actual).bill, [0.3 * 0.75 + 0.1 * 5.25], 1e-6)


def test_the_structures_are_what_they_say():
    assert need_plan("own").rule.gains.shape == (2, 3, 8, 1)
    gains = need_plan("constant", smoothing=0.05).rule.gains
    both = (DAYS.presence[..., None] > 0) & (DAYS.presence.cumsum(-1).mT[:, None] > 0)
    close(gains, both * gains.sum(2, keepdim=True) / both.sum(2, keepdim=True).clamp(min=1), 1e-7)
    assert gains.abs().max() > 0.1


def test_constraints_are_refused_with_recourse_in_energy():
    with pytest.raises(ev.InputError, match="cannot be combined"):
        need_plan("own", constraints=lambda plan: [plan.load <= 5])


@pytest.mark.parametrize("announced", [True, False])
def test_branches_agree_until_revealed_and_beat_the_static_plan(announced):
    stays = table.stays(DAYS)
    presence = ev.presence.ScenarioRecourse(stays, 3, announced=announced)
    plan = ev.ChargingLayer(presence=presence, **SETTINGS)(DAYS)
    static = ev.ChargingLayer(presence=ev.presence.Fleet(stays), **SETTINGS)(DAYS)
    branches = plan.rule.power
    assert (branches[..., :3] == branches[:, :, :1, :3]).all()
    assert (plan.objective <= static.objective + 1e-7).all()

    def mean_cost(power):
        drawn = 0.5 * stays * power
        lack = (DAYS.energy[..., None] - drawn.sum(-1)).clamp(min=0)
        return ((drawn * DAYS.price[:, None, None]).sum() + 0.6 * lack.sum()) / 4

    assert mean_cost(branches) < mean_cost(static.power[:, :, None]) - 0.01
    for index in range(4):
        close(
            plan.rule.apply(DAYS.replace(presence=stays[:, :, index])), branches[:, :, index], 1e-6
        )


def test_without_an_announcement_the_future_does_not_choose_the_branch():
    presence = ev.presence.ScenarioRecourse(table.stays(DAYS), 3)
    rule = ev.ChargingLayer(presence=presence, **SETTINGS)(DAYS).rule
    gone = DAYS.replace(presence=DAYS.presence * (torch.arange(8) < 3))
    assert torch.equal(rule.apply(DAYS), rule.apply(gone))
    # Scenarios 0 and 1 differ only in their departures.
    close(rule.power[:, :, 0], rule.power[:, :, 1], 1e-7)


def test_power_is_affine_in_the_signals():
    signals = [[0.0], [1.0], [2.0], [3.0]]
    presence = ev.presence.ScenarioRecourse(table.stays(DAYS), 2, announced=True, signals=signals)
    branches = ev.ChargingLayer(presence=presence, **SETTINGS)(DAYS).rule.power
    assert branches.diff(dim=2).abs().max() > 0.01
    assert branches.diff(n=2, dim=2).abs().max() < 1e-6
