"""Every method of `evlayers bench`, and who wins.

Run: python benchmarks/rivals.py [--tasks TASK ...] [--seeds N] [--keep FOLDER] [--write]
"""

import argparse

from page import machine, publish, table

import evlayers as ev
from evlayers.cli import console


def cell(interval, sign=""):
    estimate, low, high = (f"{100 * value:{sign}z.1f}" for value in interval)
    return f"{estimate} ({low}, {high})"


def verdict(results):
    """The first method, and `learned` against the best of the others."""
    others = [name for name in results.attempts if name != "learned"]
    rival = max(others, key=lambda name: results.share(name).estimate)
    lead = results.share("learned", rival)
    certain = "beyond chance" if lead.low > 0 or lead.high < 0 else "within chance"
    stands = "first, ahead of" if lead.estimate > 0 else "behind"
    possible = (results.uncontrolled - results.hindsight).sum()
    return (
        f"- `{results.task}`, where {possible:,.0f} of {results.uncontrolled.sum():,.0f} can be "
        f"saved: `learned` is {stands} `{rival}`, {certain}: {cell(lead, '+')} points."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=["floor-v1", "spot-v1", "caltech-v1"])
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
    header = ["method", *(f"`{task}`" for task in args.tasks), "seconds"]
    notes = (
        f"{args.seeds} seeds. Seconds are processor time on `{args.tasks[0]}` with seed 0: to "
        f"search and train (for `learned`, all of `train`), and to test. {machine()}"
    )
    text = "\n\n".join([table(header, rows), "\n".join(map(verdict, found)), notes])
    publish("rivals", text, args.write, "bench.md")


if __name__ == "__main__":
    main()
