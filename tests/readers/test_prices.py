from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from evlayers.data.readers import PriceOptions, Prices, Tariff
from evlayers.errors import InputError
from tests.readers.cases import lines, minutes, prices, skipped_rows, utc

HOURS = [f"2024-03-14T0{hour}:00:00Z" for hour in range(3)]


def hourly(header, *values):
    return lines(f"start;{header}", [f"{t};{v}" for t, v in zip(HOURS, values, strict=False)])


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("Price (EUR/MWh)", "1250", "-40"),
        ("price_usd_per_kwh", "1.25", "-.04"),
        ("Preis ct/kWh", "125,0", "−4,0"),
        ("Agile import price (p/kWh)", "125", "-4"),
        ("Pris (øre/kWh)", "125", "4-"),
        ("Hinta c/kWh", "125", "-4"),
        ("SpotPriceEURMWh", "1.250,00", "-40,00"),
        ("$/MWh", "$1,250.00", "($40.00)"),
        ("LMP", "1250", "-40"),
        ("price", "1250 €/MWh", "-40 €/MWh"),
        ("price;unit", "125;ct/kWh", "-4;ct/kWh"),
    ],
)
def test_units(write, header, first, second):
    reading = prices(write(hourly(header, first, second)))
    assert reading.frame["forecast"].tolist() == pytest.approx([1.25, -0.04])
    assert reading.frame["actual"].equals(reading.frame["forecast"])
    assert "serves as both" in reading.notes[0]


def test_a_price_needs_a_unit(write):
    path = write(hourly("Price (EUR)", 40, 50))
    with pytest.raises(InputError, match=r"no unit.*--unit"):
        prices(path)
    for unit, price in {"MWh": 0.04, "EUR/MWh": 0.04, "ct/kWh": 0.4, "MXN/MWh": 0.04}.items():
        assert prices(path, unit=unit).frame["forecast"][0] == price
    assert "probably per MWh" in prices(path, unit="EUR/kWh").warnings[0]
    with pytest.raises(ValidationError, match="not a unit of price"):
        PriceOptions(unit="cnts/kWh")


@pytest.mark.parametrize(
    "header",
    [
        "real_time_usd_mwh;day_ahead_usd_mwh",
        "Actual (EUR/MWh);Forecast (EUR/MWh)",
        "price EUR/MWh;forecast EUR/MWh",
        "Day-ahead price EUR/MWh;Day-ahead price forecast EUR/MWh",
        "RT_LMP;DA_LMP",
    ],
)
def test_forecast_and_actual_in_one_file(write, header):
    frame = prices(write(hourly(header, "45;40", ";50"))).frame
    assert frame["forecast"].tolist() == [0.04, 0.05]
    np.testing.assert_array_equal(frame["actual"], [0.045, np.nan])


def test_an_empty_column_of_actual_prices_stays_unknown(write):
    frame = prices(write(hourly("day_ahead_eur_mwh;real_time_eur_mwh", "40;", "50;"))).frame
    assert frame["forecast"].tolist() == [0.04, 0.05] and frame["actual"].isna().all()


def test_forecast_and_actual_in_two_files_at_two_steps(write):
    halves = [f"2024-03-14T0{i // 2}:{i % 2 * 3}0Z,{i + 1}0" for i in range(4)]
    files = [
        write(lines("start,EUR/MWh", halves), "real_time.csv"),
        write(hourly("EUR/MWh", 40, 50), "day_ahead.csv"),
    ]
    frame = prices(files).frame
    assert frame["forecast"].tolist() == [0.04, 0.04, 0.05, 0.05]
    assert frame["actual"].tolist() == [0.01, 0.02, 0.03, 0.04]


def test_markets_and_components_in_rows(write):
    kinds = {"DAM;LMP": 40, "DAM;MCC": 1, "RTM;LMP": 45, "RTM;MCC": 2}
    rows = [f"{time};{kind};0;{value}" for kind, value in kinds.items() for time in HOURS]
    frame = prices(write(lines("start;MARKET_RUN_ID;LMP_TYPE;POS;MW", rows))).frame
    assert frame[["forecast", "actual"]].to_numpy().tolist() == [[0.04, 0.045]] * 3


def test_the_whole_price_is_taken_among_its_components(write):
    header = "pnode_id;system_energy_price_da;total_lmp_da;congestion_price_da;version_nbr"
    frame = prices(write(hourly(header, "7;38;40;2;1", "7;47;50;3;1"))).frame
    assert frame["forecast"].tolist() == [0.04, 0.05]


def test_several_files_continue_one_series(write):
    later = lines("Time (UTC),Price (ct/kWh)", ["2024-03-14 03:00,7", "2024-03-14 04:00,8"])
    files = [write(later, "b.csv"), write(hourly("Day-ahead EUR/MWh", 40, 50, 60), "a.csv")]
    for source in (files, [*files, files[0]]):
        frame = prices(source).frame
        assert (
            frame["forecast"].tolist() == frame["actual"].tolist() == [0.04, 0.05, 0.06, 0.07, 0.08]
        )


