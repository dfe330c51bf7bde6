"""Policies on a timeline: exact in batches, blind to the future, and differentiable."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from evlayers.calibration.criterion import Criterion, Tally
from evlayers.calibration.trial import Trial
from evlayers.control.mpc import OWN_SETTINGS, SETTINGS
from evlayers.control.rules import RULES, Rule
from evlayers.forecast.arrivals import SHAPE
from evlayers.forecast.prices import BASIS_SIZE, PriceFit
from evlayers.forecast.scenarios import draw
from evlayers.forecast.signal import Signal
from evlayers.forecast.visits import Forecaster, log_likelihood
from evlayers.sets import kl
from evlayers.simulation import closed_loop
from evlayers.simulation.costs import hindsight, ledger, site_load, window_costs
from evlayers.simulation.windows import _highest_before, cut
from tests.control import sites

CPU = torch.device("cpu")
WEEK = {"first": "2024-02-26", "before": datetime.date(2024, 3, 6)}


def policy(name, settings=None, **changes):
    prices, newcomers = PriceFit(0.01, 0.01, (0.1,) * BASIS_SIZE), torch.full(SHAPE, 0.5).double()
    return sites.untrained(settings or sites.config(), name, changes, prices, newcomers)


def _at(line, chosen):
    if hasattr(chosen, "terms"):
        chosen.terms = replace(chosen.terms, bill=line.facility.bill)
        chosen.layer.demand_charge = line.facility.bill.prices.sum()
    return chosen


def course(name, line, **changes):
    return closed_loop.follow(_at(line, policy(name, **changes)), line, cut(line, CPU))


def test_a_cap_gives_what_a_loop_over_the_minutes_gives(monkeypatch):
    # The floor would raise so low a cap.
    monkeypatch.setattr("evlayers.control.decision.owed", lambda _, kwh, power: 0 * power)
    line = sites.timeline(
        sites.config(site={"step_minutes": 5}, control={"every_minutes": 5}), **WEEK
    )
    cars, got = line.cars, np.zeros(len(line.rows))
    for now in np.arange(*line.midnights[[0, -1]], 1 / 60):
        there = (np.minimum(cars.go, now + 1 / 60) - np.maximum(cars.come, now)).clip(0)
        room = np.minimum(6.6 * there, cars.need - got)
        got += room * min(1, 4 / 60 / max(room.sum(), 1e-12))
    found = course("tuned_cap", line, kw=4.0)
    assert got.sum() < 0.9 * cars.need.sum()
    assert found.delivered.sum() == pytest.approx(got.sum(), rel=2e-3)
    assert site_load(line, found).max() == pytest.approx(4)


@pytest.mark.parametrize("name", ["cheap_hours", "grid"])
def test_windows_side_by_side_give_what_one_after_the_other_gives(name):
    sessions, prices = sites.data("depot")
    longer = sessions.frame.assign(departure=sessions.frame["departure"] + pd.Timedelta(hours=20))
    line = sites.timeline(sessions=replace(sessions, frame=longer), prices=prices, **WEEK)
    chosen, windows = policy(name, cap=-0.5), cut(line, CPU)
    together = closed_loop.follow(chosen, line, windows)

    delivered, energy = torch.zeros(len(line.rows) + 1, dtype=torch.float64), []
    months = line.conditions.calendar.period[line.steps, 0]
    for row in torch.arange(len(windows))[:, None]:
        window = windows[row]
        paid = 2 * np.array(energy)[months[: len(energy)] == months[len(energy)]].max(initial=0)
        start = closed_loop.Start(delivered[window.entries], torch.tensor([[paid]]))
        with torch.no_grad():
            found = closed_loop.simulate(chosen, line, window, start)
        delivered[window.entries] = found.delivered
        energy += found.energy[window.inside].tolist()
    assert (together.start.delivered[1:] < windows.need[1:] - 1).any()
    assert together.energy == pytest.approx(energy, abs=0.01)
    assert together.delivered.sum() == pytest.approx(together.energy.sum())


@pytest.mark.parametrize("published", ["13:00", "afterwards"])
@pytest.mark.parametrize("name", ["least_laxity", "cheap_hours", "declared", "grid"])
def test_the_future_changes_nothing_before_it(name, published):
    (sessions, prices), moment = sites.data(), sites.at("2024-03-04 10:30")
    settings = sites.config(control={"prices_published": published})
    log, table = sessions.frame.copy(), prices.frame.copy()
    under_way = log["departure"] > moment
    log.loc[under_way, "departure"] += pd.Timedelta(hours=3)
    log = log[(log["arrival"] < moment) | (log.index % 2 == 0)]
    table.loc[table["end"] > moment, "actual"] *= -3
    table.loc[table["start"] >= sites.at("2024-03-05"), "forecast"] *= -3
    lines = [
        sites.timeline(settings, *given, **WEEK)
        for given in (
            (sessions, prices),
            (replace(sessions, frame=log), replace(prices, frame=table)),
        )
    ]
    first, second = (course(name, line).energy for line in lines)
    step = lines[0].conditions.index(lines[0].facility.clock.hour(moment)) - lines[0].steps.start
    assert first[step - 4 : step].sum() > 0
    assert first[:step] == pytest.approx(second[:step], abs=5e-3)
    assert np.abs(first[step:] - second[step:]).max() > 0.5


def test_a_need_is_not_seen_before_the_car_is_full():
    line = sites.timeline(**WEEK)
    more = replace(line, cars=line.cars._replace(need=line.cars.need + 5))
    first, second = (course("grid", each).energy for each in (line, more))
    begins = np.flatnonzero(first > 0)[0]
    assert first[: begins + 2] == pytest.approx(second[: begins + 2], abs=1e-6)
    assert second.sum() > first.sum() + 5


@pytest.mark.parametrize("name", [*RULES, "declared", "grid"])
def test_no_policy_beats_hindsight_or_breaks_a_limit(name):
    site = {"limit_kw": 9, "base_load_kw": [1.0] * 20 + [4.0] * 28}
    line = sites.timeline(sites.config(site=site), **WEEK)
    found = course(name, line, **{"kw": 8.0} if name == "tuned_cap" else {})
    assert site_load(line, found).max() <= 9 + 1e-9
    assert (found.delivered <= line.cars.need + 1e-9).all() and not found.failures.any()
    assert ledger(line, found).cost.sum() > ledger(line, hindsight(line)).cost.sum()


def test_the_timer_and_the_price_rule_wait_while_there_is_slack():
    tariff = {"price": 0.25, "periods": [{"start": "00:00", "end": "06:00", "price": 0.05}]}
    settings = sites.config(
        tariff=tariff, bill={"demand": []}, site={"limit_kw": 99, "charger_kw": 22}
    )
    line = sites.timeline(settings, *sites.data("depot"), **WEEK)
    night = line.conditions.local[line.steps] % 24 < 6
    for name, changes in {
        "timer": {"from": 0, "hours": 6},
        "cheap_hours": {},
        "uncontrolled": {},
    }.items():
        energy = course(name, line, **changes).energy
        share = energy[night].sum() / energy.sum()
        assert share < 0.1 if name == "uncontrolled" else share > 0.8


def test_bookings_are_known_beforehand_and_draw_nothing():
    lines = [
        sites.timeline(sites.config(control={"booking_hours": hours}), *sites.data("depot"), **WEEK)
        for hours in (0, 6)
    ]
    assert [line.booking.mean() for line in lines] == [0, 0.5]
    without, booked = (course("grid", line, overbooking=0.01) for line in lines)
    assert not booked.delivered[lines[1].booking].any()
    assert np.abs(without.energy - booked.energy).max() > 0.1


@pytest.mark.parametrize("name", SETTINGS)
def test_each_setting_learns_through_the_plans_as_finite_differences_say(name, monkeypatch):
    """Without the two parts whose gradients are no derivatives: who is drawn, and how hard."""

    def drawn(*arguments):
        found = draw(*arguments)
        return found._replace(weights=found.weights.detach())

    monkeypatch.setattr("evlayers.control.mpc.draw", drawn)
    gamma = 0.1 if name == "gamma" else 0.0
    unblurred = {"smoothing": 3e-3, "training_smoothing": 3e-3}
    settings = sites.config(control=unblurred, model={"tolerance": 1e-10})
    line = sites.timeline(settings, first="2024-03-04", before=datetime.date(2024, 3, 5))
    planner = policy("grid", settings, cap=0.2, overbooking=0.1, gamma=gamma, rho=1.0, caution=1.2)
    windows = cut(line, CPU, 1.0)
    start = closed_loop.Start(0 * windows.need, 0 * windows.share[:, 0])
    layer, step = planner.layer, 1e-5
    of_sets = {
        "need": (layer.energy, "high"),
        "gamma": (layer.presence, name),
        "rho": (layer.price, name),
    }
    raw, index = planner.raw, OWN_SETTINGS.index(name) if name in OWN_SETTINGS else ()
    if name in of_sets:
        raw = of_sets[name][0].quantities[of_sets[name][1]].raw

    def cost(shift):
        with torch.no_grad():
            raw[index] = shift
        return window_costs(
            line, windows, closed_loop.simulate(planner, line, windows, start)
        ).sum()

    cost(0).backward()
    with torch.no_grad():
        expected = float(cost(step) - cost(-step)) / (2 * step)
    assert abs(expected) > 1e-5
    assert float(raw.grad[index]) == pytest.approx(expected, rel=1e-2)
    for part in (
        planner.foresight.network[-1].weight,
        planner.live[-1].weight,
        layer.price.quantities["shape"].raw,
        layer.presence.quantities["weights"].raw,
        planner.prices.echo_raw,
        planner.prices.doubt_raw,
    ):
        assert part.grad.abs().max() > 0


def test_training_follows_the_real_plans_with_the_gradients_of_blurred_ones():
    line = sites.timeline(first="2024-03-04", before=datetime.date(2024, 3, 5))
    windows, found = cut(line, CPU, 1.0), []
    start = closed_loop.Start(0 * windows.need, 0 * windows.share[:, 0])
    for smoothing in (3e-4, 1e-2):
        planner = policy("grid", sites.config(control={"training_smoothing": smoothing}))
        cost = window_costs(
            line, windows, closed_loop.simulate(planner, line, windows, start)
        ).sum()
        found.append((cost.item(), *torch.autograd.grad(cost, planner.raw)))
    assert found[0][0] == pytest.approx(found[1][0], rel=1e-9)
    assert (found[0][1] - found[1][1]).norm() > 0.01 * found[0][1].norm()


def test_only_a_gain_beyond_chance_is_preferred():
    trial = Trial(sites.timeline(**WEEK), Criterion(sites.config().training, 0.3), CPU)
    days = torch.ones(16, dtype=torch.float64)
    trial.tally = lambda cost: Tally(cost, 0 * days, days, days)
    luck = torch.tensor([1.0, -1.0]).repeat(8)  # a standard error of 0.258
    assert trial.prefers(9 * days + luck - 0.53, 9 * days)
    assert not trial.prefers(9 * days + luck - 0.5, 9 * days)


def test_draws_follow_the_density_given_what_has_happened():
    prospects = torch.tensor([[1.0, 2.0, 0.2, 0.3, 0.7], [2.4, 2.8, 0.1, 0.2, 0.3]]).double()
    prospects[:, 4] = prospects[:, 4].log()
    axis = torch.linspace(0, 6, 601, dtype=torch.float64)
    visits = torch.cartesian_prod(axis, axis).expm1()
    density = log_likelihood(prospects, visits).exp() * (visits > torch.tensor([2.0, 7.0])).all(-1)
    found = draw(prospects, *torch.tensor([2.0, 7.0]).double(), 4000)
    for left, so_far, all_values in zip(found[:2], (2, 7), visits.T, strict=True):
        mean = (density * all_values.log1p()).sum() / density.sum()
        assert float((left + so_far).log1p().mean()) == pytest.approx(float(mean), abs=0.01)


def test_tilted_weights_are_the_worst_in_the_ball():
    outcomes = torch.randn(50, 16, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    weights, gamma = torch.full_like(outcomes, 1 / 16), torch.tensor(0.3, dtype=torch.float64)
    exact = kl.worst_expectation(outcomes, weights, gamma)[1]
    assert torch.allclose(kl.tilted(weights, outcomes, gamma), exact, atol=1e-3)


def test_an_unknown_step_is_expected_to_be_like_the_last_known_ones():
    signal = Signal(np.array([1, 2, 3, 6, np.nan, 99, 99]), lag=2, count=2)
    assert signal.expected(np.arange(2, 8)[None], np.array([[5]]))[0].tolist() == [3, 6, 3, 4, 3, 4]


def test_a_rule_without_settings_is_uncontrolled_charging():
    line = sites.timeline(sites.config(site={"limit_kw": 999}), **WEEK)
    found = closed_loop.follow(Rule(Forecaster(0), {}), line, cut(line, CPU))
    most = 6.6 * (line.cars.go - line.cars.come)
    assert found.delivered == pytest.approx(np.minimum(line.cars.need, most))


def test_a_charge_in_another_season_changes_no_plan():
    usual = sites.SETTINGS["bill"]["demand"]
    july = {"price": 500.0, "per": "month", "months": [7]}
    found = []
    for demand in ([usual[0] | {"price": 0.3}], [usual[0] | {"price": 0.3}, july]):
        settings = sites.config(bill={"demand": demand})
        line = sites.timeline(settings, **WEEK)
        planner = policy("grid", settings, cap=-1.0)
        found.append(closed_loop.follow(planner, line, cut(line, CPU)).energy)
    assert found[0] == pytest.approx(found[1], abs=1e-3)


def test_a_timeline_keeps_forecasts_only_while_the_forecaster_stays_the_same():
    line, forecaster, calls = sites.timeline(), Forecaster(4), []
    forecaster.register_forward_hook(lambda *_: calls.append(1))
    entries = torch.tensor([[3, 0], [len(line.rows) - 1, 2]])
    for shift, asked in ((0.0, True), (0.0, False), (0.1, True)):
        forecaster.network[-1].weight.data += shift
        calls.clear()
        with torch.no_grad():
            table, rows = line.prospects(forecaster, entries)
        assert bool(calls) == asked
        wanted = forecaster(torch.as_tensor(line.analogues)[entries])
        torch.testing.assert_close(table[rows], wanted, rtol=1e-5, atol=1e-5)
    assert line.prospects(forecaster, entries)[0].requires_grad


def test_a_window_knows_the_buildings_earlier_peak_in_each_period():
    kw, period = np.array([[3.0, 1, 5, -2, 2, 0], [0, 0, 0, 1, 1, 1]])[:, None, :, None]
    assert _highest_before(kw, period).ravel().tolist() == [0, 3, 3, 0, 0, 2]
