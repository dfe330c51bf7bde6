import csv
import json

import numpy as np
import pandas as pd
import pytest

from evlayers.errors import InputError
from evlayers.export import tables
from evlayers.export.plans import write_plans
from tests.product.schedules import day_of, random_day

FORMULAS = ["=1+1", "+A1", "-2", "@SUM(A1)", " =1", "\tx"]


def read_table(path):
    return pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_tables_hold_every_days_power_across_chunks(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 500)
    days = [day_of(random_day(seed).power, date=f"2024-05-0{seed}") for seed in (1, 2, 3)]
    (path,) = write_plans(iter(days), tmp_path / f"plans{suffix}")
    table = read_table(path)
    for day, (date, rows) in zip(days, table.groupby("date"), strict=True):
        power = np.zeros_like(day.power)
        steps = day.edges.get_indexer(pd.to_datetime(rows["start"], utc=True))
        power[rows["session"].str[1:].astype(int), steps] = rows["power_kw"]
        assert str(date) == str(day.date)
        np.testing.assert_allclose(power, day.power, atol=1e-4)
        np.testing.assert_allclose(rows["energy_kwh"], rows["power_kw"] / 4, atol=1e-6)


def test_a_known_csv_lists_the_vehicle_that_gets_nothing(tmp_path):
    write_plans([day_of([[0, 6.656], [0, 0]], drivers=['Åse, "A"', None])], tmp_path / "p.csv")
    with (tmp_path / "p.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    at = "2024-05-06T00:{}:00-07:00".format
    assert rows == [
        ["date", "session", "station", "driver", "start", "end", "power_kw", "energy_kwh"],
        ["2024-05-06", "s0", "A0", 'Åse, "A"', at(15), at(30), "6.656", "1.664"],
        ["2024-05-06", "s1", "A1", "", at("00"), at(15), "0", "0"],
    ]


def test_offsets_tell_the_doubled_hour_apart(tmp_path):
    write_plans([day_of([[1.0] * 12], date="2024-11-03")], tmp_path / "plans.csv")
    starts = pd.read_csv(tmp_path / "plans.csv")["start"]
    assert [starts[4], starts[8]] == ["2024-11-03T01:00:00-07:00", "2024-11-03T01:00:00-08:00"]


def test_ids_are_inert_in_csv_and_untouched_elsewhere(tmp_path):
    day = day_of([[1.0]] * len(FORMULAS), stations=FORMULAS)
    for name in ("p.csv", "p.parquet", "p.json"):
        write_plans([day], tmp_path / name)
    assert read_table(tmp_path / "p.csv")["station"].tolist() == [f"'{each}" for each in FORMULAS]
    assert read_table(tmp_path / "p.parquet")["station"].tolist() == FORMULAS
    (entry,) = json.loads((tmp_path / "p.json").read_text())
    assert [vehicle["station"] for vehicle in entry["vehicles"]] == FORMULAS


def test_json_starts_at_the_first_open_step(tmp_path):
    day = day_of([[0, 2.0, 4.0]], first_step=1, base_load=np.array([5.0, 1, 1]))
    write_plans([day], tmp_path / "plans.json")
    (entry,) = json.loads((tmp_path / "plans.json").read_text())
    assert entry["starts"] == ["2024-05-06T00:15:00-07:00", "2024-05-06T00:30:00-07:00"]
    assert entry["vehicles"][0]["power_kw"] == [2, 4]
    assert entry["load_kw"] == [3, 5]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".json"])
def test_a_failure_half_way_leaves_the_earlier_file_and_nothing_else(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 1)
    path = tmp_path / f"plans{suffix}"
    path.write_text("earlier")

    def days():
        yield random_day(0)
        raise OSError(28, "disk")

    with pytest.raises(InputError, match=rf"cannot write .*plans\{suffix}: No space left"):
        write_plans(days(), path)
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]
