"""A table of cells with the file's own row numbers, and the search for its header."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evlayers.data.readers.results import list_rows
from evlayers.data.readers.units import currency, energy_unit
from evlayers.data.readers.vocabulary import UNKNOWN, concepts, key
from evlayers.errors import InputError

MAX_ROWS = 5_000_000
MAX_COLUMNS = 5_000
HEAD_ROWS = 100  # how far down a header may be

Mask = NDArray[np.bool_]

# What people and programs write for "no value".
BLANKS = [
    "-",
    "--",
    "–",
    "—",
    "NA",
    "N/A",
    "n/a",
    "n/e",
    "NaN",
    "nan",
    "NaT",
    "None",
    "NULL",
    "null",
]
_DATA = re.compile(r"[-+]?[\d.,]+$|\d{1,4}[-/.]\d\d?[-/.]\d|.*\d:\d\d:\d\d|\d\d?:\d\d")
_HOUR = re.compile(r"(?i)(he?|hour|hr|stunde|hora)?[ _]?\d\d?[ab]?(:\d\d)?( ?- ?\d\d?(:\d\d)?)?")
_TOTAL = re.compile(r"(grand)?(totals?|totaal|totalt|totale|sum|summe|gesamt|average|mean)")


@dataclass
class Table:
    """One file, sheet or data frame.

    Attributes:
        cells: trimmed text or typed values, missing where empty; indexed by row number.
        title: any text above the header, which may give the unit.
        separator: the character between columns, in a text file.
    """

    name: str
    cells: pd.DataFrame
    title: str = ""
    separator: str | None = None
    skipped: dict[str, list[int]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.name}: {message}")

    def rows(self, mask: Mask) -> str:
        """The rows where `mask` holds, for a message."""
        return list_rows(self.cells.index[mask])

    def quote(self, columns: list[str], mask: Mask) -> str:
        """What `columns` hold in the first row where `mask` holds, for a message."""
        cells = self.cells[columns].iloc[int(mask.argmax())].dropna()
        return repr(" ".join(map(str, cells))[:60])

    def example(self, column: str, mask: Mask) -> str:
        """The same for one column, with its place."""
        row = self.cells.index[int(mask.argmax())]
        return f"{self.quote([column], mask)} (row {row}, column {column!r})"

    def skip(self, faults: dict[str, Mask]) -> Mask:
        """Record each faulty row under its first fault, and return the mask of sound rows."""
        sound = np.ones(len(self.cells), dtype=bool)
        for reason, mask in faults.items():
            if (mask & sound).any():
                self.skipped.setdefault(reason, []).extend(self.cells.index[mask & sound].tolist())
                sound &= ~mask
        return sound

    def nothing_usable(self) -> InputError:
        reasons = "; ".join(f"{why} ({list_rows(rows)})" for why, rows in self.skipped.items())
        return self.error(
            f"no row can be used: {reasons}" if reasons else "there are no rows below the header"
        )

    def sample(self, column: str, size: int = 200) -> pd.Series:
        """Filled cells from all along a column, enough to tell what it holds."""
        values = self.cells[column]
        spread = values.iloc[:: max(len(values) // size, 1)].dropna()
        if len(spread) < size // 10:
            spread = values.dropna().iloc[:size]
        return spread[~spread.isin(BLANKS)] if is_text(spread) else spread

    def labels(self, column: str) -> pd.Series:
        """A column as names. A spreadsheet's 12.0 is the name 12."""
        text = self.cells[column].astype("str")
        text = normalise(text.mask(text.isin(BLANKS)), "NFC")
        whole = text.str.endswith(".0")
        if whole.any():
            text = text.str.replace(r"^(\d+)\.0$", r"\1", regex=True)
        return text


def is_text(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.StringDtype)


def map_distinct(values: pd.Series, function: Callable[[str], str]) -> pd.Series:
    """Apply a slow function once to each distinct text."""
    codes, distinct = pd.factorize(values)
    mapped = pd.array([function(text) for text in distinct], dtype="str")
    return pd.Series(mapped.take(codes, allow_fill=True), values.index)


def normalise(text: pd.Series, form: Literal["NFC", "NFKC"]) -> pd.Series:
    """Text in a Unicode normal form: NFC joins accents, NFKC also narrows wide digits."""
    foreign = ~text.str.isascii() & text.notna()
    if not foreign.any():
        return text
    plain = map_distinct(text[foreign], lambda cell: unicodedata.normalize(form, cell))
    text = text.copy()
    text.iloc[np.flatnonzero(foreign)] = plain.array
    return text


