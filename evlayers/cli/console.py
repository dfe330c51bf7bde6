"""Printing: results to standard output, everything else to standard error."""

import json
import math
import os
import re
import shutil
import sys
import textwrap
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

# Control characters in a user's file could otherwise move the cursor or retitle the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_UNLIMITED_WIDTH = 10_000
_LOG_SECONDS = 5


def leads() -> bool:
    """False in all processes of a `torchrun` but the first, which alone prints and writes."""
    return os.environ.get("RANK", "0") == "0" or "WORLD_SIZE" not in os.environ


def say(text: str = "", *, wrap: bool = False) -> None:
    """Print a line of results. `wrap` breaks prose between words to fit a terminal."""
    if wrap and sys.stdout.isatty():
        text = textwrap.fill(
            text, min(shutil.get_terminal_size().columns, 100), break_on_hyphens=False
        )
    if leads():
        print(_printable(text, sys.stdout.encoding))


def note(text: str) -> None:
    """Print a line that is not a result."""
    if leads():
        print(_printable(text, sys.stderr.encoding), file=sys.stderr)


def warn(text: str) -> None:
    note(f"warning: {text}")


def error(text: str) -> None:
    """Print why a command fails, in any process: `torchrun` stops the others before they can."""
    rank = "" if leads() else f" in process {os.environ['RANK']}"
    print(_printable(f"error{rank}: {text}", sys.stderr.encoding), file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each of Python's warnings once, without its source line."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            warn(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def print_json(document: Any) -> None:
    """Print strict JSON, in which NaN and infinity are null."""
    say(json.dumps(_finite(document), indent=2, allow_nan=False))


def print_table(
    header: Sequence[str] | None,
    rows: Iterable[Sequence[str]],
    *,
    left: int = 1,
    bold: str | None = None,
) -> None:
    """Print cells as plain text. Columns after the first `left` are aligned as numbers.

    The row whose first cell is `bold` stands out.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def text(cell: str) -> Text:
        return Text(_printable(cell, sys.stdout.encoding))

    rows = list(rows)
    table = Table(
        box=box.SIMPLE_HEAD if header else None,
        show_header=bool(header),
        show_edge=False,
        pad_edge=False,
        collapse_padding=bool(header),
    )
    for index, title in enumerate(header or [""] * max(map(len, rows), default=0)):
        table.add_column(text(title), justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(text, row), style="bold" if row[0] == bold else None)
    # A pipe has no width to fit. Capturing leaves a broken pipe to `main`: rich would exit itself.
    screen = Console(width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH)
    with screen.capture() as captured:
        screen.print(table)
    if leads():
        print("\n".join(line.rstrip() for line in captured.get().splitlines()))


@contextmanager
def progress() -> Iterator[Callable[..., None]]:
    """Yield `update(stage, done, total, detail="")`.

    A terminal gets a bar for each stage; a log file gets a line now and then, and at each end.
    """
    if not (leads() and sys.stderr.isatty()):
        yield _Log()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

    bars = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TextColumn("{task.completed}/{task.total}", justify="right"),
        TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
        console=Console(stderr=True),
        redirect_stdout=False,
    )
    tasks: dict[str, TaskID] = {}

    def update(stage: str, done: int, total: int, detail: str = "") -> None:
        if stage not in tasks:
            tasks[stage] = bars.add_task(stage, total=total, detail=detail)
        bars.update(tasks[stage], completed=done, total=total, detail=detail)

    with bars:
        yield update


class _Log:
    def __init__(self) -> None:
        self._last = time.monotonic()

    def __call__(self, stage: str, done: int, total: int, detail: str = "") -> None:
        if done >= total or time.monotonic() - self._last >= _LOG_SECONDS:
            self._last = time.monotonic()
            note(f"{stage} {done}/{total}  {detail}".rstrip())


def _printable(text: str, encoding: str | None) -> str:
    shown = _CONTROL.sub(lambda match: repr(match.group())[1:-1], text)
    return shown.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
