"""A promise of service: sizing, correction, the controller, a new site, the sweep and the words."""

import copy
import datetime
import functools
import io
import itertools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import evlayers as ev
from evlayers.calibration import sizing
from evlayers.calibration.records import Records
from evlayers.cli import main
from evlayers.control import promise as promises
from evlayers.control.promise import Correction, Promise, Sized
from evlayers.forecast.drift import drift
from evlayers.forecast.scenarios import draw, finer_for_short_stays
from evlayers.report.findings import findings_of
from evlayers.report.page import write_report
from evlayers.runs.sweep import _scaled
from evlayers.simulation.closed_loop import follow
from evlayers.simulation.costs import ledger, left_unfilled, site_load
from evlayers.simulation.promised import Promised
from evlayers.simulation.samples import plug_ins
from evlayers.simulation.windows import cut
from evlayers.site.hindsight import Cars
from tests.control import sites

CPU, SHARE = torch.device("cpu"), 0.85
pytestmark = pytest.mark.filterwarnings("ignore")
TARIFF = {"price": 0.1, "periods": [{"start": "08:00", "end": "12:00", "price": 0.2}]}


def config(**changes):
    site = {"step_minutes": 60, "limit_kw": 40}
    return sites.config(site=site, tariff=TARIFF, service={"full_share": SHARE}).updated(changes)


@functools.cache
def sessions():
    """Generated, from 15 January to 1 April."""
    return ev.generate(days=78, vehicles=6, seed=3, first_day="2024-01-15").read()[0]


@functools.cache
def trained():
    return ev.train(config(split={"validation_share": 0.4}), sessions())


@functools.cache
def evaluated():
    return ev.evaluate(trained(), sessions())


def timeline(first=sites.TEST_FROM, before=None, settings=None):
    settings = settings or config()
    records = Records.of(settings, *ev.calibration.inputs.complete(settings, sessions(), None))
    return records.timeline(pd.Timestamp(first).date(), before, tell=False), records.log


def corrected(share_short_at, weeks, visits=200):
    """The share left short, and the sizes, where `share_short_at(size, week)` is the site."""
    correction = Correction(Promise(0.97, 0.0, 6.6, weekly_visits=visits), "any")
    random, short, sizes = np.random.default_rng(0), 0, []
    for week in range(weeks):
        sizes.append(correction.size)
        count = random.binomial(visits, share_short_at(correction.size, week))
        date = datetime.date(2024, 1, promises.CORRECTION_DAYS[(week + 1) % 4])
        correction.update(date, visits, count)
        short += count
    return short / (visits * weeks), np.array(sizes)


@pytest.mark.parametrize("needed", [0.0, 1.0, 2.5])
def test_the_correction_keeps_its_bound_when_a_site_changes(needed):
    def site(size, week):
        return min(0.0285 * np.exp(needed * (week >= 10) - size), 1)

    share, sizes = corrected(site, 200)
    assert share <= 0.0285 * (1 + 4 * 4.4 / 200)
    assert sizes[-100:].mean() == pytest.approx(needed, abs=0.15)


def test_a_site_that_nothing_serves_is_left_uncontrolled_and_comes_back():
    _, sizes = corrected(lambda size, week: 0.3 if week < 30 else 0.0285 * np.exp(-size), 80)
    assert sizes[10:30].min() >= promises.MOST_SIZE and sizes[-1] < 1


def test_the_cap_follows_a_debt_less_late_in_the_month_and_a_quarter_of_a_credit():
    def after(day, *unfilled):
        correction = Correction(Promise(0.97, 0.0, 6.6, weekly_visits=250), "any")
        for month, count in enumerate(unfilled, 1):
            correction.update(datetime.date(2024, month, day), 250, count)
        return correction.sized(sites.untrained(config(), "least_laxity", {}))

    first, second, last = (after(day, 20) for day in (1, 8, 22))
    assert first.size == last.size == first.cap_size > second.cap_size > last.cap_size > 0
    assert after(1, 0).cap_size == pytest.approx(after(1, 0).size / 4) and after(1, 0).size < 0
    assert after(8, 0).cap_size == 0 and after(1, 0, 0).cap_size == after(1, 0).size


def test_urgency_outbids_energy_but_not_the_peak():
    planner, (line, _) = trained().control.policies["learned"], timeline()
    situation = plug_ins(line, planner.foresight, np.arange(3), CPU)
    usual, urgent, calm = (planner.days(replace(situation, urgency=x)) for x in (1, 3, 1e-3))
    assert torch.allclose(urgent.shortfall_factor, 3 * usual.shortfall_factor)
    assert torch.allclose(urgent.demand_factor, 3 * usual.demand_factor)
    assert (urgent.price[:, -1] > usual.price[:, -1]).all()
    assert torch.allclose(
        calm.shortfall_factor * planner.values()["penalty"], usual.shortfall_factor
    )
    assert torch.equal(calm.demand_factor, usual.demand_factor)


