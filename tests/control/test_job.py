"""Training, saving, evaluating and reporting a site that runs on through time."""

import json
from copy import deepcopy
from dataclasses import replace
from types import SimpleNamespace

import pandas as pd
import pytest
import torch

import evlayers as ev
from evlayers.calibration.training import _retuned
from evlayers.cli import main
from evlayers.report.findings import findings_of
from tests.control import sites

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = (
    "uncontrolled tuned_cap moving_cap least_laxity pause timer cheap_hours declared grid learned "
    "oracle"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("control")
    site = ev.generate(days=35, vehicles=5, seed=2, first_day="2024-02-08")
    config = sites.config().with_files(*site.write(folder))
    ev.save_run(replace(sites.trained(), config=config), folder / "run")
    return folder


def weights(run):
    return run.control.policies["learned"].state_dict(), run.control.policies["grid"].settings


def test_the_summary_adds_up_by_month_and_by_part(folder, capsys):
    assert main(["evaluate", str(folder / "run"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert list(found["policies"]) == NAMES.split() and "plugs in" in found["known"][0]
    assert found == json.loads(json.dumps(ev.evaluate(sites.trained(), *sites.data()).summary()))
    for name, policy in found["policies"].items():
        parts = sum(policy[f"{part}_cost"] for part in ("energy", "demand", "unmet"))
        months = sum(month["policies"][name]["total_cost"] for month in found["months"])
        assert policy["total_cost"] == pytest.approx(parts) == months
        assert policy["demand_cost"] == pytest.approx(8 * policy["highest_kw"] * 311 / 743)
    shares = [
        found["policies"][name]["saving_share"] for name in ("uncontrolled", "learned", "oracle")
    ]
    assert shares[0] == 0 and 0.5 < shares[1] < 1 and shares[2] == 1


def test_a_planner_that_training_left_as_it_was_is_judged_against_the_others():
    run = sites.trained()
    policies = run.control.policies | {"learned": deepcopy(run.control.policies["grid"])}
    run = replace(run, control=replace(run.control, policies=policies))
    findings = findings_of(ev.evaluate(run, *sites.data()).summary(), None)
    assert findings.cost("learned") == findings.cost("grid") and findings.rival != "grid"
    assert findings.verdict().startswith("Training gained nothing on grid")


def test_the_fitted_forecaster_gets_its_own_delay_penalty_and_ball():
    def score(settings):
        return 1 + abs(settings["haste"] - 0.03) + abs(settings["gamma"] - 0.2)

    start = {"haste": 0.002, "gamma": 0.0, "reserve": 0.5}
    grid = SimpleNamespace(settings=start, terms=SimpleNamespace(allowance_as_load=False))
    trial = SimpleNamespace(timeline=sites.timeline(), score=score, promise=None)
    found = _retuned(dict, grid, trial)
    assert found == {"haste": 0.03, "gamma": 0.2, "reserve": 0.5}


def test_the_report_shows_the_months_and_what_was_known(folder):
    assert main(["report", str(folder / "run"), "--day", "2024-03-10", "--title", "<b>"]) == 0
    page = (folder / "run" / "report.html").read_text("utf-8")
    for words in ("month by month", "2024-03", "Assumed known", "left short", "&lt;b&gt;"):
        assert words in page


def test_day_ahead_plans_keep_to_the_latest_cap(folder):
    run = ev.load_run(folder / "run")
    with pytest.warns(UserWarning, match="trained for the controller"):
        days = list(ev.schedule(run, *sites.data()))
    assert (
        0.9 * run.caps["learned"] < max(day.load.max() for day in days) < run.caps["learned"] + 1e-6
    )


def test_training_reads_no_test_day_and_resumes_exactly():
    (sessions, prices), saved = sites.data(), []
    log, table, first = sessions.frame.copy(), prices.frame.copy(), sites.at(sites.TEST_FROM)
    log.loc[log["departure"] > first, "energy_kwh"] *= 3
    table.loc[table["start"] >= first, "actual"] += 1
    changed = replace(sessions, frame=log), replace(prices, frame=table)
    run = ev.train(sites.config(), *changed, checkpoint=lambda *state: saved.append(state))
    resumed = ev.train(sites.config(), *changed, resume=saved[0])
    assert run.curve == resumed.curve == sites.trained().curve
    torch.testing.assert_close(weights(run), weights(sites.trained()), rtol=0, atol=0)


def test_training_says_first_when_there_is_little_to_win():
    class Stop(Exception):
        pass

    def progress(stage, *_):
        if stage.startswith("tuning"):
            raise Stop

    flat = sites.config(tariff={"price": 0.1}, bill={"demand": []})
    with pytest.warns(UserWarning, match="little to win"), pytest.raises(Stop):
        ev.train(flat, sites.data()[0], progress=progress)


def test_new_files_alone_are_judged_with_the_runs_own_past():
    sessions, prices = sites.data()
    new = sessions.frame[sessions.frame["arrival"] >= sites.at(sites.TEST_FROM)]
    whole, alone = (
        ev.evaluate(sites.trained(), each, prices)
        for each in (sessions, replace(sessions, frame=new))
    )
    assert alone.policies["learned"].cost == pytest.approx(whole.policies["learned"].cost)


def test_walking_forward_cuts_at_months():
    with pytest.raises(ev.InputError, match="1 test months"):
        ev.walk_forward(sites.trained(), *sites.data(), folds=2)
    assert "months" in ev.walk_forward(sites.trained(), *sites.data(), folds=1).summary()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"control": None}, r"add a \[control\] table"),
        ({"rolling": {}}, r"\[rolling\].*separate days"),
        ({"model": {"price": {"set": "ball", "coverage": 0.9}}}, "model.price.coverage"),
        ({"model": {"presence": {"set": "fleet"}}}, "give shifts"),
        ({"model": {"presence": {"set": "scenario_recourse"}}}, "plans again"),
        ({"site": {"step_minutes": 45, "horizon_hours": 9}}, "site.step_minutes is 45"),
        ({"bill": {"demand": [{"price": 1}]}}, r"bill.demand\[0\].per is missing"),
        ({"control": {"prices_published": "noon"}}, "afterwards"),
    ],
)
def test_a_config_that_cannot_mean_what_it_says_is_refused(changes, words):
    with pytest.raises(ev.InputError, match=words):
        sites.config(**changes)


def test_days_without_prices_are_named():
    prices = sites.data()[1]
    hole = prices.frame["start"].dt.floor("D") == pd.Timestamp("2024-03-05", tz="UTC")
    with pytest.warns(UserWarning, match="such as 2024-03-04, lack some prices"):
        sites.timeline(prices=replace(prices, frame=prices.frame[~hole]))


def test_a_controller_needs_a_run_that_was_trained_for_it():
    with pytest.raises(ev.InputError, match=r"\[control\]"):
        ev.Controller(replace(sites.trained(), control=None))
    with pytest.raises(ev.InputError, match="least_laxity"):
        ev.Controller(sites.trained(), "oracle")
