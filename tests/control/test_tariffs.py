"""Real tariffs: bills worked out by hand, hindsight on them, and a controller's own peaks."""

import numpy as np
import pandas as pd
import pytest

import evlayers as ev
from evlayers.calibration.records import facility_of
from evlayers.control.facility import NOTHING, Intervals, Signals
from evlayers.site.battery import Stationary
from evlayers.site.demand import DemandCharge
from evlayers.site.hindsight import Cars, Steps, least_bill
from tests.control import sites
from tests.control.test_bill import bill_of, demand

TIERS = [{"up_to_kw": 5, "price": 147}, {"up_to_kw": 10, "price": 252}, {"price": 371}]
NORWAY = {"per": "month", "highest_days": 3, "tiers": TIERS}
JUNE = "2024-06-01", "2024-07-01"


def test_the_mean_of_the_highest_days_counts_each_day_once():
    spikes = {"2024-06-02 10:00": 12, "2024-06-02 11:00": 11, "2024-06-09": 6, "2024-06-20": 3}
    assert demand(bill_of({"price": 2, "per": "month", "highest_days": 3}), *JUNE, spikes) == (
        pytest.approx(2 * (12 + 6 + 3) / 3)
    )


@pytest.mark.parametrize(("kw", "money"), [(13, 147), (13.1, 252), (28, 252), (500, 371)])
def test_a_tier_holds_up_to_its_bound(kw, money):
    assert demand(bill_of(NORWAY), *JUNE, {"2024-06-02": kw}) == pytest.approx(money)


@pytest.mark.parametrize(
    ("days", "kw"), [([], 2), ([2, 2, 2], 2), ([6, 2, 2], 4.5), ([7, 6, 1], 2), ([6, 5, 5], 10)]
)
def test_a_day_above_a_tiers_bound_leaves_less_for_the_others(days, kw):
    charge = DemandCharge(0, highest_days=3, tiers=((2, 83), (5, 147), (10, 252), (np.inf, 371)))
    assert charge.paid_for(np.array(days, float)) == pytest.approx(kw)


def test_a_window_averages_its_steps():
    bill = bill_of({"price": 1, "per": "month", "window_minutes": 60})
    times = pd.date_range(*JUNE, freq="30min", tz=sites.ZONE, inclusive="left")
    load = np.ones(len(times))
    load[[101, 102]] = 9, 13  # the second half of one hour, and the first of the next
    assert bill.demand(bill.calendar(times, 0.5), load).sum() == pytest.approx(7)


def test_a_ratchet_lasts_for_its_periods():
    bill = bill_of({"price": 1, "per": "month", "ratchet": 0.8, "ratchet_periods": 2})
    spikes = {"2024-05-05": 100, "2024-06-05": 90, "2024-07-05": 10}
    assert demand(bill, "2024-05-01", "2024-10-01", spikes) == pytest.approx(100 + 90 + 80 + 72 + 8)


def test_periods_begin_on_the_billing_day():
    bill = bill_of({"price": 1, "per": "month"}, billing_day=15)
    spikes = {"2024-06-20": 10, "2024-07-14 23:00": 20, "2024-07-15": 30}
    assert demand(bill, "2024-06-15", "2024-08-15", spikes) == pytest.approx(50)


@pytest.mark.parametrize(("export", "earned"), [("market", 0.2), (0.03, 0.03), (None, 0.4)])
def test_fees_and_vat_are_added_to_the_market_price_of_import_alone(export, earned):
    fee = {"price": 0.1, "periods": [{"start": "06:00", "end": "22:00", "price": 0.3}]}
    terms = {"grid_fee": fee, "vat": 0.25, "export_price": export, "export_limit_kw": 4}
    site = facility_of(sites.config(bill=terms))
    start = site.clock.hour(sites.at("2024-06-03"))
    market = Intervals(np.array([start]), np.array([start + 24]), np.array([0.2]))
    known = site.conditions(start, start + 24, Signals(market, market, NOTHING, NOTHING))
    steps = known.index(start + np.array([5.5, 6.0]))
    # At night 1.25 × (0.2 + 0.02 + 0.1), with 4 of 6 kW sold; by day 1.25 × (0.2 + 0.02 + 0.3).
    paid = site.bill.energy_cost(known.price[steps], known.earned[steps], np.array([-6, 2]), 0.5)
    assert paid.tolist() == pytest.approx([-2 * earned, 0.65])
    assert site.bill.prices.tolist() == [10]
    now = np.array([start + 5.0])
    ahead = known.ahead(now, now + 19, site.horizon)
    assert ahead.price[0, :2].tolist() == pytest.approx([0.4, 0.65])
    assert ahead.export_price[0, 0] == pytest.approx(earned)


