"""The flags that say how to read a file, shared by every command that reads one."""

import argparse
from typing import TYPE_CHECKING, Any, TypeVar, get_args

from evlayers.cli import console
from evlayers.errors import InputError

if TYPE_CHECKING:
    from evlayers.data.readers import PriceOptions, Prices, SessionOptions, Sessions

Options = TypeVar("Options", "SessionOptions", "PriceOptions")

FLAGS = {
    "timezone": ("ZONE", "the zone of times without an offset, such as Europe/Berlin"),
    "select": ("NAME", "the price zone, node or column (or the site) to read, among several"),
    "unit": ("UNIT", "the unit of prices (EUR/MWh, ct/kWh) or of energy (kWh, Wh)"),
    "date_order": ("ORDER", "dmy, mdy, ymd or ydm, for dates such as 01/02/2024"),
    "decimal": ("MARK", "the decimal mark, . or ,"),
    "encoding": ("NAME", "the text encoding, such as cp1250"),
    "separator": ("CHAR", "the character between columns"),
    "sheet": ("NAME", "the sheet of a workbook"),
    "label": ("SIDE", "start or end: which side of its interval a price's time marks"),
    "step_minutes": ("N", "how long each price holds"),
    "duplicates": ("RULE", "first, last or mean: which to take of two prices for one time"),
    "column": ("ROLE=NAME", "the column that holds a role, such as 'arrival=Plugged in'"),
}


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that the readers' messages name."""
    group = parser.add_argument_group(
        "reading files",
        "Needed only where a file is ambiguous. Each can be repeated, and can be kept to one "
        "kind of file with a prefix, as in --timezone prices:UTC.",
    )
    for name, (metavar, text) in FLAGS.items():
        group.add_argument(
            f"--{name.replace('_', '-')}", action="append", default=[], metavar=metavar, help=text
        )


def with_reading_flags(args: argparse.Namespace, options: Options, alone: bool = False) -> Options:
    """A copy of `options` with the flags that concern its kind of file.

    Args:
        alone: the command reads this one kind of file, so that every flag concerns it.
    """
    from pydantic import ValidationError

    from evlayers.data.readers.options import PriceOptions

    kind = "prices" if isinstance(options, PriceOptions) else "sessions"
    values: dict[str, Any] = options.model_dump(exclude_unset=True)
    selected: list[str] = []
    for name in FLAGS:
        for given in getattr(args, name, None) or []:
            prefix, _, value = given.partition(":")
            if prefix not in ("sessions", "prices"):
                prefix, value = (kind if alone else _kind_of(name, given) or kind), given
            if prefix != kind:
                continue
            if name == "column":
                role, equals, column = value.partition("=")
                if not equals:
                    raise InputError(f"--column {value}: write ROLE=NAME, such as arrival=Start")
                values["columns"] = {**values.get("columns", {}), role.strip(): column}
            elif name == "select":
                selected.append(value)
                values[name] = selected if len(selected) > 1 else value
            else:
                values[name] = value
    try:
        return type(options).model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        flag = str(fault["loc"][0]).replace("_", "-").replace("columns", "column")
        reason = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            reason = f"does not apply to {kind}"
        raise InputError(f"--{flag} {fault['input']}: {reason}") from None


def _kind_of(name: str, value: str) -> str | None:
    """The kind of file that a flag without a prefix concerns; None for both."""
    from evlayers.data.readers.options import PriceRole

    if name == "unit":
        return "sessions" if value.strip().lower() in ("wh", "kwh") else "prices"
    if name == "column":
        return "prices" if value.partition("=")[0].strip() in get_args(PriceRole) else "sessions"
    return "prices" if name in ("select", "label", "step_minutes", "duplicates") else None


def show_messages(reading: "Sessions | Prices") -> None:
    """Tell the user what was skipped, assumed or found implausible."""
    for message in reading.messages:
        console.note(message)
