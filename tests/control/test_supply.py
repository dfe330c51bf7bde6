"""A site with a battery and solar: trained, evaluated, saved and driven."""

import json
import warnings
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import evlayers as ev
from evlayers.calibration.inputs import complete
from evlayers.calibration.records import Records
from evlayers.control import peak_price
from evlayers.control.peak_target import review
from evlayers.control.rules import PeakShaving, Rule
from evlayers.control.supply import backup
from evlayers.forecast.net_load import NetLoad
from evlayers.live.journal import Journal
from evlayers.live.service import Service
from evlayers.simulation.closed_loop import follow
from evlayers.simulation.costs import hindsight, ledger
from evlayers.simulation.windows import cut
from tests.control import sites
from tests.product.conftest import evlayers  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore")
HOURS = pd.date_range(sites.at("2024-02-08"), sites.at("2024-03-06"), freq="h", inclusive="left")
RANDOM = np.random.default_rng(0)
USED = pd.Series(
    6 + 6 * np.isin(HOURS.hour, (17, 18, 19)) + RANDOM.gamma(2, 0.5, len(HOURS)), HOURS
)
SKY = RANDOM.uniform(0.3, 1, len(HOURS) // 24).repeat(24)
MADE = pd.Series(20 * SKY * np.sin((HOURS.hour.to_numpy() - 6) * np.pi / 12).clip(0), HOURS)
BATTERY = {"kwh": 30, "kw": 10, "efficiency": 0.9, "wear_per_kwh": 0.01}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("supply")
    for name, kw in (("building", USED), ("solar", MADE)):
        kw["2024-02-22":].rename("kw").rename_axis("start").to_csv(folder / f"{name}.csv")
    tariff = {"price": 0.1, "periods": [{"start": "16:00", "end": "21:00", "price": 0.3}]}
    terms = {"site": {"step_minutes": 60}, "bill": {"export_price": 0.02}, "tariff": tariff}
    found = sites.config(battery=BATTERY, **terms)
    return found.with_files(building=folder / "building.csv", solar=folder / "solar.csv")


@pytest.fixture(scope="module")
def run(config, tmp_path_factory):
    """Without cars, as it loads."""
    folder = tmp_path_factory.mktemp("run")
    with warnings.catch_warnings(action="ignore"):
        ev.save_run(ev.train(config), folder)
    return ev.load_run(folder)


def drive(controller, hours=HOURS[-5 * 24 :], hook=None):
    """The meter's kW, and the kWh that the battery gave."""
    stored, grid, given = 15.0, [], 0.0
    for number, time in enumerate(hours):
        controller = hook(controller, number) if hook else controller
        controller.building(time, USED[time]), controller.solar(time, MADE[time])
        controller.battery(time, max(stored, 0)), controller.limits(time)
        kw = controller.battery_power(time)
        stored, given = stored + min(0.9 * kw, kw / 0.9), given - min(kw, 0)
        assert abs(kw) <= 10 and -1e-9 <= stored <= 30 + 1e-9
        grid.append(USED[time] - MADE[time] + kw)
    return pd.Series(grid, hours), given


def cost(grid, given):
    price = np.where((grid.index.hour >= 16) & (grid.index.hour < 21), 0.32, 0.12)
    energy = price @ grid.clip(lower=0) + 0.02 * grid.clip(upper=0).sum()
    return energy + 0.01 * given + 8 * grid.max() * len(grid) / 743


def test_driving_costs_what_the_evaluation_says(run):
    found = ev.evaluate(run).summary()
    costs = {name: each["total_cost"] for name, each in found["policies"].items()}
    for name in ("uncontrolled", "self_consumption", "peak_shaving", "cheap_hours", "learned"):
        controller = ev.Controller(run, name)
        grid, given = drive(controller)
        if name == "learned":  # it is told each hour's load here, where a simulation has the last
            assert costs["oracle"] < cost(grid, given) < costs[name]
        else:
            assert cost(grid, given) == pytest.approx(costs[name], rel=1e-3)
        assert controller.peaks[0] == pytest.approx(grid[:-1].max())
    assert costs["oracle"] == min(costs.values())
    assert costs["learned"] < min(costs["peak_shaving"], 0.75 * costs["uncontrolled"])
    assert {"point_forecast", "classical_load"} <= costs.keys()
    assert 0 < found["sets"]["coverage"]["net loads"]["after"] <= 1
    assert torch.allclose(controller.layer(controller.days).battery, controller.plan.battery)


def test_a_resumed_controller_gives_the_same_set_points(run):
    def resumed(controller, number):
        if number % 7:
            return controller
        return ev.Controller.from_state(run, json.loads(json.dumps(controller.to_state())))

    hours = HOURS[-60:]
    assert drive(ev.Controller(run), hours, resumed)[0].tolist() == pytest.approx(
        drive(ev.Controller(run), hours)[0].tolist(), abs=1e-6
    )


def test_without_readings_the_battery_rests_and_no_sun_is_counted_on(run):
    controller, noon = ev.Controller(run, "self_consumption"), sites.at("2024-03-02 10:00")
    controller.building(noon, 5), controller.solar(noon, 9)
    assert controller.battery_power(noon) == 0 and "battery" in controller.fault
    assert not controller.battery(noon, 95).taken and not controller.solar(noon, 9000).taken
    controller.battery(noon, 10)
    assert controller.battery_power(noon) == pytest.approx(4) and not controller.fault
    assert controller.battery_status["until"] == "2024-03-02T11:01:00-08:00"
    later = noon + pd.Timedelta(hours=4)
    controller.building(later, 5)
    assert controller.battery_status["kwh"] == pytest.approx(10 + 0.9 * 4 * 61 / 60)
    assert controller.battery_power(later) == 0 and controller.headroom == 20


def test_a_run_without_them_takes_no_such_events():
    controller = ev.Controller(sites.trained())
    for call in (controller.battery, controller.solar):
        with pytest.raises(ev.InputError, match="this run has no"):
            call(sites.at("2024-03-02"), 1.0)


def test_the_service_answers_with_a_set_point_that_expires(run, tmp_path):
    def told(service, event, **fields):
        line = {"event": event, "time": "2024-03-02T10:00:00-08:00"} | fields
        return service.answer(json.dumps(line).encode())

    service = Service(run, Journal(tmp_path / "state"), policy="self_consumption")
    told(service, "building", kw=5), told(service, "solar", kw=9)
    expected = {"kwh": 10, "kw": 4, "until": "2024-03-02T11:01:00-08:00"}
    assert told(service, "battery", kwh=10)["battery"] == expected
    assert told(service, "load_forecast", values={"2024-03-02T11:00:00-08:00": 3})["ok"]
    again = Service(run, Journal(tmp_path / "state"), writes=False)
    assert again.controller.battery_status == expected


def test_a_users_forecast_takes_the_usual_ones_place(run):
    controller, hours = ev.Controller(run), HOURS[-48:]
    controller.add_load_forecast((USED - MADE)[hours])
    drive(controller, hours[:9])
    assert controller.days.base_load[0].tolist() == pytest.approx(
        (USED - MADE)[hours][8:21].tolist()
    )


def test_the_forecast_follows_the_sky_and_reads_nothing_of_its_future():
    def expected(made, used=USED):
        day, steps = np.arange(len(HOURS)) // 24, 20 * 24 + np.arange(11, 40)[None]
        forecaster = NetLoad(used.to_numpy(), made.to_numpy(), np.nan * day, day, 1.0)
        return np.concatenate(forecaster.expected(steps, steps[:, :1] - 1))

    later, today = HOURS[20 * 24 + 11] <= HOURS, HOURS[20 * 24] <= HOURS
    assert (expected(MADE.mask(later, 99), USED.mask(later, 99)) == expected(MADE)).all()
    clouded = (expected(MADE.mask(today, MADE / 2)) - expected(MADE))[0]
    assert clouded[0] > 1 and clouded[24] < 0.01


def test_cars_and_a_battery_share_the_cap_and_gradients_reach_the_sets(config, run):
    records = Records.of(config, *complete(config, sites.data()[0], None))
    line = records.timeline(pd.Timestamp(sites.TEST_FROM).date(), None, tell=False)
    costs, worn = [], []
    for lent_above in (1.0, 0.2):
        settings = PeakShaving.start | {"cap": 0.0, "lent_above": lent_above}
        course = follow(PeakShaving(ev.Forecaster(0), settings), line, cut(line, "cpu"))
        costs.append(ledger(line, course))
        worn.append(course.wear.sum())
    assert worn[1] > worn[0] + 0.02 and costs[1].peak.max() == pytest.approx(costs[0].peak.max())
    assert ledger(line, hindsight(line)).cost.sum() < min(each.cost.sum() for each in costs)

    planner, world, total = run.control.policies["learned"], ev.Environment(run), 0
    situation = world.reset([2, 3, 4])
    while situation is not None:
        situation, paid, _ = world.step(planner(situation))
        total = total + paid.sum()
    for part in (planner.layer.net_load, planner.layer.battery):
        learning = [each for each in part.parameters() if each.requires_grad]
        assert all(x.any() for x in torch.autograd.grad(total, learning, retain_graph=True))


def test_a_tier_that_is_reached_is_used_from_the_next_day(config):
    tiers = [{"up_to_kw": 1, "price": 10}, {"up_to_kw": 14, "price": 20}, {"price": 99}]
    tiered = config.updated({"bill": {"demand": [{"per": "month", "tiers": tiers}]}})
    records = Records.of(tiered, *complete(tiered, None, None))
    line = records.timeline(pd.Timestamp(sites.TEST_FROM).date(), None, tell=False)
    rule = Rule(ev.Forecaster(0), {"kw": 1.0, "held": 1.0})
    peaks = ledger(line, follow(rule, line, cut(line, "cpu", months=True))).peak
    assert 1 < peaks[0] < 13.9 and peaks[1] == pytest.approx(14)


def morning(run, **changes):
    """A planner, and a situation as a month begins."""
    situation = ev.Environment(run).reset([3])
    ahead = situation.ahead._replace(period_left=torch.ones_like(situation.peaks))
    situation = replace(situation, ahead=ahead, peaks=0 * situation.peaks, **changes)
    return run.control.policies["learned"], situation


def test_a_rise_costs_the_chance_that_nothing_later_needs_it(run):
    planner, situation = morning(run, targets=torch.tensor([[[80.0, 20.0, 20.0]]]).double())

    def share(kw, left):
        ahead = situation.ahead._replace(period_left=torch.tensor([[left]]).double())
        caps = torch.tensor([[kw]]).double()
        return float(peak_price.price_share(replace(situation, ahead=ahead), caps, 0.5))

    assert [share(110, left) for left in (1, 0.5, 0)] == pytest.approx([0.5, 0.5**0.5, 1])
    assert share(80, 1) == 0.02 and share(140, 1) > 0.99
    free = planner.caps(situation.targets, situation.peaks)
    assert free < planner.safe_rule().caps(situation.targets, situation.peaks)
    assert planner.days(situation).demand_factor < 0.1


def test_a_target_that_is_too_high_is_not_paid_for_in_full(config, run, monkeypatch):
    records = Records.of(config, *complete(config, None, None))
    line = records.timeline(pd.Timestamp(sites.TEST_FROM).date(), None, tell=False)
    line = replace(line, targets=np.broadcast_to([6.0, 3.0, 3.0], line.targets.shape).copy())
    planner, windows = run.control.policies["learned"], cut(line, "cpu", months=True)
    own = ledger(line, follow(planner, line, windows))
    monkeypatch.setattr(peak_price, "ALLOWANCE_BELOW", 0.0)
    at_once = ledger(line, follow(planner, line, windows))
    assert own.peak.max() < at_once.peak.max() - 0.5 and own.cost.sum() < at_once.cost.sum()


@pytest.mark.parametrize(("cap", "kept"), [(1000.0, 0.0), (12.0, 6.0), (-100.0, 15.0)])
def test_the_backup_covers_the_sets_worst_hours_above_the_cap(run, cap, kept):
    _, situation = morning(run)
    flat = torch.ones_like(situation.ahead.price)
    ahead = situation.ahead._replace(building=10 * flat, load_spread=2 * flat)
    layer = ev.ChargingLayer(net_load=ev.net_load.Box(3.0, scale=0.1))
    found = backup(layer, replace(situation, ahead=ahead), torch.tensor([[cap]]).double(), 1.5)
    assert float(found) == pytest.approx(kept)


def test_a_planner_does_not_trade_its_backup(run):
    planner, situation = morning(run, targets=torch.zeros(1, 1, 3).double())
    planner = deepcopy(planner)
    planner.settings["backup"] = 0.5
    assert planner.days(situation).stored < situation.stored - 1


def test_export_at_the_import_price_is_pointed_out(config):
    plain = config.updated({"bill": {"export_price": None}, "battery": None})
    with pytest.warns(UserWarning, match="meter falls to -.*export_price"):
        Records.of(plain, *complete(plain, sites.data()[0], None))


def test_the_commands_take_a_battery_and_solar(config, run, evlayers, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    ev.save_run(run, "run")
    ev.generate("workplace", days=20, vehicles=3, first_day="2024-02-08").write(".")
    files = "--building", *config.building.paths, "--solar", *config.solar.paths
    told = evlayers("init", "sessions.csv", *files, "--battery", 30, 10, "--out", "site.toml")
    written = ev.load_config("site.toml")
    assert (written.battery.kwh, written.solar.paths) == (30, config.solar.paths)
    assert written.bill.export_price == 0 and "--export-price" in told.err
    evlayers("report", "run", *files, "--out", "report.html")
    page = Path("report.html").read_text()
    assert "30 kWh and 10 kW" in page and "self_consumption" in page
    assert evlayers("evaluate", "run", "--prices", "prices.csv").refused("[tariff]", "grid_fee")


def test_meter_files_on_the_command_line_are_the_ones_billed(run, evlayers, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    few = {
        name: run.control.policies[name]
        for name in ("uncontrolled", "peak_shaving", "grid", "learned")
    }
    ev.save_run(replace(run, control=replace(run.control, policies=few)), "run")
    for name, kw in (("building", 2 * USED), ("solar", MADE / 2)):
        kw["2024-02-22":].rename("kw").rename_axis("start").to_csv(f"{name}.csv")
    files = "--building", "building.csv", "--solar", "solar.csv"
    told = evlayers("evaluate", "run", "--json", *files)
    found = json.loads(told.out)["policies"]["uncontrolled"]["total_cost"]
    assert found == pytest.approx(cost((2 * USED - MADE / 2)[-5 * 24 :], 0), rel=1e-3)
    ev.save_run(sites.trained(), "plain")
    told = evlayers("sweep", "plain", "--cars", 99, "--solar", "solar.csv")
    assert "--solar is not used" in told.err


def test_a_tier_is_judged_on_prices_that_came_and_must_pay_clearly(config):
    def target(step):
        tiers = [{"up_to_kw": 2, "price": 10}, {"up_to_kw": 14, "price": 10 + step}, {"price": 9e3}]
        tiered = config.updated({"bill": {"demand": [{"per": "month", "tiers": tiers}]}})
        records = Records.of(tiered, *complete(tiered, None, None))
        line = records.timeline(pd.Timestamp(sites.TEST_FROM).date(), None, tell=False)
        line.conditions.building.values[:] = 1.9
        site, now = line.facility, line.midnights[0]
        terms = line.cars, site.limit, site.wiring, False, site.battery
        guessed = review(line.conditions, now, np.inf, *terms)[0, 0].sum()
        line.conditions.price[:] = 0.1
        return guessed, review(line.conditions, now, now + 24, *terms)[0, 0].sum()

    # On the tariff, the higher tier gains more than either step; on flat prices, nothing.
    assert [target(step) for step in (20, 25)] == [(14, 2), (2, 2)]


def test_day_ahead_plans_say_that_they_leave_out_the_building(config):
    run = replace(sites.trained(), config=sites.config().with_files(building=config.building.paths))
    with pytest.warns(UserWarning, match="leave out the .building."):
        ev.schedule(run, *sites.data())


def test_a_skipped_meter_row_is_told(config, tmp_path):
    kw = MADE["2024-02-22":].astype(object)
    kw.iloc[40] = "about 3"
    kw.rename("kw").rename_axis("start").to_csv(tmp_path / "solar.csv")
    dirty = config.with_files(solar=tmp_path / "solar.csv")
    with pytest.warns(UserWarning, match="skipped 1: .*solar.csv.*row 42"):
        Records.of(dirty, *complete(dirty, None, None))


def test_a_promise_needs_cars(config):
    with pytest.raises(ev.InputError, match="promise to drivers"):
        ev.train(config.updated({"service": {}}))


def test_a_new_site_with_a_battery_shaves_its_peak(config):
    grid, given = drive(ev.Controller(ev.untrained(config)))
    assert cost(grid, given) < cost((USED - MADE)[grid.index], 0)
