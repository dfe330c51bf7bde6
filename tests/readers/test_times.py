import numpy as np
import pandas as pd
import pytest

from evlayers.data.readers import read_sessions
from evlayers.errors import InputError
from tests.readers.cases import lines, minutes, prices, sessions, skipped_rows, utc

BERLIN = "Europe/Berlin"


def arrivals(*written, name="arrival", **options):
    return utc(sessions(pd.DataFrame({name: written}), outcomes=False, **options).frame["arrival"])


@pytest.mark.parametrize(
    "written",
    [
        "2024-03-14 15:05",
        "2024-03-14T15:05:00.000",
        "2024/3/14 15:05:00",
        "14.03.2024 15:05",
        "14.03.24, 15.05",
        "14. 3. 2024 15:05",
        "14-03-2024 15h05",
        "14/03/2024 - 15:05",
        "3/14/2024 3:05 PM",
        "3/14/24 3:05:00 p.m.",
        "14 Mar 2024 15:05",
        "14-MAR-24 15:05",
        "14MAR2024:15:05:00",
        "Donnerstag, 14. März 2024 um 15:05 Uhr",
        "14 de marzo de 2024 15:05",
        "March 14th, 2024 at 3:05pm",
        "Thu Mar 14 15:05:00 2024",
        "2024年3月14日 15:05",
        "20240314T150500",
        "202403141505",
        "45365.62847222",
        45365.62847222,
        "2024-03-14T14:05:00Z",
        "2024-03-14 14:05:00+00",
        "2024-03-14T19:35+0530",
        "2024-03-14 07:05:00 -07:00",
        "2024-03-14T15:05+01:00[Europe/Berlin]",
        "Thu, 14 Mar 2024 14:05:00 GMT",
        "2024-03-14 10:05 EDT",
        "2024-03-14 15:05 (CET)",
        "2024-03-14 16:05 UTC+2",
        1710425100,
        "1710425100000",
        pd.Timestamp("2024-03-14 15:05"),
    ],
)
def test_spellings_of_one_instant(written):
    assert arrivals(written, timezone=BERLIN) == ["2024-03-14 14:05"]


@pytest.mark.parametrize(
    "style", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %B %Y %T"]
)
def test_random_times_survive_being_written(style):
    seconds = np.sort(np.random.default_rng(0).integers(1e9, 2e9, 2000))
    times = pd.to_datetime(seconds, unit="s", utc=True)
    frame = pd.DataFrame({"arrival": times.strftime(style)})
    assert (sessions(frame, outcomes=False, timezone="UTC").frame["arrival"] == times).all()


def test_day_or_month_first_is_never_guessed():
    dates = "01/02/2024 08:00", "03/02/2024 08:00"
    with pytest.raises(InputError, match=r"'01/02/2024 08:00' \(row 1.*--date-order dmy or mdy"):
        arrivals(*dates, timezone="America/Chicago")
    assert arrivals(*dates, timezone="UTC", date_order="dmy")[0] == "2024-02-01 08:00"
    assert arrivals(*dates, timezone="UTC", date_order="mdy")[0] == "2024-01-02 08:00"
    assert arrivals(*dates, "13/02/2024 08:00", timezone="UTC")[0] == "2024-02-01 08:00"
    with pytest.raises(InputError, match="year first"):
        arrivals("19/05/01 08:00", "19/05/30 08:00", timezone="UTC")


def test_contradictory_date_orders_are_refused():
    with pytest.raises(InputError, match=r"row 1.*day first.*row 2.*month"):
        arrivals("13/02/2024 08:00", "02/14/2024 08:00", timezone="UTC")
    with pytest.raises(InputError, match="no date in the order mdy"):
        arrivals("13/02/2024 08:00", timezone="UTC", date_order="mdy")


def test_one_file_settles_the_date_order_of_its_series():
    files = [pd.DataFrame({"arrival": [f"{day}/02/2024 08:00"]}) for day in ("01", "13")]
    frame = sessions(files, outcomes=False, timezone="UTC").frame
    assert utc(frame["arrival"]) == ["2024-02-01 08:00", "2024-02-13 08:00"]


def test_a_time_needs_a_zone():
    frame = pd.DataFrame({"arrival": ["2024-07-01 08:00"]})
    with pytest.raises(InputError, match=r"no time zone.*--timezone"):
        sessions(frame, outcomes=False)
    reading = read_sessions(frame, outcomes=False, site_timezone=BERLIN)
    assert utc(reading.frame["arrival"]) == ["2024-07-01 06:00"]
    assert BERLIN in reading.notes[0]


@pytest.mark.parametrize(
    ("name", "option", "hour"),
    [
        ("Start (UTC)", BERLIN, "08"),
        ("UTCTransactionStart", None, "08"),
        ("Start (CET)", "Europe/Helsinki", "06"),
        ("Start (CET)", "+01:00", "07"),
        ("Start (UTC+10)", None, "22"),
        ("start_ept", None, "12"),
        ("Start (EST)", None, "13"),
        ("Start (EST)", "America/New_York", "12"),
        ("Start (Europe/London)", None, "07"),
        ("Date et heure de début", BERLIN, "06"),
    ],
)
def test_zones_in_a_columns_name(name, option, hour):
    assert arrivals("2024-07-01 08:00", name=name, timezone=option)[0][11:13] == hour


