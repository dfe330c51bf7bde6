"""The controller: the evaluation's decision, event by event."""

import datetime
import json
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch

import evlayers as ev
from evlayers.control import keeping
from evlayers.control.mpc import MPC
from evlayers.simulation.closed_loop import Course, follow
from evlayers.simulation.costs import ledger
from evlayers.simulation.windows import cut
from tests.control import sites
from tests.control.sites import at

CAR = {"driver": "d001", "declared_departure": at("2024-03-04 12:00"), "declared_energy_kwh": 20}


def started(policy=None, **options):
    controller = ev.Controller(sites.trained(), policy, **options)
    controller.add_prices(sites.series(sites.data()[1])[: at("2024-03-04 23:00")])
    controller.plug_in(at("2024-03-04 08:03"), "a", station="S1", **CAR)
    return controller


def driven(policy, before, hook=None):
    line, (sessions, prices) = sites.timeline(before=before), sites.data()
    controller = ev.Controller(sites.trained(), policy)
    return line, sites.drive(controller, line, sessions.frame, prices, hook), controller


@pytest.mark.parametrize("name", ["uncontrolled", "least_laxity", "learned"])
def test_driving_it_costs_what_the_evaluation_says(name):
    line, (energy, got), controller = driven(name, datetime.date(2024, 3, 12))
    rehearsed = follow(sites.trained().control.policies[name], line, cut(line, torch.device("cpu")))
    costs = [ledger(line, each).cost.sum() for each in (Course(energy, got, 0 * energy), rehearsed)]
    assert costs[0] == pytest.approx(costs[1], rel=0.02)
    assert controller.peaks[0] == pytest.approx(2 * energy.max(), rel=1e-3)


def test_a_resumed_controller_goes_on_exactly(tmp_path):
    def swap(controller, number):
        if number % 17:
            return controller
        controller.save(tmp_path / "state.json")
        return ev.Controller.resume(sites.trained(), tmp_path / "state.json")

    straight, resumed = (
        driven("learned", datetime.date(2024, 3, 5), hook)[1] for hook in (None, swap)
    )
    assert straight[0].sum() > 50
    assert np.array_equal(straight[0], resumed[0])


def test_a_damaged_or_foreign_state_is_refused(tmp_path):
    state, path = started().to_state(), tmp_path / "state.json"
    for text, words in (
        ("{", "cannot resume"),
        (json.dumps(state | {"state_version": 3}), "newer"),
        (json.dumps(state | {"site": ["UTC"]}), "another time zone"),
        (json.dumps(state | {"memory": {}}), "damaged"),
    ):
        path.write_text(text)
        with pytest.raises(ev.InputError, match=words):
            ev.Controller.resume(sites.trained(), path)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (lambda c, t: c.plug_in(t, "a", driver="other"), "plugged in already"),
        (lambda c, t: c.book(t, "a", t), "plugged in already"),
        (lambda c, t: c.meter(t, "a", 0.5), "has read 1 kWh already"),
        (lambda c, t: c.meter(t, "b", 1), "'b' is not plugged in"),
        (lambda c, t: c.full(t, "b"), "'b' is not plugged in"),
        (lambda c, t: c.plug_out(t, "gone"), "'gone' has ended"),
        (lambda c, t: c.plug_in(at("2024-03-04 08:10"), "gone"), "has ended since"),
    ],
)
def test_a_repeated_or_unknown_event_is_answered_and_changes_nothing(event, words):
    controller, now = started(), at("2024-03-04 08:30")
    controller.plug_in(at("2024-03-04 08:10"), "gone")
    controller.plug_out(now, "gone")
    assert controller.meter(now, "a", 1) == (True, "")
    before = controller.to_state()
    with pytest.warns(UserWarning, match=words):
        answer = event(controller, now)
    assert not answer.taken and words in answer.note and controller.to_state() == before


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (lambda c, t: c.limits(t.tz_localize(None)), "time is .* with a time zone"),
        (lambda c, t: c.limits(t + pd.Timedelta(days=365)), "over 60 days"),
        (lambda c, t: c.meter(t, "a", float("nan")), "kwh is nan"),
        (lambda c, t: c.meter(t, "a", 6500), "not Wh"),
        (lambda c, t: c.plug_in(t, 7), "session is 7"),
        (lambda c, t: c.plug_in(t, "b", declared_energy_kwh=-1), "declared_energy_kwh"),
        (lambda c, t: c.plug_in(t, "b", declared_departure="17:00"), "declared_departure"),
        (lambda c, t: c.add_prices(pd.Series([0.1])), "zone-aware"),
        (lambda c, t: c.add_prices(pd.Series([np.nan], [t])), "not a finite number"),
    ],
)
def test_a_value_that_cannot_be_right_is_refused_and_changes_nothing(event, words):
    controller = started()
    before = controller.to_state()
    with pytest.raises(ev.InputError, match=words):
        event(controller, at("2024-03-04 09:00"))
    assert controller.to_state() == before


def test_a_late_event_counts_as_of_now():
    controller = started()
    assert controller.limits(at("2024-03-04 09:00"))["a"] > 0
    with pytest.warns(UserWarning, match="counts as of then"):
        assert controller.plug_out(at("2024-03-04 08:50"), "a").taken
    assert controller.limits(at("2024-03-04 09:00")) == {}


