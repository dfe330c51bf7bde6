import pytest
import torch
from torch.testing import assert_close

from evlayers import losses
from evlayers.errors import InputError
from tests.days.cases import tensor, uniform


@pytest.mark.parametrize("days", [1, 7, 10, 58])
@pytest.mark.parametrize("level", [0.0, 0.33, 0.9, 0.999])
def test_cvar_is_the_minimum_of_its_variational_form(days, level):
    cost = uniform(days, days)
    excess = (cost - cost[:, None]).clamp(min=0).mean(1)
    assert_close(losses.cvar(cost, level), (cost + excess / (1 - level)).min())


def test_cvar_weighs_the_edge_of_the_tail_in_part():
    cost = tensor([3, 1, 6, 2.0]).requires_grad_()
    losses.cvar(cost, 0.625).backward()
    assert_close(cost.grad, tensor([1 / 3, 0, 2 / 3, 0]))
    assert losses.cvar(cost, 1.0) == 6
    assert losses.cvar(torch.ones(5), 0.5) == 1


def test_known_values():
    cost = tensor([3, 1, 6, 2.0])
    assert losses.mean(cost) == 3
    assert losses.regret(cost, tensor([1, 1, 4, 2.0])) == 1
    assert losses.mix(cost, 0.75, 0.5) == 4.5
    assert losses.unmet_share(tensor([1, 0.0]), tensor([2, 8.0])) == 0.1
    assert losses.unmet_share(tensor([0.0]), tensor([0.0])) == 0


@pytest.mark.parametrize(("share", "delivered", "price"), [(0.9, 9.0, 0.4), (0.2, 5.0, 0.0)])
def test_the_delivery_constraint_finds_the_constrained_optimum(share, delivered, price):
    constraint = losses.DeliveryConstraint(share, penalty=5.0)
    energy, need = tensor([0.0]).requires_grad_(), tensor([10.0])
    optimiser = torch.optim.SGD([energy], lr=1.0)
    for _ in range(200):
        optimiser.zero_grad()
        (0.05 * (energy - 5).square().sum() + constraint(need - energy, need)).backward()
        optimiser.step()
        constraint.update(need - energy, need)
    assert energy.item() == pytest.approx(delivered, abs=1e-6)
    assert constraint.multiplier.item() == pytest.approx(price, abs=1e-6)


def test_losses_run_on_meta_tensors():
    cost = torch.empty(8, device="meta", requires_grad=True)
    constraint = losses.DeliveryConstraint(0.9).to("meta")
    (losses.mix(cost, 0.9, 0.5) + constraint(cost, cost)).backward()
    assert cost.grad.shape == (8,)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: losses.cvar(torch.ones(3), 90), "level"),
        (lambda: losses.mix(torch.ones(3), 0.9, -1), "weight"),
        (lambda: losses.mean(torch.ones(0)), "cost"),
        (lambda: losses.regret(torch.ones(3), torch.ones(3, 1)), "oracle_cost"),
        (lambda: losses.DeliveryConstraint(95), "share"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises(InputError, match=name):
        call()
