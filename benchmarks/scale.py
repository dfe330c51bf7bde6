"""Time and memory as vehicles, steps and days grow. Each figure comes from a fresh process.

Run: python benchmarks/scale.py [--battery]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from cases import Case, workdays
from page import DOCS, machine, publish, table

import evlayers as ev

SIZES = ((50, 96), (500, 96), (5000, 96), (50, 288), (500, 288))
DAYS = (1000, 10_000)
BATCH = 8
WITH_A_BATTERY = ((1, 30, 24), (64, 30, 24), (1, 50, 96), (64, 50, 96))  # days, vehicles, steps
TRAINING_DAYS = 100


def peak_megabytes() -> float:
    units = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units


def apart(function: Callable, *arguments: object):
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def layer_cost(vehicles: int, steps: int) -> tuple[float, float, float, float]:
    """On one core, for a day: ms forward, ms backward, iterations and MB."""
    torch.set_num_threads(1)
    small = workdays(1, 2, 8)
    Case(small).layer()(small).power.sum().backward()  # loads the kernels
    before, days = peak_megabytes(), workdays(BATCH, vehicles, steps)
    layer, times = Case(days).layer(), []
    for _ in range(3):
        start = time.perf_counter()
        plan = layer(days)
        middle = time.perf_counter()
        plan.power.square().sum().backward()
        times.append((1e3 * (middle - start) / BATCH, 1e3 * (time.perf_counter() - middle) / BATCH))
    return *min(times), float(plan.iterations.double().mean()), (peak_megabytes() - before) / BATCH


def battery_ratios(count: int, vehicles: int, steps: int) -> list[float]:
    """On one core, the least time with a battery over that without: forward, and both ways."""
    torch.set_num_threads(1)
    days = workdays(count, vehicles, steps)
    layers = [Case(days, smoothing=1e-3).layer() for _ in range(2)]
    layers[1].battery = ev.Battery(4.0 * vehicles, 1.0 * vehicles, 0.95, 0.005, terminal_value=0.03)
    times = []
    for layer in layers * 15:
        start = time.process_time()
        plan = layer(days)
        middle = time.process_time()
        plan.load.square().sum().backward()
        times.append((middle - start, time.process_time() - start))
    least = torch.tensor(times).view(-1, 2, 2).amin(0)
    return (least[1] / least[0]).tolist()


def clarabel_cost(vehicles: int, steps: int) -> float:
    """ms for one day, forward, at the same tolerance."""
    from peers import Clarabel

    case = Case(workdays(1, vehicles, steps))
    return 1e3 * Clarabel(case, 1)(case.layer().tolerance).seconds


def write_site(folder: Path, days: int) -> int:
    """A generated workplace, and the flagship trained briefly on its first days."""
    config = ev.load_config(DOCS.parent / "configs" / "workplace.toml")
    config = config.updated({"training": {"epochs": 1}})
    ev.save_run(ev.train(config, *ev.generate(days=TRAINING_DAYS, vehicles=50).read()), folder)
    site = ev.generate(days=days, vehicles=50)
    site.sessions.to_parquet(folder / "sessions.parquet")
    site.prices.to_parquet(folder / "prices.parquet")
    return len(site.sessions)


def schedule_cost(folder: Path) -> tuple[float, float]:
    """Seconds and MB of the whole `evlayers schedule` command."""
    from evlayers.cli import main

    words = [f"--{name}={folder / name}.parquet" for name in ("sessions", "prices", "out")]
    start = time.perf_counter()
    if main(["schedule", str(folder), *words]) != 0:
        raise RuntimeError("some days were not planned")
    return time.perf_counter() - start, peak_megabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--battery", action="store_true", help="only what a battery costs")
    args = parser.parse_args()
    header = ["days × vehicles × steps", "forward", "forward and backward"]
    ratios = [
        [" × ".join(map(str, size)), *(f"{ratio:.1f}×" for ratio in apart(battery_ratios, *size))]
        for size in WITH_A_BATTERY
    ]
    publish("battery", table(header, ratios), write=True)
    if args.battery:
        return
    sizes = []
    for size in SIZES:
        forward, backward, iterations, memory = apart(layer_cost, *size)
        peer = apart(clarabel_cost, *size)
        rate = 1e3 * (forward + backward) / size[0]
        figures = f"{forward:.1f} {backward:.1f} {rate:.0f} {iterations:.0f} {memory:.1f}".split()
        sizes.append(
            ["{:,} × {}".format(*size), *figures, f"{peer:,.0f}", f"{peer / forward:.0f}×"]
        )
    schedules = []
    for days in DAYS:
        with tempfile.TemporaryDirectory() as folder:
            sessions = apart(write_site, Path(folder), days)
            seconds, memory = apart(schedule_cost, Path(folder))
        figures = f"{days:,} {sessions:,} {seconds:.0f} {1e3 * seconds / days:.1f} {memory:,.0f}"
        schedules.append(figures.split())
    by_size = ["vehicles × steps", "forward, ms", "backward, ms", "both, µs a vehicle"]
    by_size += ["iterations", "MB", "Clarabel forward, ms", "ratio"]
    by_days = ["days scheduled", "sessions", "seconds", "ms a day", "peak MB"]
    parts = table(by_size, sizes), table(by_days, schedules), machine("clarabel")
    publish("scale", "\n\n".join(parts), write=True)


if __name__ == "__main__":
    main()