@pytest.mark.parametrize("how", ["raises", "stalls"])
def test_a_safe_rule_takes_over_from_a_failed_plan_and_says_so(how, monkeypatch):
    controller = started(peak_so_far=9.0)
    controller.plug_in(at("2024-03-04 08:03"), "b")
    with monkeypatch.context() as patch:
        if how == "raises":
            patch.setattr(MPC, "forward", lambda *_: 1 / 0)
        else:
            patch.setattr(controller.layer, "tolerance", 1e-300)
        with pytest.warns(UserWarning, match="a safe rule"):
            limits = controller.limits(at("2024-03-04 08:03"))
    assert limits["a"] == limits["b"] >= 4.5 and controller.fault
    controller.limits(at("2024-03-04 09:00"))
    assert not controller.fault


def test_the_peak_that_is_paid_for_is_used_and_ends_with_its_month():
    controller = started("moving_cap", peak_so_far=19.0)
    for name in "bcd":
        controller.plug_in(at("2024-03-04 08:03"), name)
    assert sum(controller.limits(at("2024-03-04 08:03")).values()) == pytest.approx(19, abs=1e-4)
    for name in "abcd":
        controller.plug_out(at("2024-03-04 09:00"), name)
    controller.limits(at("2024-03-31 23:59"))
    assert controller.peaks == pytest.approx((19,))
    controller.limits(at("2024-04-01 00:00"))
    assert controller.peaks == (0,)


def test_it_leaves_room_for_the_building_and_counts_it_in_the_peak():
    controller = started("uncontrolled")
    controller.building(at("2024-03-04 08:03"), 21.0)
    assert controller.limits(at("2024-03-04 08:03")) == {"a": 4.0}
    controller.meter(at("2024-03-04 09:03"), "a", 4.0)
    assert controller.peaks == pytest.approx((25,))


def test_it_learns_a_new_driver():
    """Prices fall in the afternoon, which is worth waiting for only if the driver stays."""

    def first_limit(stay_hours):
        controller = ev.Controller(sites.trained(), "grid", peak_so_far=25)
        hours = pd.date_range(at("2024-03-11"), periods=24 * 12, freq="h")
        controller.add_prices(pd.Series(np.where(hours.hour < 12, 0.15, 0.01), hours))
        for day in pd.date_range(at("2024-03-11 08:00"), periods=10):
            controller.plug_in(day, "visit", driver="new")
            kw, end = controller.limits(day)["visit"], day + pd.Timedelta(hours=stay_hours)
            controller.meter(end, "visit", 12)
            controller.full(end, "visit")
            controller.plug_out(end, "visit")
        return kw

    assert first_limit(2) > 5 and first_limit(9) < 0.5


def test_a_booking_is_redeemed_with_its_declarations_or_lapses():
    controller, now = started(), at("2024-03-04 08:03")
    for name in ("b", "never"):
        controller.book(now, name, at("2024-03-04 09:00"), **CAR)
    assert set(controller.limits(now)) == {"a"}
    controller.plug_in(at("2024-03-04 09:30"), "b")
    controller.limits(at("2024-03-04 13:30"))
    sessions = controller.to_state()["sessions"]
    assert set(sessions) == {"a", "b"}
    assert sessions["b"]["arrival"][::3] == ["d001", 2.5] and sessions["b"]["arrival"][4] == 20


def test_it_recalls_nothing_of_the_runs_records_that_lies_ahead():
    controller = ev.Controller(sites.trained())
    controller.plug_in(at("2024-02-20 08:00"), "a")
    state, clock = controller.to_state(), sites.trained().control.facility.clock
    assert max(visit[2] for visit in state["memory"]["visits"]) <= state["now"]
    published, realised, *_ = state["feed"]["signals"]
    assert clock.time(max(published[1])) == at("2024-02-21")
    assert max(realised[1]) == state["now"]


def test_missing_prices_are_guessed_with_a_warning():
    controller = ev.Controller(sites.trained())
    controller.plug_in(at("2024-09-02 08:00"), "a")
    with pytest.warns(UserWarning, match="add_prices"):
        assert controller.limits(at("2024-09-02 08:00"))["a"] > 0


@pytest.mark.filterwarnings("ignore")
def test_the_status_weighs_recent_visits_against_a_past_that_is_read_once(monkeypatch):
    controller, read = started("uncontrolled"), Mock(wraps=keeping.visits_in)
    monkeypatch.setattr(keeping, "visits_in", read)
    monkeypatch.setattr(keeping, "drift", lambda past, until, recent, hours: (past, recent))
    controller.plug_out(at("2024-03-04 09:00"), "a")
    assert len(controller.status()["drift"][1].go) == 1
    controller.plug_in(at("2024-04-03 08:00"), "b", need_kwh=5)
    controller.plug_out(at("2024-04-03 10:00"), "b")
    past, recent = controller.status()["drift"]
    assert read.call_count == 1 and len(past.go) == len(sites.trained().control.visits)
    assert recent.go - recent.come == pytest.approx([2]) and recent.need == pytest.approx([5])


def test_a_car_has_the_same_expectations_in_the_status_beside_others():
    controller, now = started(), at("2024-03-04 08:03")
    alone = controller.status()["cars"]["a"]
    controller.plug_in(now, "b", need_kwh=3)
    cars = controller.status()["cars"]
    assert cars["a"] == alone and cars["b"]["expected_kwh"] == pytest.approx(3, rel=0.05)
