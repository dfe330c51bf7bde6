"""What must hold for every row of the table, on each of its backends."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import torch

import evlayers as ev
from tests.sets import direct, table
from tests.sets.samples import sample, with_vehicles
from tests.sets.table import ROWS, close, every_case, rows

DAYS = sample()
_INPUTS = "price", "energy", "max_power", "site_limit", "base_load"
_STEP = 1e-4


@cache
def solved(kind, name, backend):
    row = table.find(kind, name)
    layer = row.layer(DAYS, backend)
    with torch.no_grad():
        plan = layer(DAYS)
    assert plan.backend == backend
    return layer, plan, [direct.Judge(row, layer, DAYS, plan, day) for day in range(len(DAYS))]


@every_case
def test_the_objective_is_the_worst_case_maximised_directly(row, backend):
    _, plan, judges = solved(row.kind, row.name, backend)
    close(plan.objective, [judge.objective() for judge in judges], 1e-6)
    close(plan.shortfall, np.array([judge.shortfall() for judge in judges]), 1e-5)


@every_case
def test_no_member_of_the_set_breaks_a_constraint(row, backend):
    _, plan, judges = solved(row.kind, row.name, backend)
    for day, judge in enumerate(judges):
        assert judge.offers.min() >= -1e-7
        assert (judge.offers.max(-1) <= DAYS.max_power[day].numpy() + 1e-7).all()
        assert (judge.base + judge.offers.sum(1) <= DAYS.site_limit[day].numpy() + 1e-7).all()
        promised = judge.need - plan.shortfall[day].numpy()
        if row.kind == "presence" and row.form not in ("mixture", "branches"):
            for i, region in enumerate(judge.regions):
                weights = direct.members(region, judge.directions.shape[1])
                stays = judge.centre[i] + weights @ judge.directions[i]
                assert (judge.hours * stays @ judge.power[i] >= promised[i] - 1e-6).all()
        elif row.form == "rule":
            delivered = judge.hours * (judge.presence * judge.offers).sum(-1)
            needs = DAYS.energy[day].numpy() * (0.7 + 0.5 * judge.corners)
            assert (delivered >= needs - plan.shortfall[day].numpy() - 1e-6).all()
        elif row.kind != "presence":
            close(judge.delivered(), promised, 1e-6)


@rows()
def test_worst_case_returns_a_member_that_attains_it(row):
    layer, plan, judges = solved(row.kind, row.name, "cvxpy")
    with torch.no_grad():
        worst = getattr(layer, row.kind).worst_case(DAYS, plan)
    hours = DAYS.step_hours
    if row.kind == "price":
        close(worst.value, [judge.protection() for judge in judges], 1e-6)
        close(hours * ((worst.price - DAYS.price) * plan.load).sum(-1), worst.value, 1e-9)
        weights = np.linalg.lstsq(row.directions.T, (worst.price - DAYS.price).numpy().T)[0].T
        assert max(direct.distance_outside(row.region, u) for u in weights) < 1e-6
        return
    if row.kind == "energy":
        close(worst.value, [judge.stay_cost() for judge in judges], 1e-6)
        close(worst.energy, row.need(DAYS.energy), 1e-12)
        return
    close(worst.cost, [judge.stay_cost() for judge in judges], 1e-6)
    if row.name == "visits":
        needs = DAYS.energy * ((1 + 0.1 * table.FACTORS) @ table.WEIGHTS)
        close(worst.delivered, needs - plan.shortfall, 1e-6)
    elif row.form != "branches":
        close(worst.delivered, np.array([judge.delivered() for judge in judges]), 1e-6)
        close(hours * (worst.stay * plan.power).sum(-1), worst.delivered, 1e-9)
    if row.form not in ("fleet", "branches") and row.name != "visits":
        dear = DAYS.replace(price=DAYS.price.abs())  # with no refund
        other = layer.presence.worst_case(dear, plan)
        load = DAYS.base_load + (other.costliest_stay * plan.power).sum(1)
        close(hours * (dear.price * load).sum(-1), other.cost, 1e-9)
    weights = worst.weights[..., 1:] if row.name == "one_of" else worst.weights
    assert max(map(direct.distance_outside, judges[0].regions, weights[0].numpy())) < 1e-6


@rows(lambda row: len(row.backends) == 2)
def test_the_backends_agree(row):
    days = sample(seed=1, days=4, lowest_price=-0.2)
    for settings in ({}, {"smoothing": 0.0, "quadratic_cost": 0.0}):
        native, cvxpy = (row.layer(days, backend, **settings)(days) for backend in row.backends)
        close(native.objective, cvxpy.objective, 1e-6)
        if not settings:
            close(native.power, cvxpy.power, 2e-3)


@every_case
def test_batching_padding_and_order_change_nothing(row, backend):
    _, plan, _ = solved(row.kind, row.name, backend)
    alone = with_vehicles(DAYS[1], [2, None, 0, 1, None])
    with torch.no_grad():
        again = row.layer(alone, backend)(alone)
    close(again.objective[0], plan.objective[1], 1e-7)
    close(again.power[0, [2, 3, 0]], plan.power[1], 1e-3)
    assert not again.power[0, [1, 4]].any()
    assert not again.shortfall[0, [1, 4]].any()


@every_case
def test_gradients_match_finite_differences(row, backend):
    days = sample(seed=6, days=1)
    inputs = {name: getattr(days, name).requires_grad_() for name in _INPUTS}
    layer = row.layer(days, backend, tolerance=1e-10)
    generator = torch.Generator().manual_seed(0)

    def noise(like):
        return torch.randn(like.shape, dtype=torch.float64, generator=generator)

    probe = noise(days.presence)

    def losses():
        plan = layer(days)
        power = plan.power if plan.rule is None else plan.rule.apply(DAYS[0].replace(energy=actual))
        return torch.stack([(probe * power).sum() + plan.shortfall.sum(), plan.objective.sum()])

    actual = 0.9 * days.energy.detach()
    groups = {name: [tensor] for name, tensor in layer.named_parameters()}
    groups["days"] = list(inputs.values())
    values = losses()
    for name, tensors in groups.items():
        moves = [noise(tensor) * (0.1 if tensor is days.price else 1) for tensor in tensors]
        slopes = []
        for value in values:
            gradients = torch.autograd.grad(value, tensors, retain_graph=True)
            slopes.append(sum((g * move).sum() for g, move in zip(gradients, moves, strict=True)))
        ends = []
        with torch.no_grad():
            for step in (_STEP, -2 * _STEP, _STEP):
                for tensor, move in zip(tensors, moves, strict=True):
                    tensor += step * move
                ends += [losses()] if len(ends) < 2 else []
        differences = (ends[0] - ends[1]) / (2 * _STEP)
        assert torch.allclose(torch.stack(slopes), differences, rtol=2e-3, atol=2e-3), name


@every_case
def test_a_zero_radius_gives_the_nominal_plan(row, backend):
    days = sample(seed=3, days=1, lowest_price=-0.4, whole_steps=True)
    days.price.requires_grad_()
    layer = row.layer(days, backend, size=0.0)
    plan = layer(days)
    (plan.power.square().sum() + plan.objective.sum()).backward()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
    setattr(layer, row.kind, None)
    nominal = layer(days)
    close(plan.objective, nominal.objective, 1e-6)
    close(plan.power, nominal.power, 2e-3)


@every_case
def test_cost_never_falls_as_the_radius_grows(row, backend):
    days = sample(seed=4, days=1, lowest_price=0.05)
    with torch.no_grad():
        costs = [row.layer(days, backend, size)(days).objective.item() for size in (0.2, 0.6, 1)]
    if row.name == "scenarios" and row.kind == "price":
        # These sets hold no zero error, so they are not nested; adding a path makes them so.
        sets = (ev.price.Scenarios(table.PATHS[:count]) for count in (1, 2, 4))
        costs = [ev.ChargingLayer(s, backend=backend)(days).objective.item() for s in sets]
    assert all(later >= earlier - 1e-7 for earlier, later in pairwise(costs))
    assert costs[-1] > costs[0] + 1e-4


@rows(lambda row: row.backends == table.CVXPY)
def test_native_refuses_what_it_cannot_solve_and_auto_says_so_once(row):
    with pytest.raises(ev.InputError, match="native backend cannot solve"):
        row.layer(DAYS[0], "native")(DAYS[0])
    layer = row.layer(DAYS[0], "auto")
    with pytest.warns(UserWarning, match="uses cvxpy") as caught:
        plans = [layer(DAYS[0]) for _ in range(2)]
    assert len(caught) == 1
    assert plans[1].backend == "cvxpy"


@rows()
def test_it_combines_with_the_other_kinds(row):
    days = sample(seed=5, days=1)
    others = {"price": "kl", "presence": "kl", "energy": "gaussian"}
    sets = {kind: table.find(kind, name).make(days, 1.0) for kind, name in others.items()}
    del sets[row.kind]
    if row.form == "rule":
        with pytest.raises(ev.InputError, match="needs known presence"):
            row.layer(days, "cvxpy", **sets)(days)
        del sets["presence"]
    with torch.no_grad():
        layers = [row.layer(days, backend, **sets) for backend in row.backends]
        plans = [layer(days) for layer in layers]
        close(plans[0].objective, plans[-1].objective, 1e-6)
        if row.form not in ("branches", "rule"):
            layer, plan = layers[0], plans[0]
            site = 0 if row.form == "fleet" else plan.costs.of_load(plan.load[:, None])[:, 0]
            own = 0.6 * plan.shortfall.sum() + 0.01 * plan.power.square().sum()
            stays, prices = (
                layer.presence.worst_case(days, plan),
                layer.price.worst_case(days, plan),
            )
            close(plan.objective, stays.cost + prices.value + site + own, 1e-6)


@every_case
def test_days_without_vehicles_cost_their_base_load(row, backend):
    costs = []
    for order in ([], [None, None]):
        days = with_vehicles(DAYS[0], order)
        layer = row.layer(days, backend)
        plan = layer(days)
        assert plan.power.shape == days.presence.shape
        close(plan.load, days.base_load, 0)
        costs.append(plan.objective)
    judge = direct.Judge(table.find("energy", "interval"), layer, days, plan, 0)
    judge.row = row if row.kind == "price" else judge.row
    wanted = judge.bill(judge.power) + judge.site_cost(judge.power) + judge.protection()
    close(torch.cat(costs), [wanted, wanted], 1e-6)
    none = DAYS[:0]
    assert row.layer(none, backend)(none).power.shape == none.presence.shape


@pytest.mark.parametrize(
    "row", [row for row in ROWS if "native" in row.backends], ids="{0.kind}-{0.name}".format
)
def test_no_native_gradient_of_many_days_is_nan(row):
    days = sample(seed=6, days=100)
    days.price.requires_grad_()
    row.layer(days, "native", on_failure="mask")(days).power.square().sum().backward()
    assert days.price.grad.isfinite().all()
