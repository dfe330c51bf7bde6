"""The whole of `train`, against release 0.1 on the same config, data and machine.

Run: python benchmarks/training.py --sessions FILE --prices FILE [--write]

Each side trains in a fresh process, after its solver has been loaded. The cost is that of the
learned policy on the test days. The release is taken from this repository's history, and
its Numba is installed beside it, in a temporary folder.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import torch

import evlayers as ev

ROOT = Path(__file__).resolve().parent.parent
RELEASE, ITS_NEEDS = "c0c09dc", ("numba>=0.68,<0.69", "llvmlite>=0.50,<0.51")


def timed(path: str, sessions: str, prices: str, epochs: str) -> tuple[float, float, float]:
    """Seconds by the clock and of all cores, and the cost. Only names of release 0.1 are used."""
    warnings.simplefilter("ignore")
    config = ev.load_config(path)
    config = config.updated({"training": {"epochs": int(epochs)}}) if epochs else config
    zone = config.site.timezone
    data = (
        ev.read_sessions(sessions, site_timezone=zone),
        ev.read_prices(prices, site_timezone=zone),
    )
    tiny = ev.Days(torch.ones(1, 2), torch.ones(1, 1, 2), torch.ones(1, 1))
    ev.ChargingLayer(ev.price.Ball(0.1))(tiny).power.sum().backward()

    wall, cpu = time.perf_counter(), time.process_time()
    run = ev.train(config, *data)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu

    planner, test = run.layers["learned"], run.days(*data).between(run.split.test_from).batch()
    with torch.no_grad():
        if config.replan_steps is None:
            outcome = ev.replay(planner(test.expected), test.actual)
        else:
            days = test.expected, test.actual, test.outlook
            outcome = ev.roll(planner, *days, every=config.replan_steps).outcome
    return wall, cpu, float(outcome.cost.mean())


def apart(code: Path, *arguments: object) -> list[float]:
    command = [sys.executable, __file__, "--timed", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(code)}
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    from page import machine, publish, table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", required=True)
    parser.add_argument("--prices", required=True)
    parser.add_argument("--configs", nargs="+", default=["workplace", "rolling"])
    parser.add_argument("--epochs", default="", help="fewer than the configs', for a quick look")
    parser.add_argument("--write", action="store_true", help="into docs/performance.md")
    args, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, *ITS_NEEDS]
        subprocess.run([sys.executable, *install], check=True)
        for name in args.configs:
            job = Path(folder, "configs", f"{name}.toml"), args.sessions, args.prices, args.epochs
            old, new = (apart(code, *job) for code in (Path(folder), ROOT))
            ratios = [f"{old[clock] / new[clock]:.1f}×" for clock in (0, 1)]
            costs = f"{old[2]:.2f}", f"{new[2]:.2f} ({new[2] / old[2] - 1:+.1%})"
            rows.append([f"`{name}.toml`", f"{old[0]:.0f}", f"{new[0]:.0f}", *ratios, *costs])
    header = ["config", "0.1, s", "now, s", "faster", "in CPU time", "cost a day, 0.1", "now"]
    publish("training", f"{table(header, rows)}\n\n{machine()}", args.write)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--timed"]:
        print(json.dumps(timed(*sys.argv[2:])))
    else:
        main()
