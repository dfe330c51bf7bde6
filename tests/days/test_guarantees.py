"""Conformal sets and bootstrap intervals hold their levels in simulation."""

import math

import pytest
import torch
from torch.testing import assert_close

from evlayers.calibration import conformal
from evlayers.calibration.bootstrap import paired_interval
from evlayers.errors import InputError
from evlayers.losses import cvar
from evlayers.sets import price
from tests.days.cases import random_days, uniform


def normal(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


SETS = {
    "box": lambda: price.Box(0.1 + uniform(0, 3)),
    "ball": lambda: price.Ball(0.5),
    "ellipsoid": lambda: price.Ellipsoid(normal(1, 3, 3)),
    "scenarios": lambda: price.Scenarios(normal(2, 40, 3)),
    "kl": lambda: price.KL(normal(2, 40, 3), gamma=0.3),
}


@pytest.mark.parametrize("name", SETS)
def test_a_calibrated_set_holds_exactly_its_rank_of_the_errors(name):
    days, errors = random_days(0, days=9, steps=3), normal(3, 9, 3)
    resized = SETS[name]()
    conformal.calibrate(resized, days, errors, 0.7)
    scores = resized.gauge(errors, days).detach().sort().values
    assert scores[6].item() == pytest.approx(1, abs=1e-6)
    assert conformal.coverage_seen(scores, 1 + 1e-6) == 7 / 9


@pytest.mark.parametrize("name", ["box", "ball", "ellipsoid"])
def test_the_scale_has_the_gradient_of_finite_differences(name):
    days, errors, base = random_days(0, days=4, steps=3), normal(3, 4, 3), SETS[name]()

    def scale():
        with conformal.calibrated(base, days, errors, 0.6):
            return base.scale

    scale().backward()
    assert base.scale == 1
    for parameter in base.parameters():
        direction, values = normal(4, parameter.numel()).view_as(parameter), []
        for step in (1e-3, -2e-3):
            parameter.data += step * direction
            values.append(scale().item())
        parameter.data += 1e-3 * direction
        slope = (parameter.grad * direction).sum().item()
        assert slope == pytest.approx((values[0] - values[1]) / 2e-3, rel=2e-3)


def test_coverage_holds_for_heavy_tails_and_a_wrong_shape():
    errors = normal(0, 4000 * 20, 3) / normal(1, 4000 * 20, 1)
    days = random_days(0, days=len(errors), vehicles=0, steps=3)
    trials = SETS["ellipsoid"]().gauge(errors, days).detach().view(-1, 20)
    held = [trial[-1] <= conformal.conformal_scale(trial[:-1], 0.9) for trial in trials]
    assert sum(held) / 4000 == pytest.approx(0.9, abs=3 * math.sqrt(0.09 / 4000))


def test_adaptive_scales_follow_a_drift_from_the_past_alone():
    past, new = normal(0, 100).abs(), normal(1, 600).abs() * torch.linspace(1, 4, 600)
    scales = conformal.adaptive_scales(past, new, 0.9)
    assert conformal.coverage_seen(new, conformal.conformal_scale(past, 0.9)) < 0.6
    assert conformal.coverage_seen(new, scales) == pytest.approx(0.9, abs=0.02)
    new[300:] = 0
    assert_close(conformal.adaptive_scales(past, new, 0.9)[:301], scales[:301])


def test_an_unreachable_coverage_is_refused():
    with pytest.raises(InputError, match="needs 9 held-out days and there are 8"):
        conformal.conformal_scale(torch.ones(8), 0.9)
    with pytest.raises(InputError, match="no size"):
        conformal.conformal_scale(torch.full((20,), math.inf), 0.9)


def test_intervals_cover_correlated_days_better_than_single_day_resampling():
    noise = normal(0, 400, 61)
    differences, weather = 1 + noise[:, 1:] + noise[:, :-1], 100 * normal(1, 60)

    def covered(block):
        pairs = ((weather + difference, weather) for difference in differences)
        intervals = [paired_interval(*pair, block=block, resamples=300) for pair in pairs]
        return sum(found.low <= 1 <= found.high for found in intervals) / 400

    assert covered(1) < 0.88 < 0.91 < covered(None) < 0.98


def test_intervals_are_paired_seeded_and_take_any_statistic():
    cost = normal(0, 30)
    shifted = paired_interval((cost + 2).numpy(), cost, statistic=lambda x: cvar(x, 0.9))
    assert shifted == pytest.approx((2, 2, 2))
    assert paired_interval(cost, 0 * cost) == paired_interval(cost, 0 * cost)
    assert paired_interval(cost[:1], cost[:1]) == (0, -math.inf, math.inf)
    with pytest.raises(InputError, match="same days"):
        paired_interval(cost, cost[1:])
