"""The check that a device's answers must pass."""

from dataclasses import replace

import pytest
import torch
from hard_days import hard_batch

from evlayers.backends import cuts
from evlayers.backends.native import compiled
from evlayers.backends.native.certificate import holds
from evlayers.backends.native.formulation import formulate
from tests.sets.samples import sample
from tests.sets.table import rows

TOLERANCE = 1e-8


def answer_to(program):
    return compiled.solve(program, TOLERANCE, None, False)


@rows(lambda row: "native" in row.backends)
@torch.no_grad()
def test_only_the_right_answer_holds(row):
    days = sample(seed=3, days=2, vehicles=4)
    program = formulate(cuts.outline(row.layer(days, "native").problem(days))).program
    right = answer_to(program)
    assert right.converged.all() and holds(program, right, TOLERANCE).all()

    # A plan that keeps every constraint, at its true cost, but is not the cheapest.
    tilt = 0.05 * torch.arange(days.steps).sin()
    tilted = answer_to(replace(program, cost=program.cost + tilt))
    tilted = tilted._replace(objective=tilted.objective - (tilt * tilted.power).sum((1, 2)))
    energy, *bill = program.vehicle_terms
    wrong = {
        "not optimal": tilted,
        "short": answer_to(
            replace(program, vehicle_terms=(replace(energy, offset=0.99 * energy.offset), *bill))
        ),
        "over the limit": answer_to(
            replace(program, upper=program.upper + 50, site_terms=())
        )._replace(table=right.table),
        "misstated": right._replace(objective=right.objective * 1.001),
        "not a number": right._replace(
            power=right.power.index_fill(-1, torch.tensor(0), torch.nan)
        ),
    }
    assert [name for name, answer in wrong.items() if holds(program, answer, TOLERANCE).any()] == []


@rows(lambda row: row.name in ("kl", "fleet_kl_linear"))
@pytest.mark.parametrize("factor", [0.5, 2.0])
@torch.no_grad()
def test_the_answer_for_another_kl_ball_does_not(row, factor):
    days = sample(seed=3, days=2, vehicles=4)
    program, other = (
        formulate(row.layer(days, "native", size).problem(days)).program for size in (1, factor)
    )
    assert not holds(program, answer_to(other), TOLERANCE).all()


@pytest.mark.parametrize("seed", range(20))
@torch.no_grad()
def test_hard_days_that_are_solved_hold(seed):
    batch = hard_batch(seed)
    program = formulate(cuts.outline(batch.layer.problem(batch.days))).program
    answer = answer_to(program)
    assert holds(program, answer, TOLERANCE)[answer.converged].all()
