"""RSOME is given the uncertain problem, and derives the counterpart by itself."""

import clarabel
import numpy as np
import pytest
import rsome
from rsome import ro
from rsome.lp import Solution
from scipy import sparse

import evlayers as ev
from tests.sets import table
from tests.sets.samples import STEPS, sample
from tests.sets.table import close, each_backend

DAYS = sample(seed=7, days=1, lowest_price=0.02)
HOURS, VEHICLES = DAYS.step_hours, DAYS.vehicles
PRICE, PRESENCE, NEED, BASE, CHARGERS, SITE = (
    getattr(DAYS, name)[0].numpy()
    for name in ("price", "presence", "energy", "base_load", "max_power", "site_limit")
)


class Clarabel:
    """Solves RSOME's finished cone program; RSOME's own interface for such cones needs ECOS."""

    @staticmethod
    def solve(form, *_, **__):
        size = form.linear.shape[1]
        rows, pick = sparse.csr_matrix(form.linear), sparse.identity(size, format="csr")
        equal, upper, lower = form.sense == 1, np.isfinite(form.ub), np.isfinite(form.lb)
        second_order, exponential = getattr(form, "qmat", []), getattr(form, "xmat", [])
        # RSOME orders an exponential cone as (x, z, y), for y·exp(x/y) ≤ z.
        conic = [*second_order, *([x, y, z] for x, z, y in exponential)]
        blocks = [rows[equal], rows[~equal], pick[upper], -pick[lower], *(-pick[c] for c in conic)]
        right = np.r_[form.const[equal], form.const[~equal], form.ub[upper], -form.lb[lower]]
        cones = [
            clarabel.ZeroConeT(equal.sum()),
            clarabel.NonnegativeConeT(len(right) - equal.sum()),
        ]
        cones += [clarabel.SecondOrderConeT(len(cone)) for cone in second_order]
        cones += [clarabel.ExponentialConeT()] * len(exponential)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        matrix = sparse.vstack(blocks, format="csc")
        data = np.ravel(form.obj), matrix, np.pad(right, (0, matrix.shape[0] - len(right)))
        found = clarabel.DefaultSolver(
            sparse.csc_matrix((size, size)), *data, cones, settings
        ).solve()
        assert "Solved" in str(found.status)
        return Solution("Clarabel", found.obj_val, np.array(found.x), 0, found.solve_time)


def optimum(model):
    model.solve(Clarabel, display=False)
    return [model.get()]


def limits(power):
    ceiling = CHARGERS[:, None] * (PRESENCE > 0)
    return [power >= 0, power <= ceiling, BASE + power.sum(axis=0) <= SITE]


def bill(power):
    return HOURS * ((PRESENCE * power).sum(axis=0) + BASE) @ PRICE


def kl_ball(weights):
    return weights >= 0, weights.sum() == 1, weights.kldiv(table.WEIGHTS, 0.1)


REGIONS = {
    "box_by_step": lambda weights: (abs(weights) <= 1,),
    "ellipsoid": lambda weights: (rsome.norm(weights) <= 1,),
    "kl": kl_ball,
}


@each_backend
@pytest.mark.parametrize("name", REGIONS)
def test_price_sets(name, backend):
    row, model = table.find("price", name), ro.Model()
    power, weights = model.dvar(PRESENCE.shape), model.rvar(len(row.directions))
    protection = HOURS * (weights @ row.directions) @ (BASE + power.sum(axis=0))
    model.minmax(bill(power) + protection, REGIONS[name](weights))
    model.st(*limits(power), HOURS * (PRESENCE * power).sum(axis=1) == NEED)
    plan = ev.ChargingLayer(row.make(DAYS, 1.0), backend=backend)(DAYS)
    close(plan.objective, optimum(model), 1e-6)


