"""The `evlayers` command.

Each command is a module with `add_arguments(parser)` and `run(args) -> int`. A module imports
torch, pandas and rich only inside `run`, so that `--help` answers at once.
"""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from evlayers import __version__
from evlayers.cli import console
from evlayers.cli.inputs import import_files
from evlayers.cli.reading import join_offsets
from evlayers.errors import InputError, SolveError

__all__ = ["main"]

_COMMANDS = {
    "demo": "train, evaluate and report on generated data",
    "data": "fetch public sessions, prices, meter readings or emissions",
    "inspect": "show what is understood of a file of sessions, prices or meter readings",
    "init": "write a commented config for a site, from its files",
    "compare": "check the simulated site against its real meter or bills",
    "train": "learn a site's uncertainty from its history, and save the run",
    "evaluate": "compare a run's policies on its test days",
    "report": "write a run's results as one HTML file",
    "sweep": "simulate a month at other limits, fleets, tariffs or promises",
    "schedule": "write plans for new days, as a table or as OCPP requests",
    "doctor": "check the solver's kernels on the CPU and on each GPU, and time them",
    "bench": "compare methods on fixed tasks from public data",
    "control": "run the controller beside a charging server: events in, limits out",
}
_FAILED, _BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 1, 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # closed by the caller, as some services do
            setattr(sys, name, io.StringIO())
    try:
        with console.plain_warnings():
            status = _run(argv)
        sys.stdout.flush()
    except (InputError, SolveError) as error:
        console.error(str(error))
        return _BAD_INPUT
    except BrokenPipeError:
        _settle_output()
        return _BROKEN_PIPE
    except (OSError, ImportError) as error:
        if isinstance(error, ImportError) or "shared object" in str(error):
            console.error(
                f"a library could not be loaded: {error}; if memory is capped, raise that"
            )
            return _FAILED
        _settle_output()
        place = f"{error.filename}: " if error.filename else ""
        console.error(f"{place}{error.strerror or error}")
        return _BAD_INPUT
    except MemoryError:
        console.error("out of memory; use fewer days at once, or longer steps")
        return _FAILED
    except KeyboardInterrupt as interruption:
        console.note("; ".join(["interrupted", *getattr(interruption, "__notes__", [])]))
        return _INTERRUPTED
    return status


def _settle_output() -> None:
    """Drop output that cannot be written, or Python's last flush at exit would raise again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _run(argv: Sequence[str] | None) -> int:
    parser = _parser()
    args = parser.parse_args(join_offsets(sys.argv[1:] if argv is None else argv))
    if args.command is None:
        parser.print_help()
        return 0
    args.imported = import_files(getattr(args, "imports", []))
    status: int = import_module(f"{__name__}.{args.command}").run(args)
    return status


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="evlayers",
        description="Plan electric-vehicle charging under uncertainty learned from a site's logs.",
        epilog="Start with 'evlayers demo'. 'evlayers COMMAND --help' lists a command's options.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"evlayers {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, summary in _COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        import_module(f"{__name__}.{name}").add_arguments(command)
    return parser