def test_one_zone_must_be_chosen(write):
    wide = write(hourly("DK1 [€/MWh];DK10 [€/MWh]", "10;20", "11;21"), "wide.csv")
    rows = [
        f"{t};{zone};{p + i}"
        for i, t in enumerate(HOURS[:2])
        for zone, p in (("DK1", 10), ("DK10", 20))
    ]
    long = write(lines("start;PriceArea;EUR/MWh", rows), "long.csv")
    for path in (wide, long):
        for wrong in (None, "SE3"):
            with pytest.raises(InputError, match=r"DK1.*DK10.*--select"):
                prices(path, select=wrong)
        assert prices(path, select="dk1").frame["forecast"].tolist() == [0.01, 0.011]


def test_a_zone_and_a_column_can_both_be_chosen(write):
    rows = [f"{t};{zone};300;{p}" for t in HOURS for zone, p in (("DK1", 40), ("DK2", 50))]
    path = write(lines("HourUTC;PriceArea;SpotPriceDKK;SpotPriceEUR", rows))
    reading = prices(path, select=["DK2", "EUR"], unit="MWh")
    assert reading.frame["forecast"].tolist() == [0.05] * 3 and reading.currency == "EUR"


def test_a_selection_that_is_not_there_is_refused(write):
    with pytest.raises(InputError, match="named 'NL'"):
        prices(write(hourly("zone;EUR/MWh", "BE;40", "BE;50")), select="NL")


def test_two_prices_for_one_time(write):
    path = write(hourly("EUR/MWh", 40, 50) + f"{HOURS[1]};70\n")
    with pytest.raises(InputError, match=r"T01:00:00Z.*row 3.*row 4.*--duplicates"):
        prices(path)
    for rule, price in {"first": 0.05, "last": 0.07, "mean": 0.06}.items():
        assert prices(path, duplicates=rule).frame["forecast"][1] == pytest.approx(price)


def test_two_currencies_are_refused(write):
    with pytest.raises(InputError, match="EUR and GBP"):
        prices(write(hourly("forecast EUR/MWh;actual GBP/MWh", "1;2", "3;4")))


@pytest.mark.parametrize(
    ("starts", "lengths"),
    [
        ([0, 60, 120, 135, 150, 165], [60, 60, 15, 15, 15, 15]),
        ([0, 15, 30, 45, 60, 120, 180], [15, 15, 15, 15, 60, 60, 60]),
        ([0, 15, 30, 90, 105, 120], [15] * 6),
        ([0, 15, 30, 60, 90, 105, 120], [15] * 7),
        ([0, 60, 120, 240, 360, 420], [60] * 6),
        ([0, 5, 10, 15, 30, 45, 60, 90, 120], [5, 5, 5, 15, 15, 15, 30, 30, 30]),
    ],
)
def test_steps_may_change_but_no_price_is_stretched_over_a_gap(starts, lengths):
    index = pd.Timestamp("2024-03-14", tz="UTC") + pd.to_timedelta(starts, unit="min")
    source = pd.DataFrame({"EUR/MWh": np.arange(len(starts)) + 40.0}, index)
    reading = prices(source.sample(frac=1, random_state=0))
    assert minutes(reading.frame) == lengths
    assert reading.frame["forecast"].is_monotonic_increasing
    has_gap = sum(lengths) < starts[-1] + lengths[-1]
    assert any("without a price" in warning for warning in reading.warnings) == has_gap


def test_an_unpublished_price_is_unknown_and_zero_is_a_price(write):
    reading = prices(write(hourly("EUR/MWh", 0, "n/e", 40)))
    forecast, _ = reading.on_grid(pd.date_range(HOURS[0], periods=5, freq="h"))
    np.testing.assert_array_equal(forecast, [0, np.nan, 0.04, np.nan])
    assert skipped_rows(reading, "no price") == [3]


def test_times_that_may_be_ends_need_a_label(write):
    times = pd.date_range("2024-03-14 00:30", periods=48, freq="30min", tz="UTC")
    source = pd.DataFrame({"timestamp": times, "EUR/MWh": 40})
    with pytest.raises(InputError, match="--label end"):
        prices(source)
    assert utc(prices(source, label="end").frame["start"])[0] == "2024-03-14 00:00"
    assert utc(prices(source, label="start").frame["start"])[0] == "2024-03-14 00:30"
    settled = source.rename(columns={"timestamp": "SETTLEMENTDATE"})
    assert utc(prices(settled).frame["start"])[0] == "2024-03-14 00:00"


def test_hours_with_quarters(write):
    rows = [f"03/14/2024,{h},{q},HB_WEST,{h}{q}" for h in range(1, 25) for q in range(1, 5)]
    header = "Delivery Date,Delivery Hour,Delivery Interval,Settlement Point Name,"
    frame = prices(write(lines(f"{header}Settlement Point Price", rows)), timezone="UTC").frame
    assert utc(frame["start"])[5] == "2024-03-14 01:15" and frame["forecast"][5] == 0.022
    assert minutes(frame) == [15] * 96


