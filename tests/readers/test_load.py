import numpy as np
import pandas as pd
import pytest

from evlayers.calibration.inputs import read_building
from evlayers.config.file import load_config
from evlayers.errors import InputError
from tests.readers.cases import inspect, lines, load, minutes, utc

KW = [40, 60, 20, 80]
TIMES = [f"2024-03-14 08:{minute:02}Z" for minute in (0, 15, 30, 45)]


def quarters(header, cell):
    return lines(f"time;{header}", [f"{t};{cell(kw)}" for t, kw in zip(TIMES, KW, strict=True)])


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("load_kw", str),
        ("Leistung [W]", lambda kw: 1000 * kw),
        ("Demand (MW)", lambda kw: kw / 1000),
        ("Usage (kWh)", lambda kw: kw / 4),
        ("Verbrauch Wh", lambda kw: 250 * kw),
        ("value", lambda kw: f"{kw} kW"),
        ("USAGE;UNITS;COST", lambda kw: f"{kw / 4};kWh;$1.50"),
        ("Meter ID;kW;kVAr;kVA;Power factor", lambda kw: f"71;{kw};3;90;0.9"),
        ("Import kWh;Export kWh", lambda kw: f"{kw / 4};0"),
    ],
)
def test_power_and_energy_give_the_same_load(capsys, write, header, cell):
    path = write(quarters(header, cell))
    reading = load(path)
    assert reading.frame["kw"].tolist() == pytest.approx(KW)
    assert utc(reading.frame["start"])[0] == "2024-03-14 08:00" and not reading.warnings
    assert any("not net of" in note for note in reading.notes) == ("Export" in header)
    facts = inspect(capsys, path)
    assert (facts["kind"], facts["energy_kwh"], facts["peak_kw"]) == ("building", 50, 80)


def test_a_unit_is_never_guessed(write):
    path = write(quarters("Consumption", str))
    with pytest.raises(InputError, match=r"no unit.*--unit kW or kWh"):
        load(path)
    assert load(path, unit="kW").frame["kw"].tolist() == KW
    assert load(path, unit="kWh").frame["kw"].tolist() == [4 * kw for kw in KW]
    assert "unit is probably wrong" in load(path, unit="MW").warnings[0]


def test_a_running_total_is_not_taken_for_the_energy_of_an_interval(write):
    totals = 52_000 + np.cumsum([0, *KW]) / 4
    rows = [f"{t},{total}" for t, total in zip([*TIMES, "2024-03-14 09:00Z"], totals, strict=True)]
    vague = write(lines("time,kWh", rows), "vague.csv")
    with pytest.raises(InputError, match="running total"):
        load(vague)
    named = write(lines("time,Zählerstand (kWh)", rows))
    for reading in (load(named), load(named, label="end"), load(vague, columns={"meter": "kWh"})):
        assert reading.frame["kw"].tolist() == KW
        assert utc(reading.frame["start"])[0] == "2024-03-14 08:00"


def test_a_column_for_each_half_hour(write):
    ends = pd.date_range("2024-01-15 00:30", periods=48, freq="30min").strftime("%H:%M")
    days = [f"12,2024-01-{day}," + ",".join(str(i % 7) for i in range(48)) for day in (15, 16)]
    frame = load(
        write(lines(f"MPAN,Date,{','.join(ends)}", days)), timezone="UTC", unit="kWh"
    ).frame
    assert utc(frame["start"])[0] == "2024-01-15 00:00" and minutes(frame) == [30] * 96
    assert frame["kw"].tolist() == [2 * (i % 7) for i in range(48)] * 2


def test_a_missing_reading_is_unknown_on_a_grid(write):
    reading = load(write(quarters("kW", lambda kw: "" if kw == 80 else kw)))
    means = reading.on_grid(pd.date_range(TIMES[0], periods=3, freq="30min"))
    np.testing.assert_array_equal(means, [50, np.nan])


def test_a_config_names_the_meter_file(write):
    site = '[site]\ntimezone = "Europe/Oslo"\ncharger_kw = 7\n'
    assert read_building(load_config(write(site, "site.toml"))) is None
    write(quarters("value", str).replace("Z", ""), "meter.csv")
    table = '[control]\n[building]\npath = "meter.csv"\nunit = "kW"\nlabel = "end"\n'
    frame = read_building(load_config(write(site + table, "site.toml"))).frame
    assert frame["kw"].tolist() == KW and utc(frame["end"])[0] == "2024-03-14 07:00"
