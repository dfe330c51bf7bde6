import math

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, StackDataset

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


@pytest.mark.parametrize("index", [1, np.int64(1), torch.tensor(1)])
def test_any_integer_gives_a_batch_of_one(index):
    assert torch.equal(sample()[index].price, sample().price[1:])


def test_a_data_loader_batches_days_and_pairs_of_days():
    days = sample(days=5).replace(circuits=ev.Circuits(torch.ones(2, 3), torch.ones(2)))
    batches = list(DataLoader(StackDataset(days, days.replace(price=-days.price)), batch_size=3))
    assert torch.equal(batches[0][1].price, -days.price[:3])
    assert torch.equal(batches[1][0].circuits.limit, days.circuits.limit[3:])


def test_joining_pads_vehicles_and_keeps_what_an_absent_field_means():
    small = sample(days=1, vehicles=2).replace(max_power=7.0, site_limit=None, base_load=None)
    both = ev.Days.cat([small, sample(days=1).replace(arrived=torch.ones(1, 3))])
    assert both.max_power[0, :2].tolist() == [7, 7]
    assert both.site_limit[0].isinf().all()
    assert not (both.base_load[0].any() or both.presence[0, 2].any() or both.energy[0, 2])
    assert both.arrived.tolist() == [[False] * 3, [True] * 3]
    with pytest.raises(ev.InputError, match="differ in step_hours"):
        ev.Days.cat([small, small.replace(step_hours=1)])
    with pytest.raises(ev.InputError, match="only some of the batches have peak_so_far"):
        ev.Days.cat([small, small.replace(peak_so_far=torch.ones(1))])


def test_selecting_vehicles_and_steps_reaches_every_field():
    circuits = ev.Circuits(torch.arange(6).view(2, 3), torch.arange(24).view(2, 2, 6))
    days = sample().replace(circuits=circuits, vehicle_features=torch.rand(2, 3, 4), first_step=3)
    some = days.select(vehicles=torch.tensor([[2, 0], [1, 2]]), steps=slice(1, 5)).replace()
    assert some.first_step == 2
    assert some.circuits.weights.tolist() == [[[2, 0], [5, 3]], [[1, 2], [4, 5]]]
    assert torch.equal(some.circuits.limit, days.circuits.limit[..., 1:5])
    assert torch.equal(some.presence[0], days.presence[0, [2, 0], 1:5])
    assert torch.equal(
        some.vehicle_features[1], days.select(vehicles=slice(1, 3)).vehicle_features[1]
    )
