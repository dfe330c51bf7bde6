"""Circuits through time, cars that take less than they are offered, and smallest currents."""

import datetime

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

import evlayers as ev
from evlayers.control.pilots import HOLD, Asked, Supply, Turn, hand_out
from evlayers.simulation.closed_loop import Course, Start, follow, simulate
from evlayers.simulation.costs import hindsight, ledger, window_costs
from evlayers.simulation.windows import cut
from evlayers.site.hindsight import Cars, Steps, least_bill
from evlayers.site.intake import Intake
from evlayers.site.sharing import share_out
from evlayers.site.wiring import Station, Wiring
from tests.control import sites
from tests.control.sites import at

CPU, MINUTE = torch.device("cpu"), pd.Timedelta(minutes=1)
DAYS = {"first": "2024-03-04", "before": datetime.date(2024, 3, 7)}
PILOTS = {"volts": 208, "charger_kw": 6.656, "min_amps": 6, "step_amps": 1}


def cost(line, name):
    course = follow(sites.trained().control.policies[name], line, cut(line, CPU))
    return ledger(line, course).cost.sum(), course


@pytest.mark.parametrize(
    ("name", "pilots"), [("least_laxity", {}), ("learned", {}), ("learned", PILOTS)]
)
def test_under_circuits_the_controller_costs_what_the_evaluation_says(name, pilots):
    settings, (sessions, prices) = sites.config(site=sites.wired(**pilots)), sites.data()
    # All ten test days: in three, one driver who leaves short moves the cost by several per cent.
    line = sites.timeline(settings, first=DAYS["first"])
    controller = ev.Controller(sites.moved(settings), name)
    energy, got = sites.drive(controller, line, sessions.frame, prices)
    claimed, course = cost(line, name)
    assert ledger(line, Course(energy, got, 0 * energy)).cost.sum() == pytest.approx(claimed, 0.03)
    assert ledger(line, hindsight(line)).cost.sum() < claimed and not course.failures.any()


def test_circuits_hold_back_even_uncontrolled_charging_and_pass_gradients():
    line = sites.timeline(sites.config(site=sites.wired()), **DAYS)
    free = cost(sites.timeline(**DAYS), "uncontrolled")[1]
    assert cost(line, "uncontrolled")[1].energy.max() < 0.8 * free.energy.max()
    policy, windows = sites.trained().control.policies["grid"], cut(line, CPU)
    start = Start(0 * windows.need, 0 * windows.share[:, 0])
    costs = window_costs(line, windows, simulate(policy, line, windows, start))
    (gradient,) = torch.autograd.grad(costs.sum(), policy.raw)
    assert gradient.isfinite().all() and gradient.any()


def test_hindsight_under_circuits_agrees_with_a_direct_model():
    wiring, random = sites.config(site=sites.wired()).site.wiring(), np.random.default_rng(0)
    come, price = random.integers(0, 4, 5), random.uniform(0, 0.2, 8)
    cars = Cars(come, come + 4, random.uniform(12, 24, 5), wiring.power[:5], np.arange(5))
    steps = Steps(0.0, 1.0, price, np.zeros(8), np.zeros((8, 1), int), np.array([0.1]))
    best = least_bill(cars, steps, 25, 0.3, wiring)

    there, kw = (np.arange(8) - come[:, None]) // 4 == 0, cp.Variable((5, 8), nonneg=True)
    limits = [kw <= there * cars.power[:, None], kw.sum(1) <= cars.need]
    limits.append(cp.abs(wiring.phasors[:, :5] @ kw) <= wiring.limits[:, None])
    objective = cp.Minimize((price - 0.3) @ kw.sum(0) + 0.1 * kw.sum(0).max())
    least = cp.Problem(objective, limits).solve(cp.CLARABEL)
    assert (price - 0.3) @ best.energy + 0.1 * best.peaks[0] == pytest.approx(least, rel=1e-6)
    assert best.delivered.sum() < 0.9 * cars.need.sum()


def test_sessions_at_unlisted_stations_are_told_of():
    wired = sites.wired()
    settings = sites.config(site=wired | {"stations": wired["stations"][:4]})
    with pytest.warns(UserWarning, match="at no station of"):
        sites.timeline(settings, **DAYS)
    with pytest.warns(UserWarning, match="'S005' is not listed"):
        ev.Controller(sites.moved(settings)).plug_in(at("2024-03-04 08:00"), "a", station="S005")


@pytest.mark.parametrize("left", [1.0, 4.0, 6.0, 30.0])
def test_a_taper_follows_its_differential_equation(left):
    def rate(_, lack):
        return -7 * np.minimum(1, 0.15 + 0.85 * lack / 4) * (lack > 0)

    end = solve_ivp(rate, (0, 0.75), [left], max_step=1e-3).y[0, -1]
    taken = Intake(taper_kwh=4).most(*torch.tensor([left, 7, 0.75]))
    assert taken == pytest.approx(left - end, abs=5e-3)


