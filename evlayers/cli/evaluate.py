"""`evlayers evaluate`."""

import argparse
from pathlib import Path
from typing import Any

from evlayers.cli import console, inputs
from evlayers.errors import InputError
from evlayers.report import sets
from evlayers.report.findings import BilledFindings, Findings, findings_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s RUN [options]"
    inputs.add_run(parser)
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument(
        "--no-sharing",
        action="store_true",
        help="follow each plan to the letter, as chargers do without a load manager",
    )
    parser.add_argument(
        "--walk-forward",
        type=inputs.number(int, 1),
        metavar="N",
        help="cut the test days into N blocks, and train again on all days before each",
    )
    parser.add_argument(
        "--visits",
        type=Path,
        metavar="FILE",
        help="write each visit's need, lack and wait, as CSV or Parquet; needs [control]",
    )
    inputs.add_data(parser, default="the run's")


def run(args: argparse.Namespace) -> int:
    from evlayers.runs.evaluation import evaluate
    from evlayers.runs.storage import load_run
    from evlayers.runs.walk_forward import walk_forward

    trained = inputs.with_meters(args, load_run(args.run, args.device))
    inputs.require_tariff_kept(args, trained)
    if args.visits:
        if trained.control is None:
            raise InputError("--visits needs a run whose config has a [control] table")
        if args.visits.suffix.lower() not in (".csv", ".parquet"):
            raise InputError(f"--visits {args.visits} must end in .csv or .parquet")
        inputs.require_not_input(
            args.visits, inputs.with_flags(args, trained.config), args.run, "--visits"
        )
    sessions, prices = inputs.read_data(args, inputs.with_flags(args, trained.config))
    sharing = False if args.no_sharing else None
    with console.progress() as progress:
        if args.walk_forward:
            evaluation = walk_forward(
                trained,
                sessions,
                prices,
                folds=args.walk_forward,
                sharing=sharing,
                progress=progress,
            )
        else:
            evaluation = evaluate(trained, sessions, prices, sharing=sharing, progress=progress)
    if args.visits:
        _write_visits(args.visits, evaluation)
    if args.json:
        console.print_json(evaluation.summary())
    else:
        print_findings(findings_of(evaluation.summary(), prices.currency if prices else None))
    return 0


def _write_visits(path: Path, evaluation: Any) -> None:
    import pandas as pd

    from evlayers.export.tables import write_frame

    table = pd.concat(evaluation.visits, names=["policy"]).reset_index(0)
    write_frame(path, table.reset_index(drop=True))
    console.note(f"wrote {len(table):,} rows to {path}")


def print_findings(findings: Findings) -> None:
    if isinstance(findings, BilledFindings):
        console.say(" ".join(findings.for_the_owner()) + "\n", wrap=True)
    console.say(f"{findings.period}. {findings.units}\n")
    console.print_table(findings.header(), map(findings.row, findings.policies), bold="learned")
    console.say()
    if isinstance(findings, BilledFindings):
        console.print_table(*findings.months(), left=2)
        console.say()
        if findings.policies["learned"]["visits"]:
            names = dict.fromkeys(("uncontrolled", findings.rival, "learned"))
            console.print_table(["drivers", *names], findings.drivers(*names))
            console.say()
    for sentence in (findings.verdict(), *findings.caveats()):
        console.say(sentence, wrap=True)
    print_sets(findings.summary["sets"])


def print_sets(found: dict[str, Any]) -> None:
    console.say()
    if rows := sets.rows(found):
        console.print_table(sets.HEADER, rows, left=2)
    for sentence in sets.sentences(found):
        console.say(sentence, wrap=True)