def test_the_size_is_the_least_that_keeps_the_conformal_bound():
    line, _ = timeline("2024-02-01", datetime.date(2024, 3, 1))
    policy, promise = sites.untrained(config(), "least_laxity", {"cap": -0.3}), Promise(0.9, 0, 6.6)
    size = sizing.HeldOut(line, CPU).sizing(policy, promise).size

    def keeps(size):
        days = ledger(line, follow(Sized(policy, promise, size), line, cut(line, CPU)))
        counted = (days.short.sum() + 1) / (days.visits.sum() + 1) <= 0.095
        return counted and days.unmet.sum() <= 0.0475 * days.need.sum()

    assert promises.LEAST_SIZE < size < promises.MOST_SIZE
    assert keeps(size) and not keeps(size - 0.05)


def test_too_few_visits_cannot_vouch_for_a_promise():
    line, _ = timeline("2024-02-26", datetime.date(2024, 3, 1))
    policy, promise = sites.untrained(config(), "least_laxity", {}), Promise(0.97, 0, 6.6)
    promise.sizings["rule"] = sizing.HeldOut(line, CPU).sizing(policy, promise)
    assert promise.sizing("rule").size == promises.MOST_SIZE
    with pytest.warns(UserWarning, match="do not show that any control keeps the promise"):
        sizing.tell_if_unproven(promise, "rule", line)


def test_a_promise_that_the_wiring_cannot_keep_is_told_before_any_search():
    class Stop(Exception):
        pass

    def progress(stage, *_):
        if stage != "reading the past":
            raise Stop

    with pytest.warns(UserWarning, match="cannot be kept: even charging"), pytest.raises(Stop):
        ev.train(config(site={"limit_kw": 4}), sessions(), progress=progress)


def test_the_first_energy_comes_without_delay():
    line, _ = timeline()
    policy = sites.untrained(config(), "cheap_hours", {"cap": 100.0, "caution": 0.3})
    waits = {}
    for kwh in (0.0, 1.0):
        course = follow(Sized(policy, Promise(0.9, kwh, 6.6)), line, cut(line, CPU))
        waits[kwh] = (np.minimum(course.begun, line.cars.go) - line.cars.come).max()
    # A wait ends with the first 0.1 kWh, and the kWh is spread over a block of an hour.
    assert waits[0.0] > 1 and waits[1.0] <= 0.1


def test_every_policy_keeps_the_promise_and_control_pays():
    policies = evaluated().summary()["policies"]
    assert "classical" in policies
    for name in policies.keys() - {"oracle"}:
        assert policies[name]["served_share"] >= SHARE - 0.02, name
    assert policies["learned"]["total_bill"] < 0.9 * policies["uncontrolled"]["total_bill"]


def test_the_table_of_visits_adds_up_to_the_ledger():
    for name, visits in evaluated().visits.items():
        days = evaluated().ledgers[name]
        assert visits["lack_kwh"].sum() == pytest.approx(days.unmet.sum(), abs=1e-6)
        assert (len(visits), visits["short"].sum()) == (days.visits.sum(), days.short.sum())


def test_no_size_comes_from_its_own_future():
    log = sessions().frame
    later = log["arrival"] >= sites.at("2024-03-15")
    changed = replace(sessions(), frame=log.assign(energy_kwh=log["energy_kwh"] * (1 + 3 * later)))
    policies = {n: trained().control.policies[n] for n in ("uncontrolled", "least_laxity")}
    policies["learned"] = policies["least_laxity"]
    run = replace(trained(), control=replace(trained().control, policies=policies))
    ours = list(evaluated().sizes["least_laxity"].values())
    theirs = list(ev.evaluate(run, changed).sizes["least_laxity"].values())
    assert ours[:3] == pytest.approx(theirs[:3]) and theirs[3] > ours[3] + 0.1


