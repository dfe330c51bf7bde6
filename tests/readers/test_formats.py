import datetime as dt
import gzip
import io
import json
import random
import zipfile

import openpyxl
import pandas as pd
import pytest

from evlayers.data.readers import sources, table
from evlayers.errors import InputError
from tests.readers.cases import HEADER, LOG, assert_is_log, prices, sessions, skipped_rows, utc

FIRST, SECOND = LOG.splitlines()[1:]
SAVED = {
    "semicolons and decimal commas": LOG.replace(",", ";").replace(".", ","),
    "tabs": LOG.replace(",", "\t"),
    "bars": LOG.replace(",", "|"),
    "windows lines": LOG.replace("\n", "\r\n"),
    "old mac lines": LOG.replace("\n", "\r"),
    "no last newline": LOG.strip(),
    "capitals": LOG.upper(),
    "spaces and quotes": "\n".join(
        ", ".join(f'"{cell}"' for cell in row.split(",")) for row in LOG.splitlines()
    ),
    "title": f"Charging report,,,\nFrom,2024-03-01\n,,,\n{LOG}",
    "comments": f"# Exported by the site, for energy, start and end times\n{LOG}",
    "separator line": "sep=;\n" + LOG.replace(",", ";"),
    "empty rows": f"{HEADER}\n\n{FIRST}\n,,,\n   \n{SECOND}\n\n",
    "trailing separators": LOG.replace("\n", ",\n"),
    "totals": f"{LOG}Total,,,19.75\n",
    "row of units": f"station,arrival,departure,energy\n,,,kWh\n{FIRST}\n{SECOND}\n",
    "header repeated": f"{HEADER}\n{FIRST}\n{HEADER}\n{SECOND}\n",
    "units in cells": LOG.replace("_kwh", "").replace("5\n", "5 kWh\n"),
    "wide digits": LOG.replace("12.5", "１２.５").replace("08:30", "０８:３０"),
    "line break in a cell": LOG.replace("A,", '"A\nnorth",'),
}


@pytest.mark.parametrize("name", SAVED)
def test_any_dialect_gives_the_same_sessions(write, name):
    assert_is_log(sessions(write(SAVED[name].encode())))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(write, encoding):
    reading = sessions(write(LOG.replace("A,", "Säule é,"), encoding=encoding))
    assert reading.frame["station"][0] == "Säule é"
    assert any("--encoding" in note for note in reading.notes) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1251", "Пост,Время начала,Время окончания,Энергия kWh"),
        ("gbk", "桩,开始时间,结束时间,电量(kWh)"),
    ],
)
def test_a_code_page_is_told_by_the_header(write, encoding, header):
    assert_is_log(sessions(write(LOG.replace(HEADER, header), encoding=encoding)))


def test_an_encoding_can_be_named(write):
    path = write(LOG.replace("A,", "Łódź,"), encoding="cp1250")
    assert sessions(path, encoding="cp1250").frame["station"][0] == "Łódź"
    with pytest.raises(InputError, match=r"row 2 is not utf-8.*--encoding"):
        sessions(path, encoding="utf-8")


def test_packed_files_are_told_by_content(write):
    assert_is_log(sessions(write(gzip.compress(LOG.encode()), "log.dat")))
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("2.csv", f"{HEADER}\n{SECOND}\n")
        archive.writestr("1.csv", f"{HEADER}\n{FIRST}\n")
        archive.writestr("readme.txt", "Two days")
    assert_is_log(sessions(write(buffer.getvalue(), "logs.zip")))


def test_data_frames_and_parquet(tmp_path):
    text = pd.read_csv(io.StringIO(LOG))
    typed = text.assign(**{c: pd.to_datetime(text[c]) for c in ("arrival", "departure")})
    before = typed.copy()
    typed.to_parquet(tmp_path / "log.parquet")
    for source in (text, typed, typed.set_index("arrival"), tmp_path / "log.parquet"):
        assert_is_log(sessions(source))
    pd.testing.assert_frame_equal(typed, before)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_with_a_cover_sheet_and_typed_cells(tmp_path):
    rows = [
        ["Report"],
        [],
        ["Date", "Start", "Duration", "Energy (kWh)"],
        [dt.date(2024, 3, 14), dt.time(8, 30), dt.timedelta(hours=8.5), 12.5],
        [dt.date(2024, 3, 15), dt.time(9), dt.timedelta(hours=3.25), "7.25"],
    ]
    path = workbook(tmp_path / "log.xlsx", Cover=[["Site", "North"], ["Owner", "City"]], Log=rows)
    reading = sessions(path, timezone="Europe/Berlin")
    assert_is_log(reading)
    assert reading.frame["row"].tolist() == [4, 5]


