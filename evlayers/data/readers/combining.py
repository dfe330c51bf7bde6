"""What all readers have in common when a source has several files."""

from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from evlayers.data.readers.advice import hint, listing, scoped
from evlayers.data.readers.columns import Columns
from evlayers.data.readers.date_order import OpenDateOrder
from evlayers.data.readers.table import Table


@dataclass
class Part:
    """What was learned from one table, beside its values."""

    columns: Columns
    date_order: str | None
    timezone: str | None


AnyPart = TypeVar("AnyPart", bound=Part)


def read_parts(tables: list[Table], read: Callable[[Table, str | None], AnyPart]) -> list[AnyPart]:
    """Read each table. One whose dates are ambiguous follows others of the same export.

    Those must show their order themselves, and it must put the table next to them in time.
    """
    parts: dict[int, AnyPart] = {}
    waiting = {}
    layouts = [table.layout for table in tables]
    for i, table in enumerate(tables):
        untouched = replace(table, notes=list(table.notes), warnings=list(table.warnings))
        try:
            parts[i] = read(table, table.options.date_order)
        except OpenDateOrder as error:
            waiting[i] = untouched, error
    guides = {i: p for i, p in parts.items() if p.date_order and not tables[i].options.date_order}
    for i, (table, refusal) in waiting.items():
        alike = [j for j in guides if layouts[j] == layouts[i]]
        order, *others = {guides[j].date_order for j in alike} or {None}
        if others or not order or not refusal.adjoins(order, [tables[j].days for j in alike]):
            raise refusal
        table.notes.append(f"dates were read as {order}, like {tables[alike[0]].name}'s")
        parts[i] = read(table, order)
    return [parts[i] for i in sorted(parts)]


def check_mapping(tables: list[Table], optional: Container[str]) -> None:
    """Refuse a column of the user's that none of its tables has, unless its role is `optional`."""
    found = {(role, str(t.options.columns[role])) for t in tables for role in Columns(t).used}
    for table in tables:
        for role, name in table.options.columns.items():
            if (role, str(name)) in found:
                continue
            if role not in optional and name != table.handover.taken.get("columns", {}).get(role):
                raise table.error(
                    f"there is no column {name!r} for {role}, only {listing(table.cells)}. "
                    f"Change or remove {hint('columns')}"
                )
            table.notes.append(f"there is no column {name!r} for {role}")


def account(parts: list[AnyPart]) -> dict[str, Any]:
    """The fields of a `Reading` other than its frame. Each message names its file."""
    tables = [part.columns.table for part in parts]
    skipped: dict[str, list[int]] = {}
    notes: dict[str, list[Table]] = {}
    for table in tables:
        for reason, rows in table.skipped.items():
            skipped.setdefault(f"{table.name}: {reason}", []).extend(rows)
        for note in table.notes:
            notes.setdefault(note, []).append(table)
    return {
        "skipped": skipped,
        "warnings": [f"{t.name}: {scoped(text, t.scope)}" for t in tables for text in t.warnings],
        "notes": [
            f"{first.name}{f' and {len(rest)} more' * bool(rest)}: {scoped(note, first.scope)}"
            for note, (first, *rest) in notes.items()
        ],
        "columns": {k: v for part in parts[::-1] for k, v in part.columns.described().items()},
        "timezone": next((part.timezone for part in parts if part.timezone), None),
    }
