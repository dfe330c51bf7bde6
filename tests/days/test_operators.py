import pytest
import torch
from torch.testing import assert_close

from evlayers import operators
from evlayers.days import Days
from evlayers.errors import InputError
from tests.days.cases import COSTS, random_days, tensor, uniform

RANKED = [operators.earliest_deadline, operators.least_laxity]


def test_uncontrolled_vehicles_share_what_the_base_load_leaves():
    days = Days(
        torch.ones(1, 3), torch.ones(1, 2, 3), tensor([[2, 12.0]]), 6.0, 8.0, tensor([[4, 9, 0.0]])
    )
    assert operators.uncontrolled(days, COSTS).power.tolist() == [[[1, 0, 1], [3, 0, 6]]]


def test_without_limits_everyone_charges_in_the_first_step():
    days = random_days(0, max_power=None)
    outcome = operators.uncontrolled(days, COSTS)
    assert_close(outcome.delivered, days.energy)
    assert ((outcome.power > 1e-9).sum(-1) == 1).all()


def test_deadline_and_laxity_serve_different_vehicles_first():
    presence = tensor([[[1, 1, 1, 1], [1, 1, 1, 0.0]]])
    days = Days(torch.ones(1, 4), presence, tensor([[15, 4.0]]), 5.0)
    first = [rule(days, days, COSTS, 6.0).power[0, :, 0].tolist() for rule in RANKED]
    assert first == [[2, 4], [5, 1]]


@pytest.mark.parametrize("rule", RANKED)
def test_ranking_goes_by_expected_departures_not_true_ones(rule):
    presence = tensor([[[1, 1, 1], [1, 0, 0.0]]])
    actual = Days(torch.ones(1, 3), presence, tensor([[5, 5.0]]), 5.0)
    assert rule(actual, actual, COSTS, 5.0).unmet == 0
    assert rule(actual.replace(presence=presence.flip(1)), actual, COSTS, 5.0).unmet == 5


@pytest.mark.parametrize("rule", RANKED)
def test_ranked_rules_keep_each_days_cap_and_use_all_of_it(rule):
    actual = random_days(1, site_limit=7.0, base_load=uniform(2, 3, 12))
    outcome = rule(random_days(2), actual, COSTS, tensor([3, 5, 50.0]))
    assert_close(outcome.peak, tensor([3, 5, 7.0]))
    assert (outcome.power <= 6 * actual.presence + 1e-12).all()
    assert (outcome.delivered <= actual.energy + 1e-12).all()


def test_a_bad_cap_is_refused():
    for cap in (-1.0, float("nan"), torch.ones(2)):
        with pytest.raises(InputError, match="cap"):
            operators.constant_cap(random_days(0), COSTS, cap)