@pytest.mark.parametrize(
    "charge",
    [
        NORWAY,
        {"per": "month", "price": 20, "highest_days": 3},
        {"per": "month", "price": 20, "window_minutes": 120},
        {"per": "month", "price": 20, "ratchet": 0.9},
    ],
)
def test_no_change_to_hindsight_lowers_the_true_bill(charge):
    site = facility_of(sites.config(site={"step_minutes": 60}, bill={"demand": [charge]}))
    times = pd.date_range("2024-06-26", "2024-07-06", freq="h", tz=sites.ZONE, inclusive="left")
    random, bill = np.random.default_rng(0), site.bill
    price, load = random.uniform(0.1, 0.5, len(times)), random.gamma(3, 1.3, len(times))
    load[times.month == 7] *= 0.6
    calendar = bill.calendar(times, 1.0)
    peak = calendar.period - calendar.period[0]

    def best(calendar, bill, factor=1.0):
        weights = factor * np.bincount(peak[:, 0], calendar.share[:, 0]) * bill.prices
        steps = Steps(0.0, 1.0, price, load, peak, weights, price, bill, calendar)
        cars, battery = Cars(*np.zeros((5, 0))), Stationary(8, 4)
        taken, given = least_bill(cars, steps, np.inf, 1.0, site.wiring, battery).flows
        return load + taken - given

    def true(kw):
        return price @ kw + bill.demand(calendar, kw).sum()

    found = best(calendar, bill)
    plain = bill_of({"per": "month", "price": 20})
    others = [best(plain.calendar(times, 1.0), plain, factor) for factor in (0.01, 0.3, 1, 3)]
    others += [best(calendar, bill, factor) for factor in (0.3, 3)]
    assert true(found) <= min(map(true, others)) + 1e-6
    assert true(found) < true(load) - 10


def test_a_controller_bills_its_days_and_uses_all_of_a_tier():
    run = sites.moved(sites.config(bill={"demand": [NORWAY | {"window_minutes": 60}]}))
    controller = ev.Controller(run, "uncontrolled")
    for hour, time in enumerate(
        pd.date_range(sites.at("2024-04-02"), periods=5 * 48, freq="30min")
    ):
        controller.building(time, {10: 17.0, 12: 15.0, 60: 11.0, 110: 5.0}.get(hour, 1.0))
        if hour == 100:
            controller = ev.Controller.from_state(run, controller.to_state())
    assert controller.peaks == pytest.approx([(9 + 6 + 3) / 3])
    assert controller._peaks.paid_for.tolist() == [10]
    controller.correct_peak(time, 4.0)
    assert controller.peaks == (4.0,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bill": {"demand": [{"per": "month"}]}}, "either price"),
        ({"bill": {"demand": [NORWAY | {"tiers": TIERS[::-1]}]}}, "in order"),
        ({"bill": {"demand": [NORWAY | {"per": "day"}]}}, "highest_days"),
        ({"bill": {"demand": [NORWAY | {"window_minutes": 15}]}}, "window_minutes"),
        ({"bill": {"vat": 25}}, "bill.vat"),
        ({"battery": {"kwh": 10, "kw": 5, "efficiency": 95}}, "battery.efficiency"),
        ({"battery": {"kwh": 10, "kw": 5, "min_kwh": 10}}, "min_kwh"),
        ({"model": {"net_load": {"set": "ellipsoid"}}}, r"\[battery\] or \[solar\]"),
    ],
)
def test_terms_that_cannot_be_are_refused(changes, message):
    with pytest.raises(ev.InputError, match=message):
        sites.config(**changes)
