"""The wording of messages: lists of names and rows, and the options that settle a doubt."""

import re
import shlex
from collections.abc import Iterable, Sequence

_FLAG = re.compile(r"(?<![^ (])(--[a-z]+(?:-[a-z]+)?) (?=[^ (])")


def listing(names: Iterable[object], most: int = 20) -> str:
    """Some names in quotes."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(str(name)[:60]) for name in names[:most]) + more


def list_rows(rows: Sequence[object], most: int = 5) -> str:
    """Name a few rows and count the rest: "rows 4, 9 and 31 more"."""
    shown = ", ".join(str(row) for row in rows[:most])
    more = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return f"row{'s' * (len(rows) != 1)} {shown}{more}"


def flag(option: str, value: str) -> str:
    """An option as it is typed in a shell."""
    name = "column" if option == "columns" else option.replace("_", "-")
    return f"--{name} {shlex.quote(value)}"


def hint(option: str, *values: str) -> str:
    """How to set an option to one of `values`. Each must work on the file in question."""
    first = flag(option, values[0]) if values else flag(option, "").removesuffix(" ''")
    return f"{' or '.join([first, *map(shlex.quote, values[1:])])} (`{option}` in a config)"


def scoped(text: str, file: str) -> str:
    """`text`, with the options that it advises kept to one file."""
    name = f"{shlex.quote(file)}:"
    if not file or f" {name}" in text.partition(" --")[2]:
        return text
    return _FLAG.sub(lambda found: f"{found[1]} {name}", text)