def from_rows(rows: Sequence[Sequence[object]], numbers: Iterable[int]) -> pd.DataFrame:
    """Rows of any lengths as a frame."""
    columns = dict(enumerate(zip_longest(*rows)))
    return pd.DataFrame(columns, index=list(numbers), dtype=object)


def check_size(name: str, rows: int, columns: int = 0) -> None:
    """Refuse what is far beyond real use, before it takes the machine's memory."""
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise InputError(
                f"{name}: more than the limit of {limit:,} {what}. "
                "Keep only the site, zone or years that you need"
            )


def hour_labels(row: Sequence[str]) -> list[str]:
    """The cells that name a day's hours, such as "HE 1" to "HE 24"; none if they are too few."""
    hours = [cell for cell in row if _HOUR.fullmatch(cell)]
    return hours if len(set(hours)) >= 23 else []


def header_score(row: Sequence[str]) -> int:
    """How much a row looks like column names: 0 if it cannot be."""
    filled = [cell for cell in row if cell]
    hours = set(hour_labels(filled))
    data = sum(bool(_DATA.match(cell)) for cell in filled if cell not in hours)
    if len(filled) < 2 or data > (len(filled) - len(hours)) // 8 or filled[0].startswith("# "):
        return 0
    known = sum(bool(concepts(cell) - {UNKNOWN}) for cell in filled)
    return (len(filled) + 2 * known) // (4 if data else 1)


@dataclass(frozen=True)
class Header:
    """Column names, the text above them, and how many rows come before the data."""

    names: list[str]
    title: str
    height: int
    score: int


def find_header(head: Sequence[Sequence[str]]) -> Header | None:
    """The header among the first rows of a table, joined with a row of groups or of units."""
    scores = [header_score(row) for row in head]
    if not any(scores):
        # A lone column, or a pandas series with its nameless index.
        if len(head) > 1 and head[0] and head[1] and not _DATA.match(head[0][0]):
            return Header(list(head[0]), "", 1, 1) if _DATA.match(head[1][0]) else None
        return None
    at = scores.index(max(scores))
    names, height = list(head[at]), at + 1
    above = [*head[at - 1], *[""] * len(names)] if at else []
    filled = [name for name in names if name]
    if sum(map(bool, above)) > 1 and len(set(filled)) < len(filled):
        group = ""
        for i, name in enumerate(names):
            group = above[i] or group
            if not name or filled.count(name) > 1:
                names[i] = f"{group if name else above[i]} {name}".strip()
    below = head[height] if height < len(head) else []
    if any(below) and not any(_DATA.match(cell) or re.search(r"\d\d", cell) for cell in below):
        for i, cell in enumerate(below[: len(names)]):
            if not names[i]:
                names[i] = cell
            elif (energy_unit(cell) or currency(cell) or cell == "UTC") and cell not in names[i]:
                names[i] += f" [{cell}]"
        # In a list of planned visits, a row without digits may be a driver's name and no more.
        height += names != list(head[at]) or all(len(cell) < 12 for cell in below)
    title = " ".join(cell for row in head[:at] for cell in row if cell)
    return Header(names, title, height, max(scores))


def make_table(name: str, cells: pd.DataFrame, names: Sequence[object], title: str = "") -> Table:
    """Name and trim the columns, and drop the rows that are not data."""
    check_size(name, *cells.shape)
    columns: dict[str, pd.Series] = {}
    for i, given in enumerate(names):
        label = " ".join(unicodedata.normalize("NFC", str(given)).split()) or f"column {i + 1}"
        label = f"{label} ({i + 1})" if label in columns else label
        columns[label] = _typed(cells.iloc[:, i])
    table = Table(name, pd.DataFrame(columns, index=cells.index), title)
    drop = table.cells.isna().all(axis=1).to_numpy(copy=True)
    texts = [label for label, values in columns.items() if is_text(values)]
    if len(texts) > 1:  # files that were joined end to end repeat their header
        drop |= np.logical_and.reduce([(columns[t] == t).to_numpy() for t in texts[-2:]])
    for at in np.flatnonzero(~drop)[-3:]:
        row = [str(cell) for cell in table.cells.iloc[at].dropna()]
        if row[0] == "```":
            drop[at] = True
        elif _TOTAL.fullmatch(key(row[0])) and not any(":" in cell for cell in row[1:]):
            drop[at] = True
            table.notes.append(f"row {cells.index[at]} holds totals and was left out")
    if drop.any():
        table.cells = table.cells[~drop]
    return table


def _typed(values: pd.Series) -> pd.Series:
    """A column as numbers, times or trimmed text."""
    if values.dtype == object:
        values = values.infer_objects()
    if values.dtype.kind in "iufMm":
        return values
    text = values.astype("str").str.strip()
    empty = text == ""
    return text.mask(empty) if empty.any() else text