def test_a_saved_controller_corrects_and_refits_as_the_evaluation_does(tmp_path):
    ev.save_run(trained(), tmp_path)
    run, (line, log) = ev.load_run(tmp_path), timeline()
    assert run.control.promise == trained().control.promise
    latest = [ev.Controller(run, "least_laxity")]

    def restart(controller, number):
        if number % 200 == 0:
            state = json.loads(json.dumps(controller.to_state()))
            latest[0] = ev.Controller.from_state(run, state)
        return latest[0]

    energy, _ = sites.drive(latest[0], line, log, None, restart)
    promised = Promised(line, run.control.promise, CPU)
    forecasters = promised.forecasters(run.control, log)
    course = promised.follow("least_laxity", run.control.policy("least_laxity"), forecasters)
    sizes = list(promised.sizes["least_laxity"].values())
    assert len(set(forecasters.values())) > 1 and np.ptp(sizes) > 0.05
    assert latest[0].to_state()["keeping"]["forecaster"] is not None
    # A live site guesses the needs of unfilled cars, so its course can differ by a car a week.
    seen, own, cars = latest[0].visits(), Correction(run.control.promise, "least_laxity"), line.cars
    left, unfilled = line.facility.clock.hours(seen["departure"]), ~seen["served"].to_numpy(bool)
    for begin, end in itertools.pairwise(promised.dates):
        week, simulated = ((begin <= go) & (go < end) for go in (left, cars.go))
        own.update(promised.dates[end], week.sum(), unfilled[week].sum())
        assert week.sum() == (simulated & ~line.booking).sum()
        assert (
            abs(unfilled[week].sum() - left_unfilled(cars, course.delivered)[simulated].sum()) <= 1
        )
    assert latest[0].status()["promise"]["size"] == pytest.approx(own.size, abs=1e-12)
    assert energy.sum() == pytest.approx(course.energy.sum(), rel=0.01)
    assert energy.max() == pytest.approx(site_load(line, course).max(), rel=0.02)


def test_a_site_without_history_serves_its_cars_and_grows_bolder():
    settings = config(sessions={"path": "not-there.csv"})
    line, log = timeline("2024-01-15", datetime.date(2024, 2, 17))
    controller = ev.Controller(ev.untrained(settings))
    _, got = sites.drive(controller, line, log, None)
    assert (line.cars.need - got > 0.5).mean() <= 1 - SHARE
    assert controller.status()["promise"]["size"] < 1.4 and not controller.fault
    assert controller.to_state()["keeping"]["forecaster"]["visits"] >= 50


def test_control_runs_on_a_config_and_resumes(tmp_path, monkeypatch, capsys):
    path = tmp_path / "site.toml"
    path.write_text(
        '[site]\ntimezone = "UTC"\ncharger_kw = 7\nlimit_kw = 10\n[control]\n'
        '[[bill.demand]]\nprice = 9\nper = "month"\n'
    )
    for session in "ab":
        event = {"event": "plug_in", "time": "2024-05-06T08:00:00Z", "session": session}
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(json.dumps(event).encode())))
        assert main(["control", str(path), "--policy", "least_laxity"]) == 0
    limits = json.loads(capsys.readouterr().out.splitlines()[-1])["limits"]
    assert limits.keys() == {"a", "b"} and sum(limits.values()) == pytest.approx(10, abs=1e-3)
    assert (tmp_path / "site.control.jsonl").exists()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"control": {"policy": "timer"}}, "needs a history"),
        ({"model": {"energy": {"set": "none"}}}, "fitted to a history"),
    ],
)
def test_a_site_without_history_refuses_what_needs_one(changes, words):
    with pytest.raises(ev.InputError, match=words):
        ev.untrained(config(**changes))


def test_drift_is_told_only_where_visits_have_changed():
    def cars(start, count, stay):
        random = np.random.default_rng(count)
        come = start + np.sort(random.uniform(0, 28 * 24, count))
        go, need = come + stay * random.uniform(0.5, 1.5, count), random.uniform(5, 15, count)
        return Cars(come, go, need, 0 * come + 7, 0 * come)

    past = cars(1000, 400, 8)
    said = [drift(past, 1700, cars(1700, *x), 28 * 24) for x in ((380, 8), (100, 8), (410, 4))]
    assert said[0] == "" and "25 visits a week" in said[1] and "stays of 4.0 hours" in said[2]


@pytest.mark.parametrize("factor", [0.5, 1.0, 2.5])
def test_a_fleet_is_scaled_by_drivers_and_from_the_past_alone(factor):
    log = sessions().frame
    found = _scaled(log, factor, 0)
    assert len(found) / len(log) == pytest.approx(factor, abs=0.1)
    assert found["driver"].nunique() == factor * log["driver"].nunique()
    assert (found["arrival"] >= found["id"].map(log.set_index("id")["arrival"])).all()


