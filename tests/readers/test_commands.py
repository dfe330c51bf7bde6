import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evlayers.calibration.inputs import read_files
from evlayers.cli import main
from evlayers.config.file import load_config
from tests.readers.cases import LOG, inspect, lines

EXPORTS = Path(__file__).parents[3] / "shared" / "exports"
EXPECTED = json.loads((EXPORTS / "expected.json").read_text()) if EXPORTS.is_dir() else {}


@pytest.mark.parametrize("name", EXPECTED)
def test_publishers_files(capsys, name):
    expected = dict(EXPECTED[name])
    flags = [f"--{flag}={value}" for flag, value in expected.pop("options").items()]
    facts = inspect(capsys, EXPORTS / name, *flags)
    assert {key: facts[key] for key in expected} == pytest.approx(expected, abs=1e-8)
    assert not facts["warnings"]


@pytest.mark.skipif(not EXPECTED, reason="needs the publishers' files")
def test_a_publishers_swapped_dates_are_named(capsys):
    facts = inspect(capsys, EXPORTS / "dundee_swapped_dates.csv", "--timezone", "Europe/London")
    assert "Day and month are probably swapped" in facts["warnings"][0]


def test_inspect_tells_sessions_from_prices(capsys, write):
    facts = inspect(capsys, write(LOG + "C,2024-03-16T08:00Z,,1\n"))
    assert (facts["kind"], facts["rows"], facts["skipped"]) == ("sessions", 2, 1)
    assert (facts["start"], facts["energy_kwh"]) == ("2024-03-14T07:30:00Z", 19.75)
    rows = ["2024-03-14T00:00Z,2024-03-14T01:00Z,9,10", "2024-03-14T01:00Z,2024-03-14T01:15Z,9,60"]
    facts = inspect(capsys, write(lines("start,end,Volume (MWh),Price (EUR/MWh)", rows)))
    assert (facts["kind"], facts["step_minutes"], facts["currency"]) == ("prices", [15, 60], "EUR")
    assert facts["mean_per_kwh"] == pytest.approx(0.02)
    facts = inspect(capsys, write("driver,date\nd1,2024-03-14\n"))
    assert (facts["kind"], facts["energy_kwh"]) == ("sessions", None)
    assert "not for train" in facts["notes"][0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--timezone"),
        (["--timezone", "Berlin"], "not a time zone"),
        (["--timezone", "UTC", "--label", "end"], "--label end: does not apply to sessions"),
        (["--timezone", "UTC", "--column", "arrival"], "ROLE=NAME"),
        (["--timezone", "UTC", "--date-order", "uk"], "'dmy'"),
    ],
)
def test_inspect_refuses_with_one_message(capsys, write, flags, message):
    assert main(["inspect", str(write(LOG.replace("+01:00", ""))), *flags]) == 2
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1


def test_the_machines_zone_and_locale_change_nothing_and_torch_is_not_loaded(capsys, write):
    path = write(LOG.replace("+01:00", "").replace("station", "Säule"))
    words = [str(path), "--timezone", "Europe/Berlin"]
    script = (
        "import sys; from evlayers.cli import main; main(sys.argv[1:]); "
        "sys.exit('torch' in sys.modules)"
    )
    elsewhere = {"TZ": "Asia/Tokyo", "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-c", script, "inspect", "--json", *words]
    done = subprocess.run(command, env=os.environ | elsewhere, capture_output=True, check=True)
    assert json.loads(done.stdout) == inspect(capsys, *words)


@pytest.fixture
def depot(tmp_path):
    """Two vans that stay from 18:00 to 07:00, with energy in Wh, and prices for two zones."""
    nights = np.repeat(pd.date_range("2024-03-13 18:00", periods=12), 2)
    log = {"Von": nights, "Bis": nights + pd.Timedelta(hours=13), "Zählwerk": 91_000}
    hours = pd.date_range("2024-03-13", periods=24 * 14, freq="h")
    zones = {"Zeit": hours, 'Süd "A" [ct/kWh]': 20 + hours.hour, "Nord [ct/kWh]": 1}
    files = [str(tmp_path / "läufe.csv"), str(tmp_path / "prices.csv")]
    for table, file in zip((log, zones), files, strict=True):
        pd.DataFrame(table).to_csv(file, index=False)
    flags = ["--timezone", "Europe/Berlin", "--unit", "Wh", "--select", 'Süd "A"']
    return [*files, *flags, "--column", "energy=Zählwerk"]


def test_init_estimates_the_site_and_records_how_to_read_it(tmp_path, depot):
    assert main(["init", *depot, "--out", str(tmp_path / "site.toml")]) == 0
    moved = tmp_path.rename(tmp_path.with_name(f"{tmp_path.name}-moved"))
    config = load_config(moved / "site.toml")
    assert (config.site.timezone, config.site.charger_kw) == ("Europe/Berlin", 7.4)
    assert "07:00" <= config.site.day_start < "18:00"
    sessions, prices = read_files(config)
    assert sessions.frame["energy_kwh"].tolist() == [91] * 24
    assert prices.frame["forecast"].max() == 0.43 < config.costs.shortfall_price


def test_init_prints_a_config_with_a_tariff_where_there_are_no_prices(capsys, write):
    assert main(["init", str(write(LOG))]) == 0
    config = load_config(write(capsys.readouterr().out, "site.toml"))
    assert config.tariff is not None and config.site.timezone == "Europe/Berlin"
    assert len(read_files(config)[0].frame) == 2


def test_init_overwrites_nothing_unasked(capsys, write):
    log, old = str(write(LOG)), write("mine", "site.toml")
    assert main(["init", log, "--out", str(old)]) == 2
    assert main(["init", log, "--out", log, "--overwrite"]) == 2
    assert old.read_text() == "mine" and Path(log).read_text() == LOG
    assert main(["init", log, "--out", str(old), "--overwrite"]) == 0
    assert "[site]" in old.read_text()


def test_a_logs_options_do_not_spoil_the_files_of_a_day_to_come(tmp_path, write, depot):
    main(["init", *depot, "--out", str(tmp_path / "site.toml")])
    visits = write("declared_arrival,declared_energy_kwh\n2024-04-01 18:00,30\n", "visits.csv")
    tomorrow = write("start,EUR/MWh\n2024-04-01 00:00,40\n2024-04-01 01:00,50\n", "tomorrow.csv")
    config = load_config(tmp_path / "site.toml").with_files(visits, tomorrow)
    sessions, prices = read_files(config, outcomes=False)
    assert sessions.frame["declared_energy_kwh"].tolist() == [30]
    assert prices.frame["forecast"].tolist() == [0.04, 0.05]