@each_backend
def test_kl_over_stays(backend):
    model, stays = ro.Model(), table.stays(DAYS)[0].numpy()
    power, bills, lack = model.dvar(PRESENCE.shape), model.dvar(VEHICLES), model.dvar(VEHICLES)
    weights = model.rvar(4)
    model.min(bills.sum() + 0.6 * lack.sum() + HOURS * PRICE @ BASE)
    model.st(*limits(power), lack >= 0)
    for i in range(VEHICLES):
        stay = weights @ stays[i]
        model.st((HOURS * stay @ power[i] + lack[i] >= NEED[i]).forall(kl_ball(weights)))
        model.st((HOURS * (stay * PRICE) @ power[i] <= bills[i]).forall(kl_ball(weights)))
    presence = table.find("presence", "kl").make(DAYS, 1.0)
    plan = ev.ChargingLayer(presence=presence, shortfall_price=0.6, backend=backend)(DAYS)
    close(plan.objective, optimum(model), 1e-6)


def transport(model, paths, unit, radius):
    """Random flows between `paths` (K, T): the distribution that they leave, and their set."""
    flow = model.rvar((4, 4))
    spent = (unit * np.abs(paths[:, None] - paths).sum(-1) * flow).sum()
    return flow.sum(axis=0), (flow >= 0, flow.sum(axis=1) == table.SPARSE, spent <= radius)


@each_backend
def test_wasserstein_over_prices(backend):
    model = ro.Model()
    power = model.dvar(PRESENCE.shape)
    weights, ball = transport(model, table.PATHS, 1 / STEPS, 0.012)
    model.minmax(bill(power) + HOURS * (weights @ table.PATHS) @ (BASE + power.sum(axis=0)), ball)
    model.st(*limits(power), HOURS * (PRESENCE * power).sum(axis=1) == NEED)
    plan = ev.ChargingLayer(table.find("price", "wasserstein").make(DAYS, 1), backend=backend)(DAYS)
    close(plan.objective, optimum(model), 1e-6)


@each_backend
def test_wasserstein_over_stays(backend):
    model, stays = ro.Model(), table.stays(DAYS)[0].numpy()
    power, bills, lack = model.dvar(PRESENCE.shape), model.dvar(VEHICLES), model.dvar(VEHICLES)
    balls = [transport(model, each, HOURS, 0.4) for each in stays]
    model.min(bills.sum() + 0.6 * lack.sum() + HOURS * PRICE @ BASE)
    model.st(*limits(power), lack >= 0)
    for i, (weights, ball) in enumerate(balls):
        stay = weights @ stays[i]
        model.st((HOURS * stay @ power[i] + lack[i] >= NEED[i]).forall(ball))
        model.st((HOURS * (stay * PRICE) @ power[i] <= bills[i]).forall(ball))
    presence = table.find("presence", "wasserstein").make(DAYS, 1.0)
    plan = ev.ChargingLayer(presence=presence, shortfall_price=0.6, backend=backend)(DAYS)
    close(plan.objective, optimum(model), 1e-6)


@pytest.mark.parametrize("structure", ["own", "full"])
def test_affine_recourse(structure):
    def rule_model():
        model = ro.Model()
        share, power = model.rvar(VEHICLES), model.ldr(PRESENCE.shape)
        for i, j in np.ndindex(VEHICLES, VEHICLES):
            if structure == "full" or i == j:
                power[i, int((PRESENCE[j] > 0).argmax()) : STEPS].adapt(share[j])
        box = share >= 0, share <= 1
        needs = NEED * (0.5 + 0.6 * share)
        rows = [*limits(power), HOURS * (PRESENCE * power).sum(axis=1) >= needs]
        model.st([row.forall(box) for row in rows])
        return model, share, box, bill(power)

    model, _, box, cost = rule_model()
    model.minmax(cost, box)
    worst = optimum(model)
    energy = ev.energy.AffineRecourse(0.5, 1.1, structure=structure)
    plan = ev.ChargingLayer(energy=energy, backend="cvxpy")(DAYS)
    close(plan.objective, worst, 1e-6)

    # Among the rules with that worst case, ours is the cheapest halfway.
    model, share, box, cost = rule_model()
    model.minmax(cost, share == 0.5)
    model.st((cost <= worst[0] + 1e-8).forall(box))
    power = plan.rule.apply(DAYS.replace(energy=0.8 * DAYS.energy))
    close([bill(power[0].detach().numpy())], optimum(model), 1e-5)