def test_a_lone_price_needs_a_length(write):
    path = write(hourly("EUR/MWh", 40))
    with pytest.raises(InputError, match="--step-minutes"):
        prices(path)
    assert minutes(prices(path, step_minutes=1440).frame) == [1440]


def test_the_frame_can_be_read_again(write):
    frame = prices(write(hourly("forecast EUR/MWh;actual EUR/MWh", "40;41", "50;", "60;59"))).frame
    pd.testing.assert_frame_equal(prices(frame).frame, frame)


def test_means_on_a_grid_equal_means_over_minutes():
    rng = np.random.default_rng(0)
    bounds = np.append(0, rng.choice([5, 15, 30, 60], 60).cumsum())
    price = np.where(rng.random(60) < 0.05, np.nan, rng.normal(size=60))
    kept = rng.random(60) > 0.05
    by_minute = np.repeat(np.where(kept, price, np.nan), np.diff(bounds))
    times = pd.to_datetime(bounds, unit="m", utc=True)
    frame = pd.DataFrame(
        {"start": times[:-1], "end": times[1:], "forecast": price, "actual": -price}
    )
    edges = np.sort(rng.choice(bounds[-1], 120, replace=False)).reshape(4, 30)
    forecast, actual = Prices(frame[kept]).on_grid(edges.astype("datetime64[m]"))
    expected = [[by_minute[a:b].mean() for a, b in pairwise(day)] for day in edges]
    assert 0 < np.isnan(expected).mean() < 0.5
    np.testing.assert_allclose(forecast, expected, atol=1e-12)
    np.testing.assert_array_equal(actual, -forecast)


TARIFF = Tariff(
    price=0.2,
    periods=[
        {"start": "16:00", "end": "21:00", "price": 0.5, "days": "weekdays", "months": [3]},
        {"start": "23:10", "end": "6:00", "price": 0.1},
    ],
    holidays=["2024-03-29"],
)


@pytest.mark.parametrize(
    ("local", "price"),
    [
        ("2024-03-28 16:00", 0.5),
        ("2024-03-28 21:00", 0.2),
        ("2024-03-28 23:05", 0.2),
        ("2024-03-28 23:10", 0.1),
        ("2024-03-29 16:00", 0.2),
        ("2024-03-30 16:00", 0.2),
        ("2024-03-31 05:55", 0.1),
        ("2024-03-31 06:00", 0.2),
        ("2024-04-01 16:00", 0.2),
    ],
)
def test_a_tariff_follows_the_local_clock_and_calendar(local, price):
    series = TARIFF.prices("2024-03-28", "2024-04-01", "Europe/Berlin")
    assert sum(minutes(series.frame)) == (5 * 24 - 1) * 60
    forecast, actual = series.on_grid(
        pd.date_range(local, periods=2, freq="5min", tz="Europe/Berlin")
    )
    assert forecast[0] == actual[0] == price


@pytest.mark.parametrize(
    ("period", "message"),
    [
        ({"start": "20:00", "end": "02:00"}, "periods 1 and 2 overlap"),
        ({"start": "25:00"}, "not a time of day"),
        ({"start": "08:00", "end": "08:00"}, "start equals end"),
        ({"days": ["someday"]}, "days"),
        ({"days": ["monthly"]}, "days"),
    ],
)
def test_a_bad_tariff_is_refused(period, message):
    with pytest.raises(ValidationError, match=message):
        Tariff(price=0.2, periods=[{"end": "06:00", "price": 0.1}, period | {"price": 0.3}])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Year,Month,Day,Hour,EUR/MWh", "2024,3,14,{hour},{price}"),
        (",Hours,EUR/MWh", "14-03-2024,{hour:02}\xa0-\xa0{next:02},{price}"),
        ("H,Date,Hour Ending,LMP", "D,03/14/2024,{next:02},{price}"),
        ("Kuupäev,Hind EUR/MWh", "14.03.2024 {hour}:00,{price}"),
        (",EUR/MWh", "2024-03-14 {hour}:00Z,{price}"),
        ("Date (HE),Average price ($/MWh)", "03/14/2024 {next:02},{price}"),
    ],
)
def test_other_layouts_of_a_day(write, header, row):
    rows = [row.format(hour=hour, next=hour + 1, price=hour + 40) for hour in range(24)]
    frame = prices(write(lines(header, rows)), timezone="UTC").frame
    assert utc(frame["start"]) == [f"2024-03-14 {hour:02}:00" for hour in range(24)]
    assert (frame["forecast"] * 1000).tolist() == pytest.approx(range(40, 64))


@pytest.mark.parametrize("label", [lambda hour: f"HE {hour + 1}", lambda hour: f"{hour:02}:00"])
def test_a_column_for_each_hour(write, label):
    header = ",".join(["Date", *map(label, range(24)), "Average"])
    days = [",".join([f"2024-03-{d}", *(f"{d}{h:02}" for h in range(24)), "0"]) for d in (14, 15)]
    frame = prices(write(lines(header, days)), timezone="UTC", unit="EUR/MWh").frame
    assert len(frame) == 48
    assert (frame["forecast"] * 1000).round().tolist() == [
        t.day * 100 + t.hour for t in frame.start
    ]
