"""Time evlayers beside its peers at equal accuracy, and write the table and the plot.

Run: python benchmarks/speed.py [--sessions F --prices F] [--device cuda] [--quick]
"""

import argparse
import os
import statistics
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from unittest.mock import patch

import torch
from accuracy import judge
from cases import Case, logged_days, workdays
from page import DOCS, machine, publish, table
from peers import Clarabel, Layers, Run

from evlayers import InputError
from evlayers.devices import resolve_device

BATCH = 64
ACCURACY = 1e-6
TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9)


@dataclass(frozen=True)
class Timing:
    milliseconds: float  # a day
    error: float  # the worse of the objective's and the constraints', over the days

    @property
    def accurate(self) -> bool:
        return self.error <= ACCURACY


@dataclass(frozen=True)
class Row:
    work: str
    peer: str
    ours: Timing
    theirs: Timing

    @property
    def ratio(self) -> float:
        return self.theirs.milliseconds / self.ours.milliseconds


def error_of(case: Case, power: torch.Tensor) -> float:
    layer, days = case.layer(), case.days[: len(power)]
    layer.tolerance = 1e-9
    best = layer(days).objective.detach()
    objective, violation = judge(layer, days, power.to(days.device))
    return float(
        torch.maximum((objective - best).abs() / best.abs(), violation).nan_to_num(1).max()
    )


def evlayers(case: Case, backward: bool, batch: int = BATCH, repeats: int = 7) -> Run:
    """The median time from `Days` to the plan, or to the gradients, after one call to warm up."""
    batches = [case.days[first : first + batch] for first in range(0, len(case.days), batch)]

    def run(tolerance: float) -> tuple[torch.Tensor, float]:
        layer, seconds = case.layer(), []
        layer.tolerance = tolerance
        for _ in range(repeats + 1):
            powers, start = [], time.perf_counter()
            for days in batches:
                with torch.set_grad_enabled(backward):
                    powers.append(layer(days).power)
                if backward:
                    powers[-1].square().sum().backward()
            if case.days.device.type != "cpu":
                torch.accelerator.synchronize()
            seconds.append(time.perf_counter() - start)
        return torch.cat(powers).detach(), statistics.median(seconds[1:])

    return run


def timed(case: Case, run: Run, tolerances: tuple[float, ...] = TOLERANCES) -> Timing:
    """At the loosest tolerance that is accurate enough; failing that, at the most accurate."""
    timings = []
    for tolerance in tolerances:
        power, seconds = run(tolerance)
        timings.append(Timing(1e3 * seconds / len(power), error_of(case, power)))
        if timings[-1].accurate:
            break
    return min(timings, key=lambda timing: timing.error)


def compare(name: str, case: Case, everyone: bool) -> Iterator[Row]:
    """The slowest peers get the batch's first days only, enough to keep every core busy."""
    work = f"{name}, {'ellipsoid and KL' if case.kl else 'ellipsoid'}"
    both, ours = f"{work}, forward + backward", timed(case, evlayers(case, True))
    few = 4 if case.kl else 8
    moreau = timed(case, Layers(case, "Moreau", 2 * few if case.kl else BATCH))
    yield Row(both, "cvxpylayers + Moreau", ours, moreau)
    if everyone:
        clarabel = timed(case, Layers(case, "Clarabel", few))
        yield Row(both, "cvxpylayers + diffcp/Clarabel", ours, clarabel)
        scs = timed(case, Layers(case, "SCS", few // 2), TOLERANCES[:2])
        yield Row(both, "cvxpylayers + diffcp/SCS", ours, scs)
        each = timed(case, Layers(case, "Moreau", few, one_a_day=True))
        yield Row(both, "cvxpylayers + Moreau, a layer for each day", ours, each)
        default = timed(case, evlayers(case, True), (case.layer().tolerance,))
        yield Row(f"{both}, at the default tolerance", "cvxpylayers + Moreau", default, moreau)
        with patch.dict(os.environ, EVLAYERS_KERNELS="0"):
            plain = timed(case, evlayers(case, True, repeats=1))
        yield Row(f"{both}, without the kernels", "cvxpylayers + Moreau", plain, moreau)
    if not case.kl:
        alone = timed(case, Clarabel(case, BATCH))
        yield Row(f"{work}, forward", "Clarabel alone", timed(case, evlayers(case, False)), alone)
        # One day uses one core, on both sides.
        single = Timing(alone.milliseconds * torch.get_num_threads(), alone.error)
        ours = timed(case, evlayers(case, False, batch=1, repeats=3))
        yield Row(f"{work}, one day, forward", "Clarabel alone", ours, single)


def plot(rows: list[Row]) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(9, 0.42 * len(rows) + 1), layout="constrained")
    labels = [f"{row.work}\nagainst {row.peer}" for row in rows]
    colours = ["#2a6fb0" if row.theirs.accurate else "#b8bec6" for row in rows]
    bars = axes.barh(labels, [row.ratio for row in rows], color=colours, log=True)
    axes.bar_label(bars, [f"{row.ratio:,.0f}×" for row in rows], padding=3)
    axes.set_xlim(1, 3 * max(row.ratio for row in rows))
    axes.set_xlabel("times as fast as the peer (grey: the peer missed the accuracy)")
    axes.tick_params(axis="y", labelsize=8, length=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.invert_yaxis()
    figure.savefig(DOCS / "speed.png", dpi=110)


def cells(row: Row) -> list[str]:
    times = (f"{row.ours.milliseconds:.2f}", f"{row.theirs.milliseconds:,.1f}")
    errors = f"{row.ours.error:.0e} / {row.theirs.error:.0e}"
    missed = "" if row.theirs.accurate else " (missed)"
    return [row.work, row.peer, *times, f"**{row.ratio:,.0f}×**", errors + missed]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sessions", help="the JPL sessions, to time real days as well")
    parser.add_argument("--prices", help="prices for those sessions")
    parser.add_argument("--device", default="cpu", help="where evlayers runs; peers use the CPU")
    parser.add_argument("--quick", action="store_true", help="the headline rows only, not written")
    args = parser.parse_args()
    if bool(args.sessions) != bool(args.prices):
        parser.error("--sessions and --prices go together")
    try:
        device = resolve_device(args.device)
        logged = args.sessions and logged_days(args.sessions, args.prices, BATCH).to(device)
    except InputError as error:
        parser.error(str(error))

    large = workdays(BATCH, 50, 96).to(device)
    cases = [("50 × 96", Case(large), not args.quick)]
    if not args.quick:
        cases.append(("50 × 96", Case(large, 0.3, kl=True), True))
        cases.append(("30 × 24", Case(workdays(BATCH, 30, 24).to(device)), True))
    if logged:
        cases.append(("JPL", Case(logged, 0.3), False))
        cases.append(("JPL", Case(logged, 0.3, kl=True), False))
    rows = []
    for case in cases:
        for row in compare(*case):
            print(*cells(row), sep=" | ", file=sys.stderr)
            rows.append(row)
    if not all(row.ours.accurate for row in rows):
        sys.exit("evlayers missed the accuracy, so there is nothing to compare")
    header = [
        "work",
        "peer",
        "evlayers, ms a day",
        "peer, ms a day",
        "ratio",
        "error: ours / peer's",
    ]
    versions = machine("cvxpylayers", "moreau", "diffcp", "clarabel", "scs")
    text = f"{table(header, [cells(row) for row in rows])}\n\n{versions} Device: {device}."
    publish("speed", text, write=not args.quick)
    if not args.quick:
        plot(rows)


if __name__ == "__main__":
    main()
