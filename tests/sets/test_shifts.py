"""Scenarios from shifted stays."""

import torch

import evlayers as ev
from evlayers.sets.presence import Shifts
from tests.sets.samples import double, sample, shifted
from tests.sets.table import close, each_backend


def one_day(*stays, **fields):
    presence = double([stays])
    return ev.Days(torch.ones_like(presence[:, 0]), presence, presence.sum(-1), **fields)


def test_shifts_move_the_ends_arrival_major_and_are_cut_to_the_horizon():
    days, hours = sample(days=5, steps=12), ((-2.2, 0, 0.3, 4), (-3.1, 0, 0.25, 5))
    scenarios = Shifts(*hours)(days)
    close(scenarios, shifted(days, *hours), 1e-12)
    assert not scenarios[:, :, 12].any()
    assert torch.equal(scenarios > 0, shifted(days, *hours) > 1e-12)


def test_no_shift_gives_exactly_the_stay():
    days = one_day([0.3, 1, 0, 0.7, 0.1], [0, 0, 0.4, 0, 0], [0] * 5, [1] * 5)
    scenarios = Shifts((0, -1), (0, 1))(days)
    assert torch.equal(scenarios[:, :, 0], days.presence)
    close(scenarios[0, 0, 3], [1, 1, 0, 0.7, 1], 1e-15)
    close(scenarios[0, 1, 3], [0, 0.7, 1, 0.7, 0], 1e-15)
    assert not scenarios[0, 2].any()


def test_whole_steps_open_no_sliver():
    days = one_day([0] * 10 + [1] + [0] * 10, step_hours=0.1)
    assert (Shifts(-0.1 * 3, 0.1 * 3)(days) > 0).sum() == 7


def test_scenarios_are_differentiable_in_the_stay_and_the_hours():
    def scenarios(ends, hours):
        presence = torch.cat([double([0]), ends[:1], double([1, 1]), ends[1:], double([0])])
        return Shifts(hours, -hours)(
            ev.Days(torch.ones(1, 6), presence[None, None], torch.ones(1, 1))
        )

    point = double([0.3, 0.6]).requires_grad_(), double([-0.9, 0.1, 1.1]).requires_grad_()
    assert torch.autograd.gradcheck(scenarios, point)


def test_when_replanning_an_arrival_is_certain_and_the_past_is_closed():
    stays = [1, 1, 1, 1, 0, 0], [0, 0, 0, 1, 1, 0], [1, 1, 0, 0, 0, 0]
    days = one_day(*stays, first_step=2, arrived=torch.tensor([[True, False, True]]))
    here, coming, gone = Shifts((-2, 1), (-3, 1))(days)[0]
    close(here, [[0, 0, 1, 0, 0, 0], [0, 0, 1, 1, 1, 0]] * 2, 0)
    close(coming, [[0] * 6, [0, 0, 1, 1, 1, 1], [0] * 6, [0, 0, 0, 0, 1, 1]], 0)
    assert not gone.any()


@each_backend
def test_an_empty_scenario_sinks_the_worst_case_but_not_the_expected_one(backend):
    days, shifts = one_day([1, 1, 0], max_power=5), Shifts(departure=(0, -2))
    settings = {"shortfall_price": 3, "backend": backend}
    worst = ev.ChargingLayer(presence=ev.presence.Scenarios(shifts), **settings)(days)
    close(worst.shortfall, [[2]], 1e-6)
    mean = ev.ChargingLayer(presence=ev.presence.Expected(shifts, (0.9, 0.1)), **settings)(days)
    close(mean.shortfall, [[0.2]], 1e-6)
    close(mean.objective, [0.9 * 2 + 3 * 0.2], 1e-6)