def test_sessions_through_clock_changes(write):
    text = """
        start,end,kWh
        2024-03-31 01:30,2024-03-31 03:30,1
        2024-03-31 02:30,2024-03-31 05:00,2
        2024-10-26 22:00,2024-10-27 06:00,3
        2024-10-27 02:50,2024-10-27 02:10,4
        """
    reading = sessions(write(text), timezone=BERLIN)
    stays = (reading.frame["departure"] - reading.frame["arrival"]).dt.total_seconds() / 60
    assert stays.tolist() == [60, 9 * 60, 20]
    assert skipped_rows(reading, "clock skips") == [3]
    assert "repeats in autumn" in reading.warnings[0] and "row 5" in reading.warnings[0]


def day_of(date, step, zone):
    """The edges of a local day's steps."""
    first, last = (pd.Timestamp(date) + pd.Timedelta(days=n) for n in (0, 1))
    return pd.date_range(first.tz_localize(zone), last.tz_localize(zone), freq=f"{step}min")


def wall(time, plus=0):
    return f"{time.tz_localize(None) + pd.Timedelta(minutes=plus):%d.%m.%Y %H:%M}"


LAYOUTS = {
    "start": ("Start", lambda a, b, i, step: wall(a)),
    "end by the new clock": ("Interval Ending", lambda a, b, i, step: wall(b)),
    "end by the old clock": ("Interval Ending", lambda a, b, i, step: wall(a, step)),
    "start and end": ("From,To", lambda a, b, i, step: f"{wall(a)},{wall(b)}"),
    "inclusive end": ("From,To", lambda a, b, i, step: f"{wall(a)},{wall(a, step - 1)}"),
    "range": ("MTU", lambda a, b, i, step: f"{wall(a)} - {wall(a, step)}"),
    "range with zones": ("MTU", lambda a, b, i, step: f"{wall(a)} ({a:%Z}) - {wall(b)} ({b:%Z})"),
    "range on one date": ("Period", lambda a, b, i, step: f"{wall(a)}-{wall(a, step)[11:]}"),
    "date and range": ("Date,Hours", lambda a, b, i, step: f"{a:%F,%R}-{wall(a, step)[11:]}"),
    "date, from and to": ("Datum,von,bis", lambda a, b, i, step: f"{a:%F,%R},{b:%R}"),
    "date and time": ("Date,Time", lambda a, b, i, step: f"{a:%F,%R}"),
    "counted periods": ("Date,Period", lambda a, b, i, step: f"{a:%F},{i + 1}"),
    "offsets": ("timestamp", lambda a, b, i, step: a.isoformat()),
    "zone column": ("Time,Time Zone", lambda a, b, i, step: f"{wall(a)},{a:%Z}"),
}


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("step", [15, 60])
@pytest.mark.parametrize("date", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_prices_through_clock_changes(write, layout, date, step, backwards):
    header, label = LAYOUTS[layout]
    edges = day_of(date, step, BERLIN)
    rows = [f"{label(edges[i], edges[i + 1], i, step)},{i + 1}" for i in range(len(edges) - 1)]
    path = write(lines(f"{header},EUR/MWh", rows[::-1] if backwards else rows))
    reading = prices(path, timezone=BERLIN)
    assert utc(reading.frame["start"]) == utc(edges[:-1].tz_convert("UTC"))
    assert set(minutes(reading.frame)) == {step}
    assert (reading.frame["forecast"] * 1000).tolist() == pytest.approx(range(1, len(edges)))
    assert not reading.skipped and not reading.warnings


@pytest.mark.parametrize("date", ["2024-03-10", "2024-11-03"])
@pytest.mark.parametrize(
    ("header", "label"),
    [
        ("Hour Ending,Repeated Hour Flag", lambda t: f"{t.hour + 1:02}:00,{'NY'[t.fold]}"),
        ("Hour Ending", lambda t: f"{t.hour + 1:02}{'X' * t.fold}"),
        ("Hour", lambda t: t.hour),
    ],
)
def test_hours_numbered_by_the_clock(write, date, header, label):
    starts = day_of(date, 60, "America/Chicago")[:-1]
    rows = [f"{t:%F},{label(t)},{i + 1}" for i, t in enumerate(starts)]
    frame = prices(write(lines(f"Date,{header},LMP", rows)), timezone="America/Chicago").frame
    assert utc(frame["start"]) == utc(starts.tz_convert("UTC"))
    assert frame["forecast"].is_monotonic_increasing


def test_the_repeated_hour_settles_the_date_order(write):
    rows = [f"11/03/2024 0{hour}:00,{price}" for price, hour in enumerate([0, 1, 1, 2], 20)]
    frame = prices(write(lines("Time,$/MWh", rows)), timezone="America/New_York").frame
    assert utc(frame["start"]) == [f"2024-11-03 0{hour}:00" for hour in (4, 5, 6, 7)]


def test_a_price_in_the_skipped_hour_points_to_the_wrong_zone(write):
    rows = [f"2024-03-31 0{hour}:00,40" for hour in range(5)]
    reading = prices(write(lines("start,EUR/MWh", rows)), timezone=BERLIN)
    assert skipped_rows(reading, "clock skips") == [4]
    assert "--timezone" in reading.warnings[0]
