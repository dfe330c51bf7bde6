"""Shorthands for the readers' tests. All data in these tests is made up."""

import json

import pandas as pd

from evlayers.cli import main
from evlayers.data.readers import (
    LoadOptions,
    PriceOptions,
    SessionOptions,
    read_load,
    read_prices,
    read_sessions,
)

HEADER = "station,arrival,departure,energy_kwh"
LOG = f"""{HEADER}
A,2024-03-14T08:30:00+01:00,2024-03-14T17:00:00+01:00,12.5
B,2024-03-15T09:00:00+01:00,2024-03-15T12:15:00+01:00,7.25
"""


def sessions(source, outcomes=True, **options):
    return read_sessions(source, SessionOptions(**options), outcomes=outcomes)


def prices(source, **options):
    return read_prices(source, PriceOptions(**options))


def load(source, **options):
    return read_load(source, LoadOptions(**options))


def inspect(capsys, *words):
    assert main(["inspect", "--json", *map(str, words)]) == 0
    return json.loads(capsys.readouterr().out)


def utc(times):
    """Times as short text in UTC."""
    return [None if pd.isna(t) else t.strftime("%Y-%m-%d %H:%M") for t in times]


def minutes(frame):
    return ((frame["end"] - frame["start"]).dt.total_seconds() / 60).tolist()


def lines(header, rows):
    return "\n".join([header, *rows]) + "\n"


def skipped_rows(reading, reason):
    return [row for why, rows in reading.skipped.items() if reason in why for row in rows]


def assert_is_log(reading):
    """The two sessions of `LOG`, and no others."""
    assert utc(reading.frame["arrival"]) == ["2024-03-14 07:30", "2024-03-15 08:00"]
    assert utc(reading.frame["departure"]) == ["2024-03-14 16:00", "2024-03-15 11:15"]
    assert reading.frame["energy_kwh"].tolist() == [12.5, 7.25]
    assert not reading.skipped
