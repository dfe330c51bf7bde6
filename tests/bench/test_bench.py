import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import evlayers as ev
from evlayers.bench import TASKS, methods, running, tasks
from evlayers.bench.results import share_interval
from evlayers.calibration import trial as search

SMALL = {
    "site": {"step_minutes": 60},
    "control": {"horizon_hours": 6, "scenarios": 2},
    "training": {"epochs": 1},
}


@pytest.fixture
def small(cached, monkeypatch):
    """A task on generated data, with searches of one step."""
    monkeypatch.setitem(TASKS, "small", replace(TASKS["jpl-v1"], changes=SMALL))
    for ladders in (search.RULE_GRIDS, search.PLAN_GRIDS, methods.linear.GRIDS):
        for name, rungs in ladders.items():
            monkeypatch.setitem(ladders, name, rungs[:1])
    monkeypatch.setattr(methods.direct, "GRIDS", {"blur": (0.25, 0.5)})
    for name in ("_RATES", "_NOISES", "_COVERAGES"):
        monkeypatch.setattr(methods, name, getattr(methods, name)[1:2])


def test_every_method_runs_and_kept_work_is_not_repeated(small, evlayers, monkeypatch):
    result = evlayers("bench", "small", "--seeds", 1, "--keep", "work", "--json")
    document = json.loads(result.out)
    found = document["tasks"]["small"]
    assert list(found["methods"]) == list(running.USUAL) and "CC BY" in document["credits"][0]
    assert (found["first_day"], found["days"]) == ("2019-09-01", 6)
    worst, best = found["uncontrolled_cost"], found["hindsight_cost"]
    for figures in found["methods"].values():
        (cost,) = figures["total_cost"]
        assert best < cost < worst
        assert figures["share"]["estimate"] == pytest.approx((worst - cost) / (worst - best))

    evaluated = ev.evaluate(ev.load_run("work/small/seed-0"), *TASKS["small"].load()[1:]).policies
    for name, cost in (("uncontrolled", worst), ("oracle", best)):
        assert evaluated[name].cost.sum() == pytest.approx(cost)
    assert [evaluated["learned"].cost.sum()] == pytest.approx(
        found["methods"]["learned"]["total_cost"], rel=1e-4
    )

    # A second seed searches nothing, and the first trains nothing.
    for module in ("bench.arena", "calibration.training"):
        monkeypatch.setattr(f"evlayers.{module}.tune", None)
    mine = {"mine": methods.two_stage_linear}
    more = ev.bench.run("small", ["linear"], entries=mine, seeds=2, keep="work")
    assert more.costs("linear").sum(1)[0] == found["methods"]["linear"]["total_cost"][0]
    assert more.share("mine", "linear") == (0, 0, 0) and np.ptp(more.costs("mine"), 0).any()
    monkeypatch.setattr(running, "train", None)
    table = evlayers("bench", "small", "--seeds", 2, "--keep", "work", "--methods", "linear")
    assert f"{100 * more.share('linear').estimate:.1f} (" in table.out


def test_seeds_in_other_processes_give_and_keep_what_one_process_gives(small, monkeypatch):
    alone = ev.bench.run("small", ["learned"], seeds=2)
    monkeypatch.setattr("evlayers._utils.processes._cores", 2)
    shared = ev.bench.run("small", ["learned"], seeds=3, keep="work")
    assert len(set(alone.costs("learned").sum(1))) > 1
    np.testing.assert_allclose(shared.costs("learned")[:2], alone.costs("learned"))
    assert len(json.loads(Path("work/small/done.json").read_text())["attempts"]) == 3


def test_bad_requests_are_refused_before_any_work(small, evlayers):
    assert "spo_plus" in evlayers("bench").out
    assert evlayers("bench", "small", "floor").refused("'floor'", "floor-v1")
    assert evlayers("bench", "small", "--methods", "spo").refused("'spo'", "spo_plus")
    assert evlayers("bench", "small", "--seeds", 0).refused("--seeds")
    Path("work/small").mkdir(parents=True)
    Path("work/small/done.json").write_text("{")
    assert evlayers("bench", "small", "--keep", "work").refused("done.json", "another folder")
    with pytest.raises(ev.InputError, match="'learned' cannot name"):
        ev.bench.run("small", entries={"learned": methods.rule})


def test_the_terms_of_a_version_stay():
    terms = {}
    for name, task in TASKS.items():
        if not task.datasets:
            continue
        config = task.config()
        assert (str(config.split.test_from), config.split.validation_share) == ("2019-09-01", 0.2)
        assert (config.site.charger_kw, config.site.step_minutes) == (6.656, 15)
        tariff = config.tariff and round(sum(each.price for each in config.tariff.periods), 5)
        bill = [each.price for each in config.bill.demand], config.bill.fee_per_kwh, tariff
        terms[name] = config.site.limit_kw, config.costs.shortfall_price, *bill
    names = "floor-v1", "caltech-v1", "jpl-v1", "floor-promise-v1", "caltech-promise-v1"
    monthly = dict.fromkeys([*names, "solar-v1"], (150, 0.3, [15.51], 0, 0.80088))
    assert terms == monthly | {"spot-v1": (60, 0.5, [], 0.1, None)}


def test_the_homes_keep_their_weekday_and_hour(cached):
    config, *_ = replace(tasks.find("solar-v1"), stations="S").load()
    made = ev.read_load(config.solar.paths).frame.set_index("start")["kw"]
    # Two homes of 4 and 5 kW at 500 W/kW, in the hour from noon on the first Monday.
    assert made[pd.Timestamp("2019-07-29 12:00-08:00")] == 4.5
    assert made[pd.Timestamp("2019-07-29 11:00-08:00")] == 0


def test_dutch_prices_keep_their_weekday_and_hour(cached):
    *_, prices = replace(tasks.find("spot-v1"), stations="S").load()
    first = prices.frame["start"].iloc[0].tz_convert("America/Los_Angeles")
    written = pd.Timestamp("2023-08-01", tz="UTC").tz_convert("Europe/Amsterdam")
    assert (first.year, first.weekday(), first.hour) == (2019, written.weekday(), written.hour)


@pytest.mark.parametrize(("of_days", "of_seeds"), [(0.5, 0.0), (0.0, 0.05), (0.5, 0.05)])
def test_intervals_hold_the_true_share(of_days, of_seeds):
    random, held, widths = np.random.default_rng(0), [], []
    for _ in range(100):
        possible = random.gamma(4, size=60)
        shares = 0.6 + of_days * random.normal(size=60) + of_seeds * random.normal(size=(3, 1))
        _, low, high = share_interval(shares * possible, possible)
        held.append(low <= 0.6 <= high)
        widths.append(high - low)
    # The ratio's standard error; Student's factor for three seeds is 4.3.
    error = np.hypot(of_days * np.sqrt(1.25 / 60), of_seeds / np.sqrt(3))
    assert np.mean(held) >= 0.9 and np.mean(widths) < 2 * 4.3 * error