def test_sheets_are_joined_if_alike_and_chosen_if_not(tmp_path):
    names, first, second = (row.split(",") for row in LOG.splitlines())
    assert_is_log(sessions(workbook(tmp_path / "a.xlsx", Jan=[names, first], Feb=[names, second])))
    other = [["time", "EUR/MWh"], ["2024-01-01 00:00", 1]]
    path = workbook(tmp_path / "b.xlsx", Log=[names, first, second], Prices=other)
    with pytest.raises(InputError, match="Log, Prices with --sheet"):
        sessions(path)
    assert_is_log(sessions(path, sheet="log"))


def test_declared_values_come_from_a_drivers_first_entry(write):
    def entry(at, kwh, leaves):
        day = "Thu, 14 Mar 2024"
        return {
            "modifiedAt": f"{day} {at}:00 GMT",
            "kWhRequested": kwh,
            "requestedDeparture": f"{day} {leaves}:00 GMT",
            "userID": 7,
        }

    stay = {
        "connectionTime": "Thu, 14 Mar 2024 15:00:00 GMT",
        "doneChargingTime": "Thu, 14 Mar 2024 17:00:00 GMT",
        "disconnectTime": "Thu, 14 Mar 2024 23:00:00 GMT",
        "kWhDelivered": 9.5,
        "timezone": "America/Los_Angeles",
    }
    entries = [entry("19:00", 10, "22:55"), entry("15:01", 30, "20:00")]
    items = [stay | {"userID": "007", "userInputs": entries}, stay | {"userInputs": None}]
    reading = sessions(write(json.dumps({"_meta": {}, "_items": items}), "acn.json"))
    assert utc(reading.frame["declared_departure"]) == ["2024-03-14 20:00", None]
    assert utc(reading.frame["departure"]) == ["2024-03-14 23:00"] * 2
    assert reading.frame.loc[0, ["driver", "declared_energy_kwh"]].tolist() == ["007", 30]
    assert reading.timezone == "America/Los_Angeles"


def test_json_lines_and_json_columns(write):
    records = pd.read_csv(io.StringIO(LOG)).to_json(orient="records", lines=True)
    assert_is_log(sessions(write(records)))
    columns = {"unix_seconds": [1704067200, 1704070800], "price": [10, 20], "unit": "EUR / MWh"}
    frame = prices(write(json.dumps(columns))).frame
    assert utc(frame["start"]) == ["2024-01-01 00:00", "2024-01-01 01:00"]
    assert frame["forecast"].tolist() == [0.01, 0.02]


def test_rows_are_numbered_as_a_spreadsheet_shows_them(write):
    text = f'Title\n\n{HEADER}\n"A\nB",x,y,1\n\n{FIRST}\n{SECOND},9\n{SECOND}\nC,2024-03-1'
    reading = sessions(write(text))
    assert reading.frame["row"].tolist() == [6, 8]
    assert skipped_rows(reading, "no real date") == [4]
    assert skipped_rows(reading, "more cells") == [7]
    assert skipped_rows(reading, "ends in the middle") == [9]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (HEADER.encode(), "no rows"),
        (f"{FIRST}\n{SECOND}\n".encode(), "no header"),
        (LOG.replace("A,", '"A,').encode(), "quote.*row 2"),
        (LOG.replace("A,", '"A,').replace("B,", 'B",').encode(), "quote.*row 2"),
        (LOG.replace(".", ",").encode(), "more cells than the header"),
        (gzip.compress(LOG.encode())[:-12], "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"PAR1 and no more", "damaged"),
        (b'{"_items": [{"a": 1},', "damaged"),
        (b"<html><body>Sign in</body></html>", "web page"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as xlsx"),
        (bytes(range(256)), "not a table"),
    ],
)
def test_what_is_no_table_is_refused_by_name(write, content, message):
    with pytest.raises(InputError, match=rf"file\.csv: .*{message}"):
        sessions(write(content))


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot be opened"):
        sessions(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        sessions(tmp_path)


def test_limits(write, monkeypatch):
    many = (HEADER + f"\n{FIRST}" * 300).encode()
    monkeypatch.setattr(table, "MAX_ROWS", 100)
    with pytest.raises(InputError, match="limit of 100 rows"):
        sessions(write(many))
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="larger than the limit"):
        sessions(write(gzip.compress(many)))


@pytest.mark.parametrize("read", [sessions, prices])
def test_damaged_text_is_read_or_refused_but_never_crashes(write, read):
    hours = "".join(f"2024-03-14T0{hour}:00Z,NL,4{hour}.5\n" for hour in range(4))
    sound = (LOG if read is sessions else f"start,zone,price_eur_mwh\n{hours}").encode()
    rng, outcomes = random.Random(0), set()
    for _ in range(150):
        data = bytearray(sound)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data))
            data[at : at + rng.choice([0, 1, 1, 9])] = rng.choice(b',;"\n:-+.e9 \xff').to_bytes()
        try:
            outcomes.add(len(read(write(bytes(data))).frame) > 0)
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
