"""Every method of `evlayers bench`, and who wins.

Run: python benchmarks/rivals.py [--tasks TASK ...] [--seeds N] [--keep FOLDER] [--write]
"""

import argparse

from page import machine, publish, table

import evlayers as ev
from evlayers.cli import console

PAIRS = ("learned", "rule"), ("end_to_end", "two_stage"), ("spo_plus", "linear")


def cell(interval, sign=""):
    estimate, low, high = (f"{100 * value:{sign}z.1f}" for value in interval)
    return f"{estimate} ({low}, {high})"


def leads(results):
    """The first method, and the paired differences that matter most."""
    first = max(results.attempts, key=lambda name: results.share(name).estimate)
    possible = (results.uncontrolled - results.hindsight).sum()
    return {
        "money that can be saved": f"{possible:,.0f} of {results.uncontrolled.sum():,.0f}",
        "first": f"`{first}`",
        "`learned` less the first": cell(results.share("learned", first), "+"),
        **{f"`{one}` less `{other}`": cell(results.share(one, other), "+") for one, other in PAIRS},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=["floor-v1", "spot-v1"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--keep", help="as for 'evlayers bench'")
    parser.add_argument("--write", action="store_true", help="into docs/bench.md")
    args = parser.parse_args()
    with console.progress() as progress:
        found = [
            ev.bench.run(task, seeds=args.seeds, keep=args.keep, progress=progress)
            for task in args.tasks
        ]
    rows = []
    for name, (first, *_) in found[0].attempts.items():
        seconds = f"{first.training_seconds:.0f}, {first.test_seconds:.1f}"
        rows.append([f"`{name}`", *(cell(each.share(name)) for each in found), seconds])
    paired = [leads(each) for each in found]
    rows += [[title, *(each[title] for each in paired), ""] for title in paired[0]]
    header = ["method", *(f"`{task}`" for task in args.tasks), "seconds"]
    notes = (
        f"{args.seeds} seeds. Seconds are processor time on `{args.tasks[0]}` with seed 0: to "
        f"search and train (for `learned`, all of `train`), and to test. {machine()}"
    )
    publish("rivals", f"{table(header, rows)}\n\n{notes}", args.write, "bench.md")


if __name__ == "__main__":
    main()
