import runpy
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "training"


@pytest.mark.parametrize("name", ["own_loop", "own_network", "forecaster"])
def test_a_script_lowers_the_cost_of_later_days(name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.setattr("sys.argv", [name, "--epochs", "2"])
    runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
    costs = [float(line.split(": ")[1]) for line in capsys.readouterr().out.splitlines()]
    assert len(costs) == 3 and costs[-1] < costs[0]
