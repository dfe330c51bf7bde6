"""`evlayers report`."""

import argparse
import datetime
from pathlib import Path

from evlayers.cli import console, inputs
from evlayers.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s RUN [options]"
    inputs.add_run(parser)
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="an .html file (default: RUN/report.html)"
    )
    parser.add_argument(
        "--day",
        type=_date,
        action="append",
        default=[],
        metavar="DATE",
        help="a test day to draw; can be repeated (default: a typical, the best and the worst)",
    )
    parser.add_argument("--title", metavar="TEXT", help="the heading (default: the run's name)")
    parser.add_argument("--note", metavar="TEXT", help="a line under it, such as the data's source")
    inputs.add_data(parser, default="the run's")


def run(args: argparse.Namespace) -> int:
    out = args.out or args.run / "report.html"
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {out} must end in .html")

    from evlayers.report.page import write_report
    from evlayers.runs.evaluation import evaluate
    from evlayers.runs.storage import load_run

    trained = inputs.with_meters(args, load_run(args.run, args.device))
    inputs.require_tariff_kept(args, trained)
    sessions, prices = inputs.read_data(args, inputs.with_flags(args, trained.config))
    with console.progress() as progress:
        evaluation = evaluate(trained, sessions, prices, progress=progress)
    title = args.title or args.run.resolve().name
    write_report(
        out, trained, evaluation, sessions, prices, title=title, note=args.note, dates=args.day
    )
    console.say(f"Wrote {out}.")
    return 0


def _date(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date; write 2024-05-06") from None
