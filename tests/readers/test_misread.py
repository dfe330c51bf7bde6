"""Kinds of file that were once read wrongly without a word, with their right readings."""

import json
from pathlib import Path

import pandas as pd
import pytest

from evlayers.cli import main
from evlayers.config.file import load_config
from evlayers.data.readers import read_prices
from evlayers.errors import InputError
from tests.readers.cases import inspect, lines, minutes, prices, sessions, utc

INPUTS = Path(__file__).parents[3] / "shared" / "inputs"
NEW_YORK, MADRID = "--timezone America/New_York", "--timezone Europe/Madrid"
RIGHT = {
    f"starts_day_ahead.csv ends_real_time.csv {NEW_YORK} --label ends_real_time.csv:end": {
        "rows": 24,
        "start": "2024-01-15T05:00:00Z",
        "mean_actual_per_kwh": 0.125,
    },
    "two_lists.json --unit EUR/kWh --select all_in": {"mean_per_kwh": 0.32},
    f"25_hours.csv {MADRID}": {"rows": 25, "mean_per_kwh": 0.112},
    f"irregular_1.csv irregular_2.csv {NEW_YORK} --label end": {"rows": 13},
    f"irregular_gap.csv {NEW_YORK} --label end": {"rows": 10},
    "hours_as_columns.csv --select A.HUB": {
        "rows": 24,
        "start": "2024-07-15T05:00:00Z",
        "mean_per_kwh": 0.0325,
    },
    f"hours_as_columns_decimal_comma.txt {MADRID} --select A": {
        "rows": 24,
        "start": "2024-01-14T23:00:00Z",
        "mean_per_kwh": 0.05175,
    },
    "ac_and_dc.csv --timezone -05:00": {"start": "2024-05-13T13:00:00Z"},
}


@pytest.mark.skipif(not INPUTS.is_dir(), reason="needs the sample files")
@pytest.mark.parametrize("command", RIGHT)
def test_samples(capsys, monkeypatch, command):
    monkeypatch.chdir(INPUTS)
    facts = inspect(capsys, *command.split())
    assert {key: facts[key] for key in RIGHT[command]} == RIGHT[command]
    assert not facts["warnings"]


def stays(*written, header="start,end"):
    rows = [f"A,{time},{time.replace(' 08:', ' 12:')},5" for time in written]
    return lines(f"station,{header},kWh", rows)


@pytest.mark.parametrize(
    ("written", "zone", "hour", "label"),
    [
        ("2024-01-15 08:00 MDT", "America/Denver", "15", "MDT"),
        ("2024-01-15 08:00 MDT", None, "15", "MDT"),
        ("2024-01-15 08:00 MDT", "-06:00", "14", None),
        ("2024-07-15 08:00 MST", "America/Denver", "14", "MST"),
        ("2024-07-15 08:00 MST", "America/Phoenix", "15", None),
        ("2024-01-15 08:00 CEST", "Europe/Oslo", "07", "CEST"),
        ("2024-07-15 08:00 CEST", "Europe/Oslo", "06", None),
    ],
)
def test_a_label_out_of_its_season(write, written, zone, hour, label):
    reading = sessions(write(stays(written)), timezone=zone)
    assert utc(reading.frame["arrival"])[0][11:13] == hour
    assert [label in warning for warning in reading.warnings] == [True] * bool(label)


def test_summer_time_over_a_column_of_winter_times(write):
    reading = sessions(write(stays("2024-01-15 08:00", header="Start (PDT),End (PDT)")))
    assert utc(reading.frame["arrival"]) == ["2024-01-15 16:00"] and "PDT" in reading.warnings[0]


def test_a_session_under_two_labels_counts_once(write):
    reading = sessions(write(stays("2024-01-15 08:00 MDT", "2024-01-15 08:00 MST")))
    assert len(reading.frame) == 1 and "repeat" in reading.warnings[1]


