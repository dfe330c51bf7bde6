"""What sessions and prices have in common when a source has several files."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from evlayers.data.readers.columns import Columns, listing
from evlayers.data.readers.date_order import OpenDateOrder
from evlayers.data.readers.options import hint
from evlayers.data.readers.table import Table


@dataclass
class Part:
    """What was learned from one table, beside its values."""

    columns: Columns
    date_order: str | None
    timezone: str | None


AnyPart = TypeVar("AnyPart", bound=Part)


def read_parts(
    tables: list[Table], read: Callable[[Table, str | None], AnyPart], date_order: str | None
) -> list[AnyPart]:
    """Read each table. One whose dates are ambiguous follows the others with the same header."""
    parts: dict[int, AnyPart] = {}
    waiting = {}
    for i, table in enumerate(tables):
        untouched = Table(**{**vars(table), "notes": list(table.notes)})
        try:
            parts[i] = read(table, date_order)
        except OpenDateOrder as error:
            waiting[i] = untouched, error
    for i, (table, refusal) in waiting.items():
        alike = [p for p in parts.values() if list(p.columns.table.cells) == list(table.cells)]
        orders = {part.date_order for part in alike} - {None}
        if len(orders) != 1:
            raise refusal
        parts[i] = read(table, orders.pop())
    return [parts[i] for i in sorted(parts)]


def check_mapping(
    tables: list[Table], given: Mapping[str, str | list[str]], optional: Container[str]
) -> None:
    """Refuse a column of the user's that no table has, unless its role is `optional`."""
    found = {role for table in tables for role in Columns(table, given).used}
    for role in given:
        if role not in found and role in optional:
            tables[0].notes.append(f"there is no column {given[role]!r} for {role}")
        elif role not in found:
            raise tables[0].error(
                f"there is no column {given[role]!r} for {role}, only "
                f"{listing(tables[0].cells)}. Change {hint('columns')}"
            )


def account(parts: list[AnyPart]) -> dict[str, Any]:
    """The fields of a `Reading` other than its frame. Each message names its file."""
    tables = [part.columns.table for part in parts]
    skipped: dict[str, list[int]] = {}
    notes: dict[str, list[str]] = {}
    for table in tables:
        for reason, rows in table.skipped.items():
            skipped.setdefault(f"{table.name}: {reason}", []).extend(rows)
        for note in table.notes:
            notes.setdefault(note, []).append(table.name)
    return {
        "skipped": skipped,
        "warnings": [f"{table.name}: {text}" for table in tables for text in table.warnings],
        "notes": [
            f"{names[0]}{f' and {len(names) - 1} more' * (len(names) > 1)}: {note}"
            for note, names in notes.items()
        ],
        "columns": {k: v for part in parts[::-1] for k, v in part.columns.described().items()},
        "timezone": next((part.timezone for part in parts if part.timezone), None),
    }
