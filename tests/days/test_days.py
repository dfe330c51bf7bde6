import math

import pytest
import torch

import evlayers as ev
from tests.sets.samples import sample


def spoiled(name, value):
    tensor = getattr(sample(), name).clone()
    tensor.view(-1)[-1] = value
    return {name: tensor}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (spoiled("price", math.nan), r"price\[1, 5\] is NaN"),
        (spoiled("price", math.inf), r"price\[1, 5\] is inf"),
        (spoiled("presence", 1.5), r"presence\[1, 2, 5\] is 1.5; give shares from 0 to 1"),
        (spoiled("energy", -2), r"energy\[1, 2\] is -2"),
        (spoiled("energy", math.nan), r"energy\[1, 2\] is NaN"),
        (spoiled("max_power", -1), r"max_power\[1, 2\] is -1"),
        (spoiled("site_limit", math.nan), r"site_limit\[1, 5\] is NaN"),
        (spoiled("base_load", math.nan), r"base_load\[1, 5\] is NaN"),
        ({"max_power": math.nan}, "max_power is nan"),
        ({"site_limit": -5}, "site_limit is -5"),
        ({"step_hours": 0}, "step_hours is 0"),
        ({"first_step": 7}, "first_step is 7"),
        ({"energy": torch.ones(2, 4)}, r"energy has shape \(2, 4\); it must be \(B=2, N=3\)"),
        ({"site_limit": torch.ones(6)}, r"site_limit has shape \(6,\)"),
        ({"price": torch.ones(6)}, r"price has shape \(6,\)"),
        ({"energy": [[1, 2, 3]] * 2}, "energy must be a torch.Tensor, not list"),
        ({"energy": torch.ones(2, 3, device="meta")}, "energy is on device meta but price is on"),
    ],
)
def test_bad_days_are_refused_by_name(changes, message):
    with pytest.raises(ev.InputError, match=message):
        sample().replace(**changes)


def test_whole_numbers_and_flags_take_the_widest_floating_type():
    days = ev.Days(torch.ones(1, 2).double(), torch.ones(1, 1, 2).bool(), torch.tensor([[3]]))
    assert {days.presence.dtype, days.energy.dtype} == {torch.float64}


def test_selecting_and_casting_reach_every_tensor():
    days = sample(days=3).replace(arrived=torch.ones(3, 3))
    one = days[1].to(torch.float32)
    assert (len(one), one.arrived.dtype) == (1, torch.bool)
    assert torch.equal(one.site_limit, days.site_limit[1:2].float())