@pytest.mark.parametrize(
    "text",
    [
        lines("start,LMP", [f"2024-07-15 0{hour}:00 EST,30" for hour in range(3)]),
        lines("All hours are Eastern Standard Time\nstart,LMP", ["2024-07-15 00:00,30"]),
    ],
)
def test_a_market_may_keep_standard_time_in_summer(write, text):
    path, zone = write(text), "America/New_York"
    reading = prices(path, timezone=zone, step_minutes=60)
    assert utc(reading.frame["start"])[0] == "2024-07-15 05:00"
    assert f"--timezone file.csv:{zone}" in reading.warnings[0]
    overruled = prices(path, step_minutes=60, files={"file.csv": {"timezone": zone}})
    assert utc(overruled.frame["start"])[0] == "2024-07-15 04:00"


@pytest.mark.parametrize("date", ["2024-03-10", "2024-11-03"])
@pytest.mark.parametrize("row", ["{date},{next}", "{date},{hour:02}:00"])
def test_a_clock_that_does_not_change_is_noticed(write, date, row):
    rows = [row.format(date=date, hour=hour, next=hour + 1) + ",30" for hour in range(24)]
    path = write(lines("Date,Hour,LMP", rows))
    warning = read_prices(path, site_timezone="America/New_York").warnings[0]
    assert "standard time all year" in warning and "-05:00" in warning
    assert not prices(path, timezone="-05:00").warnings


