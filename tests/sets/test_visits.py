"""Whole visits as scenarios, against each visit lived through step by step."""

from dataclasses import replace

import pytest
import torch

import evlayers as ev
from tests.sets.samples import double

STAYS = double([[[1, 1, 0, 0, 0], [1, 1, 1, 1, 1], [1, 1, 1, 0.5, 0]]])
NEEDS, WEIGHTS = double([4, 12, 2]), double([0.3, 0.2, 0.5])


def planned(price, backend, kind=ev.presence.Visits):
    days = ev.Days(double([price]), torch.ones(1, 1, 5), double([[1.0]]), max_power=3.0)
    layer = ev.ChargingLayer(
        presence=kind(STAYS, WEIGHTS, NEEDS), shortfall_price=0.3, backend=backend
    )
    with torch.no_grad():
        return layer(days)


def lived(power, price):
    """The mean cost of the visits, each of which stops drawing when it is full."""
    taken = (STAYS[0] * power).cumsum(-1).minimum(NEEDS[:, None])
    bills = taken.diff(prepend=0 * taken[:, :1]) @ double(price)
    return float(WEIGHTS @ (bills + 0.3 * (NEEDS - taken[:, -1])))


@pytest.mark.parametrize("backend", ["native", "cvxpy"])
def test_at_a_flat_price_every_visit_is_served_and_billed_for_its_need_alone(backend):
    plan = planned([0.1] * 5, backend)
    assert float(plan.objective) == pytest.approx(0.1 * float(WEIGHTS @ NEEDS), abs=1e-6)
    assert float(plan.shortfall) == pytest.approx(0, abs=1e-5)


def test_billing_every_offer_buys_too_little():
    assert float(planned([0.2] * 5, "native", ev.presence.Expected).shortfall) > 1
    assert float(planned([0.2] * 5, "native").shortfall) < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_the_backends_agree_and_never_understate_the_cost(seed):
    price = (0.6 * torch.rand(5, generator=torch.Generator().manual_seed(seed)) - 0.15).tolist()
    native, reference = (planned(price, backend) for backend in ("native", "cvxpy"))
    assert float(native.objective) == pytest.approx(float(reference.objective), abs=1e-6)
    assert lived(native.power.detach()[0, 0], price) <= float(native.objective) + 1e-6


@pytest.mark.parametrize("backend", ["native", "cvxpy"])
def test_smoothing_that_differs_by_step_shares_energy_in_inverse_proportion(backend):
    class Weighted(ev.ChargingLayer):
        def problem(self, days):
            return replace(super().problem(days), smoothing_weights=double([[1, 2, 4]]))

    days = ev.Days(double([[0.1] * 3]), torch.ones(1, 1, 3), double([[7.0]]))
    plan = Weighted(smoothing=0.01, backend=backend)(days)
    assert torch.allclose(plan.power, double([4, 2, 1]), atol=1e-5)
    assert float(plan.objective) == pytest.approx(0.7 + 0.005 * 28, abs=1e-7)
