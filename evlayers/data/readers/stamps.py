"""Dates and times of day as they are written, before any time zone is applied.

Cells are grouped by shape (the text with every digit as 0). A column has few shapes, so one
pattern match for each tells where its fields lie, and NumPy reads the digits of all its cells.
"""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from evlayers.data.readers.table import BLANKS, Mask, is_text, normalise
from evlayers.data.readers.vocabulary import fold

Times = NDArray[np.datetime64]
Spans = NDArray[np.timedelta64]

NO_TIME = np.datetime64("NaT", "us")
NO_SPAN = np.timedelta64("NaT", "us")
SECOND = np.timedelta64(1_000_000, "us")
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND

_MONTHS = (
    "jan ene gen",
    "feb fev",
    "mar mrz mrt maa mae",
    "apr avr abr",
    "may mai mei mag maj",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic des",
)
_WORD = r"[^\W\d_]"
_DATES = (
    r"(?P<year>0000)[-/.年년] ?(?P<month>00?)[-/.月월] ?(?P<day>00?)[.日일]?",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<second>00?)[-/.] ?(?P<third>0000|00)\.?",
    rf"(?P<day>00?)(?:st|nd|rd|th|\.)?[-/ ]?(?:de )?(?P<name>{_WORD}{{3,}})\.?,?[-/ ]?(?:de )?"
    r"(?P<year>0000|00)",
    rf"(?P<name>{_WORD}{{3,}})\.?[-/ ](?P<day>00?)(?:st|nd|rd|th)?,?[-/ ](?P<year>0000)",
    rf"(?P<year>0000)[-/ ](?P<name>{_WORD}{{3,}})[-/ ](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
)
_CLOCK = (
    r"(?P<hour>00?)(?:(?:[ab]?:|[.h])?(?P<minute>00)"  # 2A:00 and 2B:00 are the repeated hour
    r"(?:[:.]?(?P<sec>00)(?:[.,](?P<part>0{1,6})0*)?)?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?|uhr|h)?"
    r" ?(?:(?:utc|gmt)? ?(?P<sign>[-+])(?P<east>00?)(?::?(?P<east_minute>00))?)?"
    r" ?[(\[]?(?P<zone>[a-z][a-z_/ ]*)?[)\]]?"
)
_JOIN = r"(?:T|[ ,_:-]+(?:(?:at|um|à|kl\.?|klo) )?)"
_PATTERNS = [
    *(re.compile(rf"(?:{_WORD}+\.?,? )??{date}(?:{_JOIN}{_CLOCK})?", re.I) for date in _DATES),
    re.compile(rf"{_WORD}+ (?P<name>{_WORD}{{3}}) +(?P<day>00?) {_CLOCK} (?P<year>0000)", re.I),
    re.compile(rf"(?=00?(?:[ab]?:00| ?[ap]\.?m|h00|\.00\.00$)){_CLOCK}", re.I),
]
_TO_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)


@dataclass
class Stamps:
    """A column of written times, taken apart. Missing parts are NaT.

    Attributes:
        filled: the cells that hold anything.
        dated: the cells that hold a date, even an impossible one.
        day: midnight of the date. NaT too while the order of its `fields` is not settled.
        clock: the time since midnight.
        offset: the written offset from UTC.
        fields: (3, n) the numbers of dates such as 01/02/2024, in written order; else 0.
        dotted: those dates are written with dots.
        zones: for each zone name that cells carry, which cells do.
    """

    filled: Mask
    dated: Mask
    day: Times
    clock: Spans
    offset: Spans
    fields: NDArray[np.int32]
    dotted: bool = False
    zones: dict[str, Mask] = field(default_factory=dict)

    @classmethod
    def blank(cls, filled: Mask) -> "Stamps":
        size = len(filled)
        spans = np.full(size, NO_SPAN)
        fields = np.zeros((3, size), np.int32)
        return cls(
            filled, np.zeros(size, bool), np.full(size, NO_TIME), spans, spans.copy(), fields
        )

    @property
    def wall(self) -> Times:
        """Date and time on the local clock."""
        return self.day + self.clock

    def on(self, dates: "Stamps") -> "Stamps":
        """These times of day on the given dates, except where they have a date of their own."""
        own = self.dated | (self.filled & np.isnat(self.clock))  # or nothing readable at all
        return replace(
            self,
            dated=np.where(own, self.dated, dates.dated),
            day=np.where(own, self.day, dates.day),
            fields=np.where(own, self.fields, dates.fields),
            dotted=self.dotted or dates.dotted,
        )


