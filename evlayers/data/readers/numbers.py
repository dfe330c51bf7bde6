"""Numbers and durations, however a locale or a spreadsheet writes them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evlayers.data.readers.advice import hint
from evlayers.data.readers.table import BLANKS, Mask, Table, is_text, normalise
from evlayers.data.readers.vocabulary import concepts

_DIGIT = "[0-9]"  # \d would also take the digits of other scripts
_EXPONENT = f"([eE][-+]?{_DIGIT}+)?"
_PLAIN = rf"[-+]?({_DIGIT}+\.?{_DIGIT}*|\.{_DIGIT}+){_EXPONENT}"
_MONEY = r"[$€£¥¢]|eur|usd|gbp|chf|dkk|nok|sek|ct|cents?|øre|öre|kr|c|p"
_UNIT = rf"(?i)(?:(?:{_MONEY}) ?(?:/|per) ?)?[km]?w(?:h[re]?)?|{_MONEY}"
_OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class Numbers:
    """A column of numbers.

    Attributes:
        values: NaN where the cell is blank or unreadable.
        unreadable: the cells that hold something other than a finite number.
        unit: the unit typed beside the numbers, or "".
    """

    values: NDArray[np.float64]
    unreadable: Mask
    unit: str = ""


def _bare(text: pd.Series) -> pd.Series:
    """Numbers without units or spaces, and with a plain minus in front."""
    text = normalise(text, "NFKC").str.replace(_UNIT, "", regex=True).str.strip()
    text = text.str.replace("[−–]", "-", regex=True)
    text = text.str.replace(r"(\d)[ '’](\d\d\d)", r"\1\2", regex=True).str.replace("- ", "-")
    return text.str.replace(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", regex=True)


def _fits(bare: pd.Series, decimal: str) -> Mask:
    point, group = re.escape(decimal), re.escape(_OTHER_MARK[decimal])
    whole = f"({_DIGIT}+|[1-9]{_DIGIT}{{0,2}}({group}{_DIGIT}{{3}})+)"
    pattern = f"[-+]?({whole}({point}{_DIGIT}*)?|{point}{_DIGIT}+){_EXPONENT}"
    return bare.str.fullmatch(pattern).to_numpy(bool)


def _shown_mark(point: Mask, comma: Mask) -> str | None:
    """The decimal mark that more cells need, given which cells can be read with each."""
    points, commas = (point & ~comma).sum(), (comma & ~point).sum()
    return None if points == commas == 0 else "." if points >= commas else ","


def holds_numbers(table: Table, column: str) -> bool:
    """Whether at least half of a column's filled cells are numbers."""
    sample = table.sample(column, 40)
    if not is_text(sample) or sample.empty:
        return sample.dtype.kind in "iuf" and not sample.empty
    if all(re.fullmatch(_PLAIN, cell) for cell in sample.tolist()):  # quick, for wide tables
        return True
    bare = _bare(sample)
    return bool((_fits(bare, ".") | _fits(bare, ",")).mean() >= 0.5)


def read_numbers(table: Table, column: str, large: bool = False) -> Numbers:
    """Read a column of numbers.

    Args:
        large: values in the thousands are usual here, so that 1.234 may well be 1234.
    """
    cells, decimal = table.cells[column], table.options.decimal
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(float, na_value=np.nan)
        return Numbers(np.where(np.isinf(values), np.nan, values), np.isinf(values))
    # Most columns repeat their values, and each is read once.
    codes, distinct = pd.factorize(cells.astype("str"))
    text = pd.Series(distinct, dtype="str")
    blank = text.isin(BLANKS).to_numpy()
    plain = bool((text.str.fullmatch(_PLAIN) | blank).all())
    bare = text if plain else _bare(text)
    fits = {mark: _fits(bare, mark) for mark in ".,"}
    shown = _shown_mark(fits["."], fits[","])
    if decimal and shown and shown != decimal and fits[decimal].sum() < fits[shown].sum() / 2:
        where = table.example(column, np.append(fits[shown] & ~fits[decimal], False)[codes])
        raise table.error(
            f"{where} does not use {decimal!r} for decimals: set {hint('decimal', shown)}"
        )
    mark = decimal or shown
    if mark is None:
        marked = fits["."] & bare.str.contains("[.,]").to_numpy(bool)
        mark = _settle_mark(table, column, np.append(marked, False)[codes], large)
    digits = bare.where(fits[mark]).str.replace(_OTHER_MARK[mark], "").str.replace(",", ".")
    values = digits.str.lstrip("+").astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)
    values = np.append(np.where(np.isfinite(values), values, np.nan), np.nan)
    unreadable = np.isnan(values) & np.append(~blank, False)
    unit = "" if plain else _typed_unit(table, column, text[fits[mark]])
    return Numbers(values[codes], unreadable[codes], unit)


def _typed_unit(table: Table, column: str, text: pd.Series) -> str:
    rest = normalise(text, "NFKC").str.replace(r"[eE][-+]?\d|[-+−–()\d.,'’ ]", "", regex=True)
    units = {unit.lower(): unit for unit in rest.unique() if unit}
    if len(units) > 1:
        raise table.error(
            f"column {column!r} mixes the units {' and '.join(units.values())}: use one throughout"
        )
    return next(iter(units.values()), "")


def _settle_mark(table: Table, column: str, marked: Mask, large: bool) -> str:
    """The decimal mark of a column in which every mark is followed by exactly three digits."""
    if not marked.any():
        return "."
    used = "," if "," in table.cells[column].iloc[int(marked.argmax())] else "."
    samples = [table.sample(other) for other in table.cells if is_text(table.cells[other])]
    others = _bare(pd.concat(samples, ignore_index=True))
    elsewhere = _shown_mark(_fits(others, "."), _fits(others, ","))
    if elsewhere and (elsewhere == used or large):
        return elsewhere
    if not elsewhere and not large and (used == "." or table.separator == ";"):
        return used
    raise table.error(
        f"in {table.example(column, marked)}, {used!r} may mark decimals or thousands. "
        f"Give the decimal mark with {hint('decimal', '.', ',')}"
    )


def read_hours(table: Table, column: str) -> NDArray[np.float64]:
    """Durations in hours, from h:mm[:ss], "1h 20m", PT1H20M, or numbers in the name's unit."""
    cells = table.cells[column]
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds().to_numpy(float) / 3600
    said = concepts(column)
    if holds_numbers(table, column):
        units = [n for u, n in (("hour", 1), ("minute", 60), ("second", 3600)) if u in said]
        if len(units) != 1:
            raise table.error(
                f"column {column!r} does not say its unit. Add (h), (min) or (s) to its name"
            )
        return read_numbers(table, column).values / units[0]
    codes, distinct = pd.factorize(cells.astype("str"))
    parts = pd.Series(distinct, dtype="str").str.extract(
        r"(?i)^P?(?:(\d+) ?d[a-z]*,? ?)?T?(?:(\d+):(\d\d)(?::(\d\d)(?:\.\d+)?)?"
        r"|(?:(\d+) ?h[a-z]* ?)?(?:(\d+) ?m[a-z]* ?)?(?:(\d+) ?s[a-z]*)?)$"
    )
    hours = parts.astype(float).mul([24, *[1, 1 / 60, 1 / 3600] * 2]).sum(axis=1, min_count=1)
    if {"minute", "second"} <= said or "(mm:ss)" in column.lower():
        hours = hours.where(parts[3].notna() | parts[1].isna(), hours / 60)
    return np.append(hours.to_numpy(float), np.nan)[codes]