def test_the_sweep_answers_as_arithmetic_says(tmp_path):
    bill = {"fee_per_kwh": 0.02, "demand": [{"price": 16.0, "per": "month"}]}
    asked = {"limit_kw": [7, 40], "tariffs": {"<b>": {"bill": bill}}, "policy": "least_laxity"}
    table = ev.sweep(trained(), sessions(), **asked).set_index(["tariff", "limit_kw"])
    tight, usual, dear = (
        table.loc[k] for k in (("as trained", 7), ("as trained", 40), ("<b>", 40))
    )
    march = evaluated().summary()["months"][0]["policies"]["uncontrolled"]
    assert usual["uncontrolled_bill"] == pytest.approx(march["total_cost"] - march["unmet_cost"])
    assert dear["uncontrolled_bill"] == pytest.approx(
        usual["uncontrolled_bill"] + 8 * march["peak_kw"]
    )
    assert tight["uncontrolled_peak_kw"] == pytest.approx(7) and tight["peak_kw"] <= 7 + 1e-9
    assert tight["uncontrolled_served_share"] < usual["uncontrolled_served_share"]
    assert usual["bill"] < usual["uncontrolled_bill"]


def test_the_commands_write_a_sweep_and_a_table_of_visits(tmp_path, capsys):
    log, run = tmp_path / "log.csv", tmp_path / "run"
    ev.generate(days=78, vehicles=6, seed=3, first_day="2024-01-15").sessions.to_csv(
        log, index=False
    )
    policies = {
        n: trained().control.policies[n] for n in ("uncontrolled", "least_laxity", "learned")
    }
    ev.save_run(replace(trained(), control=replace(trained().control, policies=policies)), run)
    common = [str(run), "--sessions", str(log)]
    assert (
        main(["sweep", *common, "--full-share", "0.6", "0.97", "--out", str(tmp_path / "s.csv")])
        == 0
    )
    lax, strict = pd.read_csv(tmp_path / "s.csv").to_dict("records")
    assert lax["bill"] < strict["bill"] and lax["served_share"] < strict["served_share"]
    assert main(["sweep", *common, "--cars", "1", "2", "--policy", "least_laxity"]) == 0
    assert (run / "sweep.html").read_text().count("<svg") == 2
    assert main(["sweep", *common, "--cars", "2", "--month", "2024-07"]) == 2
    assert "give one from 2024-03 to 2024-03" in capsys.readouterr().err


def test_the_report_opens_with_the_bill_and_the_drivers(tmp_path):
    write_report(tmp_path / "r.html", trained(), evaluated(), sessions(), None, title="x")
    page = (tmp_path / "r.html").read_text()
    order = "The bill goes from", "Bill before", "The drivers", "Policies", "Bill against service"
    places = [page.index(words) for words in order]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("short", "high", "recommended"), [(1, 0.1, False), (-1, 0.1, True), (1, -0.1, True)]
)
def test_a_rival_that_serves_worse_needs_a_gain_beyond_chance(short, high, recommended):
    summary = copy.deepcopy(evaluated().summary())
    own = summary["policies"]["learned"]
    summary["policies"]["timer"] |= {"left_short": own["left_short"] + short, "unmet_share": 0.0}
    summary["promise"]["at_equal_service"]["timer"] = {"mean": -50.0, "low": -99.0, "high": high}
    assert ('policy = "timer"' in findings_of(summary, None).verdict()) == recommended


def test_finer_draws_keep_the_mean_stay_and_resolve_the_early_tail():
    prospects = torch.tensor([[[0.0, 2.0, 2.0, 0.2, 0.2]]], dtype=torch.float64)
    zero = torch.zeros(1, dtype=torch.float64)
    even, many = (draw(prospects, zero, zero, count) for count in (16, 32))
    finer = finer_for_short_stays(many)
    assert finer.stay.shape == even.stay.shape and finer.weights.sum() == pytest.approx(1)
    assert (finer.weights * finer.stay).sum() == pytest.approx(many.stay.mean())
    assert finer.stay[0, 0] < even.stay[0, 0] and finer.weights[0, 0] == 1 / 32


@pytest.mark.parametrize(("minutes", "served"), [(1, 1.0), (30, 0.0)])
def test_a_plug_that_is_only_tried_is_no_unfilled_car(minutes, served):
    controller, now = ev.Controller(ev.untrained(config())), sites.at("2024-03-04 09:00")
    controller.plug_in(now, "a")
    kw, now = controller.limits(now)["a"], now + pd.Timedelta(minutes=minutes)
    controller.meter(now, "a", kw * minutes / 60)
    controller.plug_out(now, "a")
    assert controller.status()["served"] == served
    car = Cars(*np.array([[0.0], [minutes / 60], [9.0], [6.6], [0]]))
    assert left_unfilled(car, np.zeros(1)) == (not served)
