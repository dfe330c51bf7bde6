"""A rule, read back as the manual describes it, gives the power that `replay` would apply."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from evlayers.errors import InputError
from evlayers.export.ocpp import Profiles, write_requests
from evlayers.export.plans import write_plans
from evlayers.export.rounding import round_day
from evlayers.sets.rules import AffineRule
from tests.product.schedules import day_of

IDS = ["s0", "s1", "s2"]
NEEDS = {"s0": 6.0, "s1": 20.0, "s2": 9.5}


def affine(width):
    rng = np.random.default_rng(width)
    gains = rng.uniform(-1, 1, (3, 4, width)) * (rng.random((3, 4, width)) < 0.7)
    rule = {"base": rng.uniform(3, 4, (3, 4)), "gains": gains}
    rule |= {"low": np.array([5.0, 6, 7]), "high": np.array([9.0, 12, 11])}
    shares = torch.tensor([0.25, 1.0, 0.625], dtype=torch.float64)[None, :, None]
    power = AffineRule(**{k: torch.tensor(v)[None] for k, v in rule.items()}).at(shares)[0]
    return day_of(rule["base"], rule=rule), power.numpy()


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("width", [1, 3])
def test_an_affine_rule_in_a_table(tmp_path, width, suffix):
    day, power = affine(width)
    _, path = write_plans([day], tmp_path / f"plans.{suffix}")
    terms = getattr(pd, f"read_{suffix}")(path)
    needs = terms["depends_on"].map(NEEDS)
    share = ((needs - terms["low_kwh"]) / (terms["high_kwh"] - terms["low_kwh"])).clip(0, 1)
    terms["kw"] = terms["power_kw"] * share.fillna(1)
    assert path.name == f"plans.rule.{suffix}"
    found = terms.pivot_table("kw", "session", "start", "sum")
    np.testing.assert_allclose(found, power, atol=1e-5)


@pytest.mark.parametrize("width", [1, 3])
def test_an_affine_rule_in_json(tmp_path, width):
    day, power = affine(width)
    (path,) = write_plans([day], tmp_path / "plans.json")
    vehicles = json.loads(path.read_text())[0]["rule"]["vehicles"]
    ranges = {each["session"]: (each["low_kwh"], each["high_kwh"]) for each in vehicles}
    shares = {name: np.interp(NEEDS[name], ranges[name], (0, 1)) for name in IDS}
    found = [
        each["base_kw"] + sum(shares[name] * np.array(kw) for name, kw in each["gain_kw"].items())
        for each in vehicles
    ]
    np.testing.assert_allclose(found, power, atol=1e-5)


def test_a_scenario_rule_lists_each_scenario(tmp_path):
    power, stays = np.array([[[1.0, 2, 0], [1, 1, 1]]]), np.array([[[1.0, 1, 0], [1, 0.5, 1]]])
    steps = {"reveal_step": np.asarray(1), "seen_steps": np.asarray(2)}
    day = day_of(power[:, 0], rule={"power": power, "scenarios": stays, **steps})
    table = pd.read_csv(write_plans([day], tmp_path / "plans.csv")[1])
    rule = json.loads(write_plans([day], tmp_path / "plans.json")[0].read_text())[0]["rule"]
    for column, values in (("power_kw", power), ("presence", stays)):
        found = table.pivot_table(column, "scenario", "start", fill_value=0)
        assert found.to_numpy().tolist() == rule["vehicles"][0][column] == values[0].tolist()
    assert set(table["revealed_at"]) == {rule["revealed_at"]} == {"2024-05-06T00:15:00-07:00"}
    assert set(table["seen_until"]) == {rule["seen_until"]} == {"2024-05-06T00:30:00-07:00"}


def test_a_rule_is_not_passed_off_as_a_fixed_profile(tmp_path):
    day, _ = affine(1)
    with pytest.raises(InputError, match="--ocpp"):
        write_requests([day], tmp_path / "requests.json", Profiles(version="1.6"))
    with pytest.raises(InputError, match="--min-amps"):
        round_day(day, 1.2)
