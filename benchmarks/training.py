"""The whole of `train` and `evaluate`, against an earlier commit on the same data and machine.

Run: python benchmarks/training.py --against COMMIT --monthly SESSIONS --overnight SESSIONS PRICES

Each side runs in a fresh process, after its solver has been loaded. The cost is that of the
learned policy on the test days. The commit is taken from this repository's history.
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


def timed(path: str, *files: str) -> dict:
    """The evaluation's summary, with the seconds of both jobs."""
    warnings.simplefilter("ignore")
    config = ev.load_config(path).with_files(*files)
    tiny = ev.Days(torch.ones(1, 2), torch.ones(1, 1, 2), torch.ones(1, 1))
    ev.ChargingLayer(ev.price.Ball(0.1))(tiny).power.sum().backward()
    start = time.perf_counter()
    run = ev.train(config)
    trained = time.perf_counter()
    found = ev.evaluate(run).summary()
    seconds = {"seconds": trained - start, "evaluate_seconds": time.perf_counter() - trained}
    return found | seconds | {"epoch": run.best_epoch}


def apart(code: Path, name: str, files: list[str]) -> dict:
    command = [sys.executable, __file__, "--timed", code / "configs" / f"{name}.toml", *files]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(code)}))


def main() -> None:
    from page import machine, table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", required=True, metavar="COMMIT")
    parser.add_argument("--monthly", nargs=1, metavar="SESSIONS")
    parser.add_argument("--overnight", nargs=2, metavar=("SESSIONS", "PRICES"))
    parser.add_argument("--keep", type=Path, help="the figures' folder of training/results.py")
    args, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", args.against])
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        for name in ("monthly", "overnight"):
            if not (files := getattr(args, name)):
                continue
            old, new = (apart(code, name, files) for code in (Path(folder), ROOT))
            if args.keep:
                (args.keep / f"{name}.json").write_text(json.dumps(new))
            times = [
                f"{old[key]:.0f} / {new[key]:.0f} = {old[key] / new[key]:.1f}×"
                for key in ("seconds", "evaluate_seconds")
            ]
            before, now = (each["policies"]["learned"]["total_cost"] for each in (old, new))
            rows.append([f"`{name}.toml`", *times, f"{now / before - 1:+.2%}"])
    header = ["config", "train, s: then / now", "evaluate", "cost"]
    print(f"{table(header, rows)}\n\n{machine()}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--timed"]:
        print(json.dumps(timed(*sys.argv[2:])))
    else:
        main()
