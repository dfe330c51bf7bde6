"""Options belong to a file, however they are given, and reach no other unasked."""

import argparse
import json
import zipfile

import pandas as pd
import pytest

from evlayers.calibration.inputs import read_files
from evlayers.cli import inputs, main
from evlayers.config.file import Config, load_config
from evlayers.errors import InputError
from tests.readers.cases import inspect, lines, prices, sessions, utc

SITE = '[site]\ntimezone = "Europe/London"\ncharger_kw = 7\n'
SWAPPED = '[sessions]\npath = "log.csv"\ndate_order = "ydm"\nunit = "Wh"\ntimezone = "UTC"\n'
TARIFF = "[tariff]\nprice = 0.2\n"
LOG = "Start,End,Energy\n2018-0{0}-08 08:00,2018-0{0}-08 16:00,9500\n"
VISITS = "driver,declared_arrival,declared_energy_kwh\nd0,2018-09-03 10:00,10\n"


def day(first_hour, style="%Y-%m-%d %H:%M"):
    times = pd.date_range(f"2024-01-15 0{first_hour}:00", periods=24, freq="h").strftime(style)
    return lines("Time,LMP", [f"{time},{10 + i}" for i, time in enumerate(times)])


@pytest.fixture
def markets(write):
    return [write(day(0), "day_ahead.csv"), write(day(1), "real_time.csv")]


def assert_aligned(frame):
    assert utc(frame["start"])[0] == "2024-01-15 00:00" and len(frame) == 24
    assert frame["forecast"].equals(frame["actual"])


def test_in_python(markets):
    assert_aligned(prices(markets, timezone="UTC", files={"real_*": {"label": "end"}}).frame)
    with pytest.raises(InputError, match=r"--label day_ahead\.csv:start"):
        prices(markets, timezone="UTC", label="end")
    reading = prices(markets[0], timezone="UTC", files={"typo.csv": {"label": "end"}})
    assert "'typo.csv' fit none" in reading.notes[0]


def test_on_the_command_line_also_within_an_archive(capsys, markets, tmp_path):
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for path in markets:
            archive.write(path, path.name)
    for files in (markets, [tmp_path / "both.zip"]):
        flags = ["--label", "real_time.csv:end", "--timezone", "UTC"]
        facts = inspect(capsys, *files, *flags, "--timezone", "day_ahead.csv:-01:00")
        assert (facts["start"], facts["rows"]) == ("2024-01-15T00:00:00Z", 25)
    assert main(["inspect", *map(str, markets), "--label", "rt.csv:end"]) == 2
    assert "rt.csv is not among the files" in capsys.readouterr().err


def test_in_a_config_that_init_writes(write, markets, tmp_path):
    files = [write(LOG.format(1).replace("Energy", "Wh"), "log.csv"), *markets]
    flags = ["--timezone", "Europe/London", "--label", "real_time.csv:end"]
    assert main(["init", *map(str, files), *flags, "--out", str(tmp_path / "site.toml")]) == 0
    assert_aligned(read_files(load_config(tmp_path / "site.toml"))[1].frame)


@pytest.mark.parametrize(
    ("entry", "message"), [('lable = "end"', "key lable"), ('label = "middle"', "label of 'a.csv'")]
)
def test_a_files_bad_option_is_named(write, entry, message):
    with pytest.raises(InputError, match=message):
        load_config(write(f'{SITE}[prices.files."a.csv"]\n{entry}\n', "site.toml"))


def saved(config):
    return Config.model_validate(json.loads(config.with_layouts().model_dump_json()))


def as_released(config):
    """As a run of the first release holds it, without layouts."""
    return Config.model_validate(json.loads(config.model_dump_json()))


@pytest.mark.parametrize("keep", [None, saved, as_released])
def test_a_logs_options_follow_its_export_and_no_other_file(write, keep):
    log = write(LOG.format(1), "log.csv")
    config = load_config(write(SITE + SWAPPED + TARIFF, "site.toml"))
    if keep:
        config = keep(config)
        log.unlink()
    visits, _ = read_files(config.with_files(write(VISITS, "visits.csv")), outcomes=False)
    assert utc(visits.frame["declared_arrival"]) == ["2018-09-03 09:00"]
    assert all("was not applied" in text for text in visits.warnings) and len(visits.warnings) == 2
    newer, _ = read_files(config.with_files(write(LOG.format(2), "newer.csv")))
    assert utc(newer.frame["arrival"]) == ["2018-08-02 08:00"]
    assert any("with the options of log.csv" in message for message in newer.messages)
    if keep is not as_released:
        other = write(LOG.format(2).replace("Start", "Plug in"), "other.csv")
        with pytest.raises(InputError, match=r"--unit other\.csv:kWh"):
            read_files(config.with_files(other))


def test_options_for_no_file_are_meant_for_the_first_that_is_given(write):
    config = load_config(write(SITE + SWAPPED.replace('path = "log.csv"', "") + TARIFF, "a.toml"))
    config = config.with_files(write(LOG.format(1), "any.csv"))
    assert utc(read_files(config)[0].frame["arrival"]) == ["2018-08-01 08:00"]
    visits, _ = read_files(config.with_files(write(VISITS)), outcomes=False)
    assert utc(visits.frame["declared_arrival"]) == ["2018-09-03 09:00"]


def test_a_flag_reaches_the_new_file_and_a_label_does_not(write, markets):
    write(LOG.format(1), "log.csv")
    table = '[prices]\npath = "real_time.csv"\nlabel = "end"\n'
    config = load_config(write(SITE + SWAPPED + table, "site.toml"))
    with pytest.raises(InputError, match=r"--label day_ahead\.csv:start"):
        read_files(config.with_files(prices=markets[0]))
    parser = argparse.ArgumentParser()
    inputs.add_data(parser, default="")
    files = ["--sessions", write(VISITS), "--prices", write(day(0, "%d.%m.%Y %H:%M"), "new.csv")]
    args = parser.parse_args([*map(str, files), "--date-order", "sessions:ydm"])
    visits, priced = read_files(inputs.with_flags(args, config), outcomes=False)
    assert utc(visits.frame["declared_arrival"]) == ["2018-03-09 10:00"]
    assert_aligned(priced.frame)


def test_only_a_neighbour_of_the_same_export_settles_an_order_of_dates():
    def read(first, second, **options):
        files = [pd.DataFrame({"arrival": [f"{date} 08:00"]}) for date in (first, second)]
        return sessions(files, outcomes=False, timezone="UTC", **options)

    assert "read as dmy" in read("28/01/2024", "01/02/2024").notes[0]
    for first, options in (
        ("13/01/2024", {}),  # nearer to 2 January than to 1 February
        ("28-01-2024", {}),
        ("03/02/2024", {"files": {"data frame 1": {"date_order": "dmy"}}}),
    ):
        with pytest.raises(InputError, match=r"data frame 2.*--date-order"):
            read(first, "01/02/2024", **options)


def test_swapping_the_dates_of_a_sound_file_is_noticed():
    times = pd.date_range("2024-01-01", periods=24 * 20, freq="h", tz="UTC")
    reading = prices(pd.DataFrame({"start": times, "LMP": 30}), date_order="ydm")
    assert "meant for another file" in reading.warnings[0]