def test_slow_cars_and_losses_are_simulated():
    def course(**cars):
        return cost(sites.timeline(sites.config(control={"cars": cars}), **DAYS), "uncontrolled")[1]

    usual = course()
    assert course(onboard_kw=[2.0]).energy.max() <= 5 * 2.0 * 0.5 < usual.energy.max()
    assert (course(taper_kwh=8).energy > 0).sum() > (usual.energy > 0).sum()
    assert course(efficiency=0.9).delivered.sum() == pytest.approx(
        usual.delivered.sum() / 0.9, 0.02
    )


def minutes(controller, draws, count, first="2024-03-04 08:00"):
    """(count, cars) kW offered and drawn. `draws(minute)` are the most that the cars take."""
    names, offered, drawn = [str(n) for n in range(len(draws(0)))], [], []
    for name in names:
        controller.plug_in(at(first), name)
    for minute in range(count):
        offered.append(list(controller.limits(at(first) + minute * MINUTE).values()))
        drawn.append(np.minimum(offered[-1], draws(minute)))
        for name, kwh in zip(names, np.sum(drawn, 0) / 60, strict=True):
            controller.meter(at(first) + (minute + 1) * MINUTE, name, kwh)
    return np.array(offered), np.array(drawn)


def controller_at(**site):
    controller = ev.Controller(sites.moved(sites.config(site=site)), "uncontrolled")
    controller.add_prices(sites.series(sites.data()[1]))
    return controller


def test_what_a_car_does_not_take_passes_on_until_it_wants_more():
    def draws(minute):
        return [1.5 if minute < 40 else 7, 7]

    offered, drawn = minutes(controller_at(limit_kw=8), draws, 60)
    assert drawn[0].sum() == pytest.approx(5.5) and offered.sum(1).max() <= 8
    assert drawn[10:40].sum(1).min() > 7.7 and (drawn[:40, 0] == 1.5).all()
    assert drawn[-1] == pytest.approx([4, 4])


def test_coarse_pilots_do_not_hold_back_a_car_that_was_slow():
    controller = controller_at(limit_kw=20, **PILOTS | {"min_amps": 8, "step_amps": 8})
    _, drawn = minutes(controller, lambda minute: [2.0 if minute < 20 else 7], 40)
    assert (drawn[:20] == 2).all() and drawn[-1] == pytest.approx(6.656)


def test_cars_take_fair_turns_at_the_smallest_current_and_do_not_flap():
    offered, _ = minutes(controller_at(limit_kw=3, **PILOTS), lambda _: [7] * 5, 300)
    amps = offered / 0.208
    assert amps == pytest.approx(amps.round()) and not ((amps > 0) & (amps < 5.99)).any()
    assert offered.sum(1).min() > 3 - 0.208 and offered.sum(1).max() <= 3
    assert offered.mean(0) == pytest.approx(offered.mean(), rel=0.12)
    for on in (offered > 0).T:
        assert np.diff(np.flatnonzero(np.diff(on))).min() >= 60 * HOLD


def test_pilots_keep_every_limit_whatever_is_asked():
    wiring, random = (
        sites.config(site=sites.wired(**PILOTS)).site.wiring(),
        np.random.default_rng(0),
    )
    turns, places = [Turn() for _ in range(4)], np.arange(4)
    for now in 1000 + random.exponential(0.05, 300).cumsum():
        claim, room = 7 * random.random((2, 4)) ** 2
        limit, kept = random.uniform(0, 14), random.uniform(0, 3)
        supply = Supply.of(wiring, {"S005": kept}, np.inf, limit)
        kw = hand_out(now, Asked(places, claim, room, None, limit), supply, turns)
        assert (abs(wiring.phasors @ [*kw, kept, 0]) <= wiring.limits + 1e-5).all()
        assert kw.sum() <= limit + 1e-5 and set((kw / 0.208).round(6)) <= {0, *range(6, 33)}


def test_without_circuits_a_live_site_shares_out_as_an_evaluation_does():
    wiring, random = Wiring.alike(Station(7.0)), np.random.default_rng(0)
    for total in (0.0, *random.uniform(0, 20, 40)):
        claim, room = 7 * random.random((2, 4)) * (random.random((2, 4)) < 0.8)
        asked = Asked(wiring.places("abcd"), claim, room, None, total)
        kw = hand_out(0.0, asked, Supply.of(wiring, {}, np.inf, 12.0), [])
        claim, room, most = (torch.tensor(np.array([x])) for x in (claim, room, [min(total, 12.0)]))
        assert kw == pytest.approx(share_out(claim, room, None, most)[0].numpy(), abs=1e-6)
