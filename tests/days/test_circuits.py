"""Circuits in the replay, the rules, topping up and hindsight."""

import pytest
import torch

import evlayers as ev
from evlayers.simulation.hindsight import oracle
from tests.days.cases import tensor

UNMET = ev.Costs(shortfall_price=1.0)


def one_hour(*wiring, cars=3):
    """Cars that could each take 7 kWh, for nothing."""
    ones = torch.ones(1, cars, 1, dtype=torch.float64)
    circuits = ev.Circuits(*map(tensor, wiring))
    return ev.Days(0 * ones[:, 0], ones, 7 * ones[..., 0], 7.0, circuits=circuits)


@pytest.mark.parametrize(
    ("wiring", "kwh"),
    [
        (([[1, 1, 0], [1, 1, 1]], [3, 20]), 3 + 7),
        (([[1, 1, 0], [1, 1, 1]], [3, 8]), 8),
        (([[1, 1, 0]], [torch.inf]), 21),
        # Two equal currents at right angles come to √2 times either.
        (([[1, 1, 0]], [4], [0, 90, 0]), 2 * 4 / 2**0.5 + 7),
        (([[1, 1, 0]], [0], [0, 180, 0]), 7),
    ],
)
def test_the_oracle_delivers_all_that_the_circuits_carry(wiring, kwh):
    assert oracle(one_hour(*wiring), UNMET).delivered.sum().item() == pytest.approx(kwh, abs=1e-5)
