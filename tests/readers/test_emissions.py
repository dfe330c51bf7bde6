import pytest

from evlayers.calibration.inputs import read_emissions
from evlayers.config.file import load_config
from evlayers.errors import InputError
from tests.readers.cases import inspect, lines

SITE = '[site]\ntimezone = "UTC"\ncharger_kw = 7\n'


def hourly(header, *cells):
    return lines(f"start,{header}", [f"2024-03-14T0{h}:00Z,{c}" for h, c in enumerate(cells)])


@pytest.mark.parametrize(
    ("header", "cell", "kg"),
    [
        ("kg_per_kwh", 0.4, 0.4),
        ("Carbon intensity gCO₂eq/kWh,Low carbon percentage", "400,35", 0.4),
        ("co2_g_kwh", 400, 0.4),
        ("Emissionsfaktor [kg CO2-eq/MWh]", 400, 0.4),
        ("tCO2e per MWh", 0.4, 0.4),
        ("MOER (lbs/MWh)", 1000, 0.453592),
        ("value,unit", "400,gCO2/kWh", 0.4),
    ],
)
def test_units(capsys, write, header, cell, kg):
    flags = ["--kind=emissions"] * ("unit" in header)
    facts = inspect(capsys, write(hourly(header, cell, cell)), *flags)
    assert (facts["kind"], facts["rows"], facts["mean_kg_per_kwh"]) == ("emissions", 2, kg)
    assert not facts["warnings"]


def test_in_a_config_whose_file_is_replaced(write):
    write(hourly("intensity", 400, 200), "a.csv")
    table = '[control]\n[emissions]\npath = "a.csv"\nprice_per_kg = 0.1\n'
    with pytest.raises(InputError, match=r"no unit.*--unit a\.csv:g/kWh"):
        read_emissions(load_config(write(SITE + table, "site.toml")))
    config = load_config(write(SITE + table + 'unit = "g/kWh"\n', "site.toml"))
    assert read_emissions(config).frame["kg_per_kwh"].tolist() == [0.4, 0.2]
    config = config.with_files(emissions=write(hourly("kg/kWh", 0.5, 0.25), "b.csv"))
    assert read_emissions(config).frame["kg_per_kwh"].tolist() == [0.5, 0.25]
    assert config.emissions.price_per_kg == 0.1


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ("[building]", r"\[building\].*add a \[control\]"),
        ("[emissions]\nprice_per_kg = 0", r"\[emissions\].*add a \[control\]"),
        ("[control]\n[emissions]", "price_per_kg is missing"),
        ("[control]\n[emissions]\nprice_per_kg = -1", "price_per_kg is -1"),
    ],
)
def test_a_table_that_would_be_ignored_is_refused(write, tables, message):
    with pytest.raises(InputError, match=message):
        load_config(write(f"{SITE}{tables}\n", "site.toml"))
