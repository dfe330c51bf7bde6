import json
import runpy
from pathlib import Path

import evlayers as ev
from evlayers.control.rules import RULES
from tests.control import sites

SCRIPT = Path(__file__).parents[2] / "training" / "results.py"


def test_the_results_page_is_made_of_the_kept_figures(tmp_path, monkeypatch):
    sessions, prices = ev.generate(days=30, vehicles=6).write(tmp_path)
    quick = {"site": {"step_minutes": 60}, "training": {"epochs": 1}, "split": {"test_from": None}}
    options = {"sessions": sessions, "prices": prices, "changes": json.dumps(quick)}
    options |= {"out": tmp_path / "page.md", "keep": tmp_path}
    words = [f"--{name}={value}" for name, value in options.items()]
    for names in (["workplace", "gamma"], ["cvar", "small_workplace"]):
        monkeypatch.setattr("sys.argv", ["results", *words, "--only", *names])
        runpy.run_path(str(SCRIPT), run_name="__main__")
    page = (tmp_path / "page.md").read_text(encoding="utf-8")
    for name in ("workplace", "gamma", "cvar", "small_workplace"):
        figures = json.loads((tmp_path / f"{name}.json").read_text())
        assert f"| {figures['policies']['learned']['mean_cost']:.2f} |" in page
    assert page.count("Not run.") == 7


def test_a_site_through_time_is_shown_beside_its_best_rule():
    figures = ev.evaluate(sites.trained(), *sites.data()).summary() | {"seconds": 1, "epoch": 3}
    page = runpy.run_path(str(SCRIPT))["page"]({"monthly": figures}, Path("none"))
    totals = {name: found["total_cost"] for name, found in figures["policies"].items()}
    assert f"| `learned` | {totals['learned']:,.0f} |" in page
    assert f"the best rule, `{min(RULES, key=totals.get)}`" in page and "kept epoch 3" in page
