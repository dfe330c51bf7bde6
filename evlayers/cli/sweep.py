"""`evlayers sweep`."""

import argparse
import datetime
from pathlib import Path

from evlayers.cli import console, inputs
from evlayers.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s RUN [options]"
    inputs.add_run(parser)
    values = parser.add_argument_group("values to try; every combination is simulated")
    for flag, kind, shown, text in (
        ("--limit-kw", inputs.number(float, 0), "KW", "the site's limit"),
        ("--cars", inputs.number(float, 0), "FACTOR", "multiplies the drivers, such as 1 1.5 2"),
        ("--tariff", Path, "FILE", "TOML with a config's [tariff], its [bill] or both"),
        ("--full-share", inputs.number(float, 0), "SHARE", "the promise, such as 0.9 0.97"),
    ):
        values.add_argument(
            flag, type=kind, nargs="+", action="extend", default=[], metavar=shown, help=text
        )
    parser.add_argument(
        "--month", type=_month, metavar="YYYY-MM", help="(default: the last whole one)"
    )
    parser.add_argument("--policy", help="any that 'evaluate' lists (default: the config's)")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="an .html page with the plots, or a .csv or .parquet table (default: RUN/sweep.html)",
    )
    inputs.add_data(parser, default="the run's")


def run(args: argparse.Namespace) -> int:
    out = args.out or args.run / "sweep.html"
    if not (args.limit_kw or args.cars or args.tariff or args.full_share):
        raise InputError("give values to try: --limit-kw, --cars, --tariff or --full-share")
    if out.suffix.lower() not in (".html", ".csv", ".parquet"):
        raise InputError(f"--out {out} must end in .html, .csv or .parquet")
    tariffs = {str(path): inputs.read_toml(path, "--tariff") for path in args.tariff}

    from evlayers.export.tables import write_frame
    from evlayers.report import sweep as page
    from evlayers.runs.storage import load_run
    from evlayers.runs.sweep import sweep

    trained = inputs.with_meters(args, load_run(args.run, args.device))
    config = inputs.with_flags(args, trained.config)
    inputs.require_tariff_kept(args, trained)
    inputs.require_not_input(out, config, args.run)
    sessions, prices = inputs.read_data(args, config)
    with console.progress() as progress:
        table = sweep(
            trained,
            sessions,
            prices,
            limit_kw=args.limit_kw,
            cars=args.cars,
            tariffs=tariffs,
            full_share=args.full_share,
            month=args.month,
            policy=args.policy,
            progress=progress,
        )
    console.say(f"{page.lead(table)}\n", wrap=True)
    console.print_table(*page.cells(table))
    if out.suffix.lower() == ".html":
        page.write_sweep(out, table, title=args.run.resolve().name)
    else:
        write_frame(out, table)
    console.say(f"\nWrote {out}.")
    return 0


def _month(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(f"{text}-01")
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a month; write 2024-05") from None