@pytest.mark.parametrize(("date", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
@pytest.mark.parametrize(
    "label", ["{0:02}-{1:02}", "{0}h-{1}h", "{0:02}:00 - {1:02}:00", "H{1:02}", "{0}", "{0:02}:00"]
)
def test_hours_counted_through_a_clock_change(write, date, hours, label):
    rows = [f"{date};{label.format(hour, hour + 1)};{hour}" for hour in range(hours)]
    reading = prices(write(lines("Date;Hour;EUR/MWh", rows)), timezone="Europe/Madrid")
    starts = pd.date_range(date, periods=hours, freq="h", tz="Europe/Madrid")
    assert utc(reading.frame["start"]) == utc(starts.tz_convert("UTC"))
    assert (reading.frame["forecast"] * 1000).round().tolist() == list(range(hours))
    assert not reading.warnings and not reading.skipped


def test_a_25th_hour_may_be_the_repeated_one_and_needs_a_day_that_has_it(write):
    rows = [f"2024-11-03,{hour},{i}" for i, hour in enumerate([1, 2, 25, *range(3, 25)])]
    frame = prices(write(lines("Date,Hour,LMP", rows)), timezone="America/New_York").frame
    assert (frame["forecast"] * 1000).round().tolist() == list(range(25))
    rows = [f"2024-11-03,{hour},30" for hour in range(1, 26)]
    reading = prices(write(lines("Date,Hour,LMP", rows)), timezone="UTC")
    assert len(reading.frame) == 24 and "more hours" in reading.warnings[0]


@pytest.mark.parametrize(
    ("label", "files", "lengths"),
    [
        ("end", [[5, 10, 15, 16, 17, 20, 27.5, 30, 35]], [5, 5, 5, 1, 1, 3, 7.5, 2.5, 5]),
        ("end", [[2.5, 5, 10, 15, 30]], [2.5, 2.5, 5, 5, 5]),
        ("end", [[5, 10, 15, 17], [18, 20, 25, 30]], [5, 5, 5, 2, 1, 2, 5, 5]),
        ("start", [[0, 5, 10, 15], [17, 20, 25, 30, 32]], [5, 5, 5, 2, 3, 5, 5, 2, 3]),
    ],
)
def test_an_irregular_interval_reaches_its_neighbour(label, files, lengths):
    noon = pd.Timestamp("2024-01-15 12:00Z")
    source = [
        pd.DataFrame({"time": [noon + pd.Timedelta(minutes=t) for t in times], "LMP": times})
        for times in files
    ]
    assert minutes(prices(source, label=label).frame) == lengths


def hours(price):
    return [{"startsAt": f"2024-01-15T0{hour}:00Z", "total": price} for hour in range(3)]


@pytest.mark.parametrize(
    "document",
    [
        {"base": hours(0.1) + hours(0.1), "wanted": hours(0.3)},
        {"data": {"base": {"prices": hours(0.1)}, "wanted": {"prices": hours(0.3)}}},
        {
            "areas": [
                {"name": "base", "values": hours(0.1)},
                {"name": "wanted", "values": hours(0.3)},
            ]
        },
        {"days": [{"date": "2024-01-15", "base": hours(0.1), "wanted": hours(0.3)}]},
        [
            {
                "start": hour["startsAt"],
                "prices": [{"area": "base", "p": 0.1}, {"area": "wanted", "p": 0.3}],
            }
            for hour in hours(0)
        ],
    ],
)
def test_several_series_in_json_must_be_chosen_from(write, document):
    path = write(json.dumps(document))
    for wrong in (None, "other"):
        with pytest.raises(InputError, match=r"base.*wanted.*--select"):
            prices(path, unit="EUR/kWh", select=wrong)
    assert prices(path, unit="EUR/kWh", select="wanted").frame["forecast"].tolist() == [0.3] * 3


def test_json_lists_of_forecast_and_actual_and_of_sites(write):
    both = write(json.dumps({"actual": hours(0.3), "forecast": hours(0.1)}))
    assert prices(both, unit="EUR/kWh").frame.loc[0, ["forecast", "actual"]].tolist() == [0.1, 0.3]
    stay = {"start": "2024-01-15T08:00Z", "end": "2024-01-15T12:00Z", "kWh": 5}
    sites = [{"name": "North", "sessions": [stay, stay]}, {"name": "South", "sessions": [stay]}]
    assert sessions(write(json.dumps({"sites": sites}))).sites == {"North": 2, "South": 1}


def test_a_selection_must_name_something_even_in_a_plain_file(capsys, write):
    path = write("start,EUR/MWh\n2024-01-15T00:00Z,40\n2024-01-15T01:00Z,40\n")
    assert main(["inspect", str(path), "--select", "NL"]) == 2
    assert "named 'NL'" in capsys.readouterr().err


@pytest.mark.parametrize(
    "row",
    [
        "2024-01-15T{0:02}:00Z,{2}",
        "15 Jan 2024 {0:02}:00,NL,{2} EUR/MWh",
        "15.01.2024;{0:02}:00;{2},0",
        "2024;01;15;{1};{2}.0;",
        "{3},{2}",
    ],
)
def test_without_a_header_no_row_is_lost(write, row):
    rows = [row.format(h, h + 1, 40 + 2 * h, 1705276800 + 3600 * h) for h in range(24)]
    frame = prices(write("\n".join(rows)), timezone="UTC", unit="EUR/MWh").frame
    assert utc(frame["start"]) == [f"2024-01-15 {hour:02}:00" for hour in range(24)]
    assert (frame["forecast"] * 1000).round().tolist() == list(range(40, 88, 2))


def test_charging_time_is_not_the_stay(write):
    path = write("start,Charging time,kWh\n2024-01-15T08:00Z,04:00:00,5\n")
    for columns in ({}, {"departure": "Charging time"}):
        with pytest.raises(InputError, match=r"not the stay.*duration=Charging time"):
            sessions(path, columns=columns)
    reading = sessions(path, columns={"duration": "Charging time"})
    assert utc(reading.frame["departure"]) == ["2024-01-15 12:00"]
    assert "not the stay" in reading.warnings[0]


DAY = [40 + 2 * hour for hour in range(24)]
HOURS = [f"2024-01-15T{hour:02}:00Z" for hour in range(24)]
PAIRS = [list(pair) for pair in zip(HOURS, DAY, strict=True)]
FRAME = pd.DataFrame(PAIRS, columns=["time", "price"])
ONE_ROW = ",".join(map(str, DAY))


def by_hour(header, row):
    return lines(header, [row.format(h, h + 1, (h + 1) % 24, p=DAY[h]) for h in range(24)])


LAYOUTS = {
    "names apart": FRAME.to_json(orient="split"),
    "times apart": FRAME.set_index("time").to_json(orient="split"),
    "columns by row number": FRAME.to_json(orient="columns"),
    "rows under keys": FRAME.to_json(orient="index"),
    "names in the first row": json.dumps([["time", "price"], *PAIRS]),
    "a list for each day": json.dumps([{"date": "2024-01-15", "prices": DAY}]),
    "a list under each date": json.dumps({"2024-01-15": {"prices": DAY}}),
    "days as columns": by_hour("Hour,2024-01-15", "{1},{p}"),
    "days over ranges": by_hour("Prices\n;15-01-2024;16-01-2024", "{0:02} - {2:02};{p},00;"),
    "hours without names": f"2024-01-15,{ONE_ROW}\n",
    "twelve-hour names": lines(
        "Date," + ",".join(f"{h % 12 or 12}:00 {'AP'[h // 12]}M" for h in range(24)),
        [f"01/15/2024,{ONE_ROW}"],
    ),
    "aligned columns": by_hour("date        hour  price", "2024-01-15  {1:4}  {p}"),
    "single spaces": by_hour("", "2024-01-15 {0:02}:00 {p}"),
    "times as columns": f"zone,{','.join(HOURS)}\nNL,{ONE_ROW}\n",
    "names without a colon": lines(
        "Date," + ",".join(f"{h:02}00" for h in range(1, 25)), [f"01/15/2024,{ONE_ROW}"]
    ),
    "fields": json.dumps({"fields": [{"name": "time"}, {"name": "price"}], "data": PAIRS}),
    "no colon": by_hour("Date,Time,price", "20240115,{0:02}00,{p}"),
    "a wider table above": by_hour(
        "Meter id;Start date;End date;Unit;Type\n1;2024-01-15;2024-01-16;x;y\nTime;Value",
        "2024-01-15 {0:02}:00;{p}",
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_one_day_in_many_layouts(write, name):
    reading = prices(write(LAYOUTS[name]), timezone="UTC", unit="EUR/MWh")
    assert utc(reading.frame["start"]) == [f"2024-01-15 {hour:02}:00" for hour in range(24)]
    assert (reading.frame["forecast"] * 1000).round().tolist() == DAY and not reading.warnings


def test_a_zone_whose_name_reads_like_a_number_is_not_passed_over(write):
    path = write(by_hour("time,NO1,SE3", "2024-01-15T{0:02}:00Z,{p},1"))
    with pytest.raises(InputError, match=r"'NO1', 'SE3'"):
        prices(path, unit="EUR/MWh")
    assert prices(path, unit="EUR/MWh", select="NO1").frame["forecast"][0] == 0.04


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    "hours",
    [
        [1, 2, "2A", *range(3, 25)],
        [1, 2, 3, 4, 4, *range(5, 25)],
        [f"{hour}:00" for hour in (0, 1, "2A", "2B", *range(3, 24))],
    ],
)
def test_whichever_hour_an_autumn_day_repeats(write, hours, direction):
    rows = [f"2024-10-27,{hour},{i}" for i, hour in enumerate(hours)][::direction]
    reading = prices(write(lines("Date,Hour,EUR/MWh", rows)), timezone="Europe/Warsaw")
    assert (reading.frame["forecast"] * 1000).round().tolist() == list(range(25))
    assert not reading.warnings


@pytest.mark.parametrize(("name", "form"), [("duration (min)", "{}"), ("resolution", "PT{}M")])
def test_a_column_of_lengths(write, name, form):
    starts = {"00:00": 120, "02:00": 15, "02:15": 45, "03:00": 180}
    rows = [f"2024-01-15T{time}Z,{form.format(length)},30" for time, length in starts.items()]
    assert minutes(prices(write(lines(f"start,{name},LMP", rows))).frame) == [120, 15, 45, 180]


@pytest.mark.parametrize(
    "document",
    [
        {"start": "2024-01-14T23:00Z", "prices": DAY},
        {
            "timeInterval": {"start": "2024-01-14T23:00Z", "end": "2024-01-15T23:00Z"},
            "resolution": "PT60M",
            "Point": [{"position": n, "price": price} for n, price in enumerate(DAY, 1)],
        },
    ],
)
def test_periods_that_count_from_a_moment(write, document):
    frame = prices(write(json.dumps(document | {"meta": {"unit": "EUR/MWh"}}))).frame
    assert utc(frame["start"])[:2] == ["2024-01-14 23:00", "2024-01-15 00:00"]
    assert (frame["forecast"] * 1000).round().tolist() == DAY and set(minutes(frame)) == {60}


@pytest.mark.parametrize("wide", [False, True])
def test_quarters_of_numbered_hours(write, wide):
    names, values = [f"H{q // 4 + 1}Q{q % 4 + 1}" for q in range(100)], list(map(str, range(100)))
    text = lines("Date,Period,Price", map("2025-10-26,{},{}".format, names, values))
    if wide:
        text = lines(f"Date,{','.join(names)}", [f"2025-10-26,{','.join(values)}"])
    frame = prices(write(text), timezone="Europe/Madrid", unit="EUR/kWh").frame
    assert frame["forecast"].tolist() == list(range(100)) and set(minutes(frame)) == {15}
    assert utc(frame["start"])[0] == "2025-10-25 22:00"


def test_a_price_that_is_dated_in_standard_time_by_definition(write):
    path = write(by_hour("Date,Hour,HOEP", "2024-07-15,{1},{p}"))
    reading = prices(path, timezone="America/Toronto")
    assert utc(reading.frame["start"])[0] == "2024-07-15 05:00" and "HOEP" in reading.warnings[0]
    reading = prices(path, files={path.name: {"timezone": "America/Toronto"}})
    assert utc(reading.frame["start"])[0] == "2024-07-15 04:00"


def test_gmt_in_a_british_summer_is_doubted(write):
    path = write("start,end,kWh\n2024-07-15 08:00 GMT,2024-07-15 12:00 GMT,5\n")
    reading = sessions(path, timezone="Europe/London")
    assert utc(reading.frame["arrival"]) == ["2024-07-15 08:00"] and "GMT" in reading.warnings[0]
    reading = sessions(path, files={path.name: {"timezone": "Europe/London"}})
    assert utc(reading.frame["arrival"]) == ["2024-07-15 07:00"]


def test_a_log_whose_arrivals_creep_from_day_to_day_is_no_meter(write, capsys):
    rows = [f"2024-01-1{d}T0{d}:00Z,2024-01-1{d}T1{d}:00Z,5" for d in range(1, 7)]
    assert inspect(capsys, write(lines("start,end,kWh", rows)))["kind"] == "sessions"


def test_a_name_with_another_kind_of_space_is_the_same_station(write):
    names = ["Bay 1", "Bay\xa01", "Bay\t1", "Bay\xa02"]
    rows = [f"{n},2024-01-1{d}T08:00Z,2024-01-1{d}T12:00Z,5" for d, n in enumerate(names)]
    found = sessions(write(lines("station,start,end,kWh", rows))).frame["station"]
    assert found.tolist() == ["Bay 1", "Bay 1", "Bay 1", "Bay\xa02"]


@pytest.mark.parametrize(
    ("value", "named"), [('\xa0"UTC"', "no-break space"), ("\u201cUTC\u201d", "left double quot")]
)
def test_a_pasted_character_in_a_config_is_named(write, value, named):
    with pytest.raises(InputError, match=f"line 2.*retype the {named}"):
        load_config(write(f"[site]\ntimezone = {value}\n", "site.toml"))
