"""The worst case of a fixed plan, maximised over the set itself, in NumPy and plain CVXPY."""

from functools import cache
from itertools import product

import cvxpy as cp
import numpy as np

from tests.sets.table import FACTORS, WEIGHTS


@cache
def _adversary(region, size):
    weights, outcomes = cp.Variable(size), cp.Parameter(size)
    return cp.Problem(cp.Maximize(outcomes @ weights), region(weights)), weights, outcomes


def maximiser(region, values):
    problem, weights, outcomes = _adversary(region, len(values))
    outcomes.value = values
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return weights.value


def maximum(region, values):
    return maximiser(region, values) @ values


def distance_outside(region, weights):
    variable = cp.Variable(len(weights))
    problem = cp.Problem(cp.Minimize(cp.norm_inf(variable - weights)), region(variable))
    return problem.solve(solver=cp.CLARABEL)


@cache
def members(region, size, count=12):
    """(count, K) random extreme points of a region, and mixtures of them."""
    rng = np.random.default_rng(0)
    extreme = np.array([maximiser(region, rng.normal(size=size)) for _ in range(count // 2)])
    return np.vstack([extreme, rng.dirichlet(np.ones(len(extreme)), len(extreme)) @ extreme])


class Judge:
    """One day of a plan under one row's set."""

    def __init__(self, row, layer, days, plan, day):
        def of_day(tensor):
            return tensor[day].detach().numpy()

        self.row, self.layer, self.hours = row, layer, days.step_hours
        self.price, self.base = of_day(days.price), of_day(days.base_load)
        self.presence, self.power = of_day(days.presence), of_day(plan.power)
        self.need = row.need(of_day(days.energy)) if row.need else of_day(days.energy)
        self.offers = self.power[None]
        if row.kind == "presence":
            self.directions = of_day(row.directions(days))
            self.centre = self.presence * (row.form in ("affine", "chance"))
            self.regions = [row.region or row.own_region(each) for each in self.directions]
            self.refund = self._refund()
        if row.form == "branches":
            self.offers = of_day(plan.rule.power).transpose(1, 0, 2)
        if row.form == "rule":
            self.corners = np.array(list(product((0, 1), repeat=len(self.need))))
            base, gains = of_day(plan.rule.base), of_day(plan.rule.gains)
            own = gains.shape[-1] == 1
            self.offers = np.array(
                [base + (gains[..., 0] * u[:, None] if own else gains @ u) for u in self.corners]
            )

    def _refund(self):
        """(N, K or 1) the price at which a surplus comes off the bill."""
        if self.row.name == "visits":
            lowest = np.where(self.directions > 0, self.price, np.inf).min(-1, initial=0.6)
        else:
            there = (self.centre > 0) | self.directions.any(1)
            lowest = (there * self.price).min(-1, initial=0, keepdims=True)
        return np.where(lowest < 0, 1.01 * lowest, lowest)

    def bill(self, drawn):
        return self.hours * self.price @ (self.base + drawn.sum(0))

    def site_cost(self, power):
        load = self.base + power.sum(0)
        return self.layer.quadratic_cost * load @ load + self.layer.demand_charge * load.max()

    def own_costs(self, power, shortfall):
        return self.layer.shortfall_price * shortfall.sum() + self.layer.smoothing / 2 * np.sum(
            power**2
        )

    def delivered(self):
        """(N,) kWh in each vehicle's worst case."""
        if self.row.kind != "presence":
            return self.hours * (self.presence * self.power).sum(-1)
        outcomes = np.einsum("nkt,nt->nk", self.directions, self.power)
        losses = np.array(list(map(maximum, self.regions, -outcomes)))
        return self.hours * ((self.centre * self.power).sum(-1) - losses)

    def shortfall(self):
        if self.row.form in ("mixture", "branches"):
            each = self.hours * (self.directions * self.offers.transpose(1, 0, 2)).sum(-1)
            if self.row.form == "branches":
                return np.maximum(self.need[:, None] - each, 0).max(-1)
            return np.maximum(self.need[:, None] * (1 + 0.1 * FACTORS) - each, 0) @ WEIGHTS
        return np.maximum(self.need - self.delivered(), 0)

    def protection(self):
        if self.row.kind != "price":
            return 0.0
        energy = self.hours * (self.base + self.power.sum(0))
        return maximum(self.row.region, self.row.directions @ energy)

    def stay_cost(self):
        """The worst bill; for a fleet, with the costs of the load that it draws."""
        row = self.row
        if row.kind != "presence":
            return max(self.bill(self.presence * power) for power in self.offers)
        drawn = self.directions.transpose(1, 0, 2) * self.offers
        if row.form == "branches":
            return max(map(self.branch_cost, drawn))
        refund, offered = self.refund, self.hours * drawn.sum(-1).T
        bills = self.hours * (drawn @ self.price).T
        central = self.bill(self.centre * self.power)
        if row.form == "mixture":
            surplus = np.maximum(offered - self.need[:, None] * (1 + 0.1 * FACTORS), 0)
            return central + np.sum((bills - refund * surplus) @ WEIGHTS)
        # All but the energy that is promised is billed at the price less the refund.
        promised = np.minimum(self.need, self.delivered())
        central += refund[:, 0] @ (promised - self.hours * (self.centre * self.power).sum(-1))
        bills -= refund * offered
        if row.form == "fleet":
            return central + maximum(row.region, bills.sum(0) + list(map(self.site_cost, drawn)))
        return central + (row.form != "chance") * sum(map(maximum, self.regions, bills))

    def branch_cost(self, drawn):
        surplus = np.maximum(self.hours * drawn.sum(-1) - self.need, 0)
        return self.bill(drawn) - self.refund[:, 0] @ surplus + self.site_cost(drawn)

    def objective(self):
        if self.row.form == "branches":
            drawn = self.directions.transpose(1, 0, 2) * self.offers
            lacks = np.maximum(self.need - self.hours * drawn.sum(-1), 0)
            return max(
                self.branch_cost(x) + self.own_costs(power, lack)
                for x, power, lack in zip(drawn, self.offers, lacks, strict=True)
            )
        site = 0.0 if self.row.form == "fleet" else max(map(self.site_cost, self.offers))
        own = self.own_costs(self.power, self.shortfall())
        return self.stay_cost() + site + self.protection() + own