def calendar_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> Times:
    """Midnights, NaT where there is no such date. Years such as 1 and 1970 are placeholders."""
    year = np.where((year > 1) & (year < 70), year + 2000, year)
    months = ((year - 1970) * 12 + month - 1).clip(0, 12 * 200)
    firsts = np.arange(12 * 200 + 2).astype("datetime64[M]").astype("datetime64[us]")
    dates = firsts[months] + (day - 1) * DAY
    real = (year > 1970) & (year < 2170) & (month >= 1) & (month <= 12) & (day >= 1)
    return np.where(real & (dates < firsts[months + 1]), dates, NO_TIME)


def swap_day_and_month(times: Times) -> Times:
    """The same times with day and month exchanged, where that gives a date."""
    index = pd.DatetimeIndex(times)
    parts = (part.fillna(0).to_numpy(int) for part in (index.year, index.day, index.month))
    swapped = calendar_days(*parts) + (times - times.astype("datetime64[D]"))
    return np.where(np.isnat(swapped), times, swapped)


def read_stamps(cells: pd.Series, hours: int = 24) -> Stamps:
    """Take apart a column of text, typed times, spreadsheet serials or Unix times.

    Args:
        hours: the latest time of day that a cell may hold.
    """
    if cells.dtype.kind == "M":
        aware = cells.dt.tz is not None
        wall = (cells.dt.tz_localize(None) if aware else cells).to_numpy("datetime64[us]")
        stamps = _from_wall(wall, ~np.isnat(wall))
        if aware:
            stamps.offset = wall - cells.to_numpy("datetime64[us]")
        return stamps
    if cells.dtype.kind == "m":
        stamps = Stamps.blank(cells.notna().to_numpy())
        return replace(stamps, clock=cells.to_numpy("timedelta64[us]"))
    filled = (cells.notna() & ~cells.isin(BLANKS)).to_numpy() if is_text(cells) else None
    if filled is None:
        return _from_numbers(cells.to_numpy(float, na_value=np.nan), cells.notna().to_numpy())
    number = r"\d+([.,]\d+)?"
    if _is_military(cells.iloc[np.flatnonzero(filled)[:300]]):
        cells = cells.str.replace(r"^(\d\d)(\d\d)$", r"\1:\2", regex=True)
    if filled.any() and cells.iloc[np.flatnonzero(filled)[:50]].str.fullmatch(number).mean() > 0.5:
        digits = cells.where(cells.str.fullmatch(number)).str.replace(",", ".")
        return _from_numbers(digits.astype(float).to_numpy(), filled)
    stamps = _from_text(normalise(cells, "NFKC"), filled, hours)
    # A spreadsheet leaves serial numbers in the cells that have lost their format.
    rest = np.flatnonzero(filled & ~stamps.dated & np.isnat(stamps.clock))
    serials = rest[cells.iloc[rest].str.fullmatch(r"[3-7][0-9]{4}\.[0-9]+").to_numpy(bool)]
    if len(serials):
        found = _from_numbers(cells.iloc[serials].astype(float).to_numpy(), filled[serials])
        stamps.dated[serials], stamps.day[serials] = found.dated, found.day
        stamps.clock[serials] = found.clock
    return stamps


def _is_military(cells: pd.Series) -> bool:
    """Whether cells are times of day such as 0830."""
    if cells.empty or len(cells.iloc[0]) != 4:
        return False
    fits = cells.str.fullmatch(r"([01]\d|2[0-4])[0-5]\d").all()
    return bool(fits and cells.str.match("0[1-9]").any())


def _from_wall(wall: Times, filled: Mask) -> Stamps:
    wall = np.where((wall >= np.datetime64("1971")) & (wall < np.datetime64("2170")), wall, NO_TIME)
    day = wall.astype("datetime64[D]").astype("datetime64[us]")
    return replace(Stamps.blank(filled), dated=~np.isnat(day), day=day, clock=wall - day)


