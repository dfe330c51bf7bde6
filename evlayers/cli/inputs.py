"""The arguments that name a run, a device and data files, and reading what they name."""

import argparse
import shlex
import sys
import tomllib
from collections.abc import Callable, Collection
from dataclasses import replace
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from evlayers.cli import console
from evlayers.cli.reading import add_reading_flags, with_reading_flags
from evlayers.errors import InputError

if TYPE_CHECKING:
    from evlayers.config.file import Config
    from evlayers.data.readers import Prices, Sessions
    from evlayers.runs.run import Run

_METERS = ("building", "solar", "emissions")


def add_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder that 'train' wrote")
    add_import(parser)


def add_import(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--import",
        dest="imports",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a Python file to run first, which defines classes of your own that the run uses",
    )


def import_files(paths: list[Path]) -> list[ModuleType]:
    """The modules must be kept, or their classes could be collected."""
    modules = []
    for path in paths:
        spec = spec_from_file_location(path.stem, path) if path.is_file() else None
        if spec is None or spec.loader is None:
            raise InputError(f"--import {path} is not a Python file; give one that ends in .py")
        modules.append(module_from_spec(spec))
        sys.modules.setdefault(path.stem, modules[-1])
        spec.loader.exec_module(modules[-1])
    return modules


def add_data(parser: argparse.ArgumentParser, *, default: str, new_days: bool = False) -> None:
    """Add the data files, --device and the reading flags. `default` names the usual files."""
    usual = f" (default: {default})"
    texts = {
        "sessions": "the visits to plan for; they need no outcomes"
        if new_days
        else f"charging sessions{usual}",
        "prices": f"{'forecast' if new_days else 'forecast and realised'} prices{usual}",
        "building": f"the meter readings of a building on the same bill{usual}",
        "solar": f"the output of solar panels on the same meter{usual}",
        "emissions": f"what the grid emits for each kWh{usual}",
    }
    for kind, text in texts.items():
        parser.add_argument(
            f"--{kind}",
            type=Path,
            nargs="+",
            action="extend",
            metavar="FILE",
            required=new_days and kind == "sessions",
            help=text,
        )
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N (default: cpu)")
    add_reading_flags(parser)


def with_flags(args: argparse.Namespace, config: "Config") -> "Config":
    """The config, with the files and the ways of reading them that the command line gives."""
    given = args.sessions, args.prices, args.building, args.emissions, args.solar
    config = config.with_files(*given)
    tables = config.data_tables
    files = {kind: table.paths for kind, table in tables.items()}
    return config.model_copy(
        update={
            kind: with_reading_flags(args, kind, table, files) for kind, table in tables.items()
        }
    )


def with_meters(args: argparse.Namespace, run: "Run") -> "Run":
    """The run, reading the building, solar and emissions files that the command line gives."""
    config, own = with_flags(args, run.config), [k for k in _METERS if getattr(run.config, k)]
    tell_of_unused_meters(args, own, "the run was trained without one")
    return replace(run, config=run.config.model_copy(update={k: getattr(config, k) for k in own}))


def tell_of_unused_meters(args: argparse.Namespace, used: Collection[str], reason: str) -> None:
    for kind in _METERS:
        if getattr(args, kind) and kind not in used:
            console.warn(f"the file of --{kind} is not used, as {reason}")


def read_data(
    args: argparse.Namespace, config: "Config", *, outcomes: bool = True
) -> tuple["Sessions", "Prices | None"]:
    """Read the files that `with_flags` put in `config`, and say what was skipped or assumed."""
    from evlayers.calibration.inputs import read_files

    for kind, paths in (("sessions", config.sessions.paths), ("prices", config.prices.paths)):
        for path in paths:
            if not (getattr(args, kind) or path.exists()):
                raise InputError(
                    f"the config names the {kind} file {path}, which is not there; "
                    f"give its place with --{kind}"
                )
    sessions, prices = read_files(config, outcomes=outcomes)
    for kind, reading in (("sessions", sessions), ("prices", prices)):
        for message in reading.messages if reading else []:
            console.note(f"{kind}: {message}")
    return sessions, prices


def read_toml(path: Path, flag: str = "") -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        named = f"{flag} {path}" if flag else path
        raise InputError(f"cannot read {named}: {error}") from None


def require_tariff_kept(args: argparse.Namespace, run: "Run") -> None:
    if args.prices and run.control is not None and run.config.tariff is not None:
        raise InputError(
            "this run was tuned on its [tariff], which --prices cannot replace; train with "
            "--prices, and put a time-of-use fee on top of them in [bill.grid_fee]"
        )


def require_not_input(out: Path, config: "Config", run: Path, flag: str = "--out") -> None:
    """Refuse to write over a file that the command reads."""
    inputs = [run / "run.json", *(p for table in config.data_tables.values() for p in table.paths)]
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{flag} {out} is one of the inputs; give another name")


def number(kind: type[int] | type[float], least: float) -> Callable[[str], float]:
    """An argparse type for a finite number of at least `least`."""

    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = float("nan")
        if not least <= value < float("inf"):
            what = "whole number" if kind is int else "number"
            raise argparse.ArgumentTypeError(f"{text!r} is not a {what} of {least:g} or more")
        return value

    return parse


def command(*words: object) -> str:
    """A command line that can be pasted, whatever the paths in it hold."""
    return shlex.join(["evlayers", *map(str, words)])