def _from_numbers(values: NDArray[np.float64], filled: Mask) -> Stamps:
    """Each kind of number that stands for a recent time has a range of its own."""
    values = np.where(np.isfinite(values), values, np.nan)
    typical = np.nanmedian(values) if not np.isnan(values).all() else np.nan
    if any(1.99e7 * scale < typical < 2.1e7 * scale for scale in (1, 1e2, 1e4, 1e6)):
        text = pd.Series(values).map("{:.0f}".format).astype("str")
        return _from_text(text.str.replace(r"^(\d{8})(\d)", r"\1T\2", regex=True), filled)
    if 0 < typical < 1:  # a spreadsheet's time of day
        clock = np.where(values <= 1, np.round(values * 86400), np.nan) * SECOND
        return replace(Stamps.blank(filled), clock=clock)
    if 32_000 < typical < 80_000:  # a spreadsheet's days since 1899
        seconds = np.round(values.clip(0, 1e6) * 86400)
        stamps = _from_wall(np.datetime64("1899-12-30", "us") + seconds * SECOND, filled)
        whole_days = not (np.nan_to_num(values) % 1).any()
        return replace(stamps, clock=np.full(len(values), NO_SPAN)) if whole_days else stamps
    for per_second in (1, 1e3, 1e6, 1e9):
        if 6e8 < typical / per_second < 4e9:
            seconds = (values / per_second).clip(0, 1e10)
            stamps = _from_wall(np.datetime64(0, "us") + seconds * SECOND, filled)
            stamps.offset[:] = 0 * SECOND
            return stamps
    return Stamps.blank(filled)


def _from_text(cells: pd.Series, filled: Mask, hours: int = 24) -> Stamps:
    stamps = Stamps.blank(filled)
    text = pa.chunked_array(pa.array(cells.fillna(""), pa.large_string())).combine_chunks()
    _, bounds, data = text.buffers()
    if data is None:
        return stamps
    shaped = pa.py_buffer(data.to_pybytes().translate(_TO_SHAPE))
    shapes = pa.Array.from_buffers(text.type, len(text), [None, bounds, shaped], 0, text.offset)
    encoded = shapes.dictionary_encode()
    codes = encoded.indices.to_numpy()
    order = np.argsort(codes, kind="stable")
    edges = np.append(0, np.bincount(codes).cumsum())
    for code, shape in enumerate(encoded.dictionary.to_pylist()):
        matches = (p.fullmatch(shape) for p in _PATTERNS if len(shape) < 100)
        if match := next(filter(None, matches), None):
            rows = order[edges[code] : edges[code + 1]]
            width = len(shape.encode())
            letters = np.frombuffer(text.take(rows).buffers()[2], np.uint8, len(rows) * width)
            _read_shape(stamps, rows, letters.reshape(-1, width), match, hours)
    return stamps


def _read_shape(
    stamps: Stamps, rows: np.ndarray, letters: np.ndarray, match: re.Match[str], hours: int
) -> None:
    """Fill in `rows` from their (rows, bytes) `letters`, which all have the matched shape."""
    found = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str) -> np.ndarray:
        value = np.zeros(len(rows), np.int32)
        if name in found:
            start = len(match.string[: match.start(name)].encode())
            for place in range(start, start + len(found[name])):
                value = value * 10 + (letters[:, place] - ord("0"))
        return value

    stamps.dated[rows] = "first" in found or "year" in found
    if "first" in found:
        stamps.fields[:, rows] = number("first"), number("second"), number("third")
        stamps.dotted |= found["mark"] == "."
    elif "year" in found:
        month = number("month") + _month_number(found.get("name", ""))
        stamps.day[rows] = calendar_days(number("year"), month, number("day"))
    if "hour" not in found:
        return
    hour, minute, second = number("hour"), number("minute"), number("sec")
    real = (minute < 60) & (second < 60) & (hour * 3600 + minute * 60 + second <= 3600 * hours)
    if "half" in found:
        afternoon = found["half"].lower() == "p"
        real &= afternoon | (hour <= 12)
        hour = hour % 12 + 12 * afternoon
    fraction = number("part") * (SECOND // 10 ** len(found.get("part", "")))
    clock = (hour * 3600 + minute * 60 + second) * SECOND + fraction
    if "sign" in found:
        east = number("east") * 60 + number("east_minute")
        real &= east <= 14 * 60
        stamps.offset[rows] = east * (MINUTE if found["sign"] == "+" else -MINUTE)
    elif "zone" in found:
        stamps.zones.setdefault(found["zone"].strip(), np.zeros_like(stamps.filled))[rows] = True
    stamps.clock[rows] = np.where(real, clock, NO_SPAN)
    # An impossible time must not pass for a date without one.
    stamps.day[rows[~real]] = NO_TIME
    stamps.fields[:, rows[~real]] = 0


def _month_number(name: str) -> int:
    starts = (tuple(names.split()) for names in _MONTHS)
    return next((i for i, start in enumerate(starts, 1) if fold(name).startswith(start)), 0)
