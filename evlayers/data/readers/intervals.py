"""The interval in UTC for which each row of a table of prices holds."""

from dataclasses import replace

import numpy as np
import pandas as pd

from evlayers.data.readers.columns import Columns, split_ranges
from evlayers.data.readers.date_order import in_order, settle_dates
from evlayers.data.readers.options import PriceOptions, hint
from evlayers.data.readers.stamps import (
    DAY,
    HOUR,
    MINUTE,
    NO_SPAN,
    NO_TIME,
    SECOND,
    Spans,
    Stamps,
    Times,
    read_stamps,
)
from evlayers.data.readers.table import Mask, Table
from evlayers.data.readers.vocabulary import concepts, key
from evlayers.data.readers.zones import Clock

_WHEN = "date time hour period settlement second"
_ANY_TIME = [f"{word} | {_WHEN}" for word in ("time", "date", "hour", "period")]
SKIPPED_HOUR = "the time is in the hour that the clock skips in spring"
_SIDES = ("time", "start", "end")
_TICK = np.timedelta64(1, "us")


def find_time_columns(columns: Columns) -> list[str]:
    """The columns for start, end, time (which may be either), and a numbered hour or quarter."""
    table = columns.table

    def found() -> list[str]:
        return [name for role in _SIDES for name in columns.used.get(role, [])]

    def dated() -> bool:
        return any(columns.has_dates(role) for role in _SIDES if role in columns.used)

    for side in ("start", "end"):
        columns.take_time(side, [f"{side} | {_WHEN}"])
    if not dated():
        columns.take_time("time", _ANY_TIME)
    if not dated():  # in a language that is not known, or under no name at all
        clock = columns.used.pop("time", [])
        among = [name for name in columns.free[:20] if not concepts(name) & {"other", "price"}]
        if not columns.take_time("time", [], among=among):
            columns.take("time", clock or columns.matching(_ANY_TIME, exact=True))
    if not found():
        raise columns.missing("the time of each price", "start")
    if not any(columns.has_clocks(role) for role in _SIDES if role in columns.used):
        rules = [f"{word} | start end settlement id time" for word in ("hour", "period", "time id")]
        for role, own in (("hour", rules), ("quarter", rules[1:2])):
            names = columns.matching(own, exact=True)
            columns.take(role, [name for name in names if np.isfinite(_count(table, name)).any()])
    return found() + columns.used.get("hour", []) + columns.used.get("quarter", [])


def _count(table: Table, name: str) -> np.ndarray:
    """A column of numbered hours or periods, such as 7, H07 or 02X."""
    codes, distinct = pd.factorize(table.labels(name))
    digits = pd.Series(distinct).str.extract(r"^[A-Za-z]{0,2} ?(\d{1,3})[A-Za-z*]?$")[0]
    return np.append(digits.astype(float), np.nan)[codes]


class Intervals:
    """Reads the times of one table, and places the rows of each of its series."""

    def __init__(
        self, columns: Columns, clock: Clock, options: PriceOptions, order: str | None
    ) -> None:
        self.columns, self.clock, self.options = columns, clock, options
        self.table = columns.table
        self.sides: dict[str, Stamps] = {}
        self.names: dict[str, list[str]] = {}
        for role in _SIDES:
            if role in columns.used:
                self._read(role)
        if "time" in self.sides and len(self.sides) > 1:  # a date, beside times of day
            dates = self.sides.pop("time")
            self.sides = {role: stamps.on(dates) for role, stamps in self.sides.items()}
            self.names = {r: self.names["time"][:1] + self.names[r] for r in self.sides}
        self.role = next(iter(self.sides))
        self.undated_ends = np.zeros(len(self.table.cells), dtype=bool)
        if len(self.sides) == 2:
            self.undated_ends = ~self.sides["end"].dated
            self.sides["end"] = self.sides["end"].on(self.sides["start"])
        named = [(self.names[role][0], stamps) for role, stamps in self.sides.items()]
        self.order = settle_dates(self.table, named, order, self._repeats_an_hour)
        for stamps in self.sides.values():
            # Spreadsheets drop the time of day at midnight.
            stamps.clock = np.where(np.isnat(stamps.clock) & stamps.filled, 0 * HOUR, stamps.clock)

    def _read(self, role: str) -> None:
        names = self.columns.used[role]
        cells = self.table.cells[names[-1]]
        ranges = split_ranges(cells)
        roles = {"start": ranges[0], "end": ranges[1]} if ranges else {role: cells}
        for side, text in roles.items():
            stamps = read_stamps(text)
            if len(names) > 1:
                stamps = stamps.on(read_stamps(self.table.cells[names[0]]))
            self.sides[side], self.names[side] = stamps, names

    def _repeats_an_hour(self, order: str) -> bool:
        """Whether this order of the date puts a doubled time in the hour that the clock repeats."""
        stamps = self.sides[self.role]
        trial = replace(stamps, day=in_order(stamps.fields, order))
        doubled = pd.Series(trial.wall).duplicated().to_numpy()
        if not doubled.any():
            return False
        early, late = self.clock.place(trial, self.names[self.role])
        return bool((early < late)[doubled].all())

    def place(self, rows: Mask) -> tuple[Times, Times, dict[str, Mask]]:
        """Start and end of the given rows (NaT elsewhere), and why some have none."""
        stamps = self.sides[self.role]
        unreadable = np.isnat(stamps.wall)
        if "hour" in self.columns.used:
            start, end, unreadable = self._numbered(stamps, rows)
        elif len(self.sides) == 2:
            start = self._instants(stamps, rows)
            end = self._ends(start)
        elif self._label(stamps, rows) == "start":
            start = self._instants(stamps, rows)
            end = start + self._lengths(start, forwards=True)
        else:
            # At a clock change, some publishers label an end by the old clock and some by the new.
            before = self._instants(replace(stamps, clock=stamps.clock - _TICK), rows) + _TICK
            end = min(before, self._instants(stamps, rows), key=_misfits)
            start = end - self._lengths(end, forwards=False)
        faults = {}
        if (unreadable & rows).any():
            example = self.table.quote(self.names[self.role], unreadable & rows)
            faults[f"no real date and time, as in {example}"] = unreadable & rows
        faults[SKIPPED_HOUR] = rows & np.isnat(start) & ~unreadable
        faults["the interval does not end after its start"] = rows & ~(end > start)
        return start, end, faults

    def _label(self, stamps: Stamps, rows: Mask) -> str:
        """Whether a lone time marks the start or the end of its interval."""
        if self.options.label or self.role != "time":
            return self.options.label or self.role
        name = self.names["time"][-1]
        times = np.unique(stamps.wall[rows & ~np.isnat(stamps.wall)])
        midnights = times.astype("datetime64[D]")
        # A settlement is dated when its interval is over.
        if (stamps.clock == DAY).any() or key(name) in ("settlementdate", "he"):
            self.table.notes.append(f"{name!r} was read as the end of each interval")
            return "end"
        if len(times) > 2 and times[-1] == midnights[-1]:
            step = times[1] - times[0]
            if times[0] - midnights[0] == step:
                raise self.table.error(
                    f"the times in {name!r} run from one step after midnight up to midnight, so "
                    f"they may mark the ends of intervals. Say so with {hint('label', 'end')}, "
                    "or else --label start"
                )
        return "start"

    def _instants(self, stamps: Stamps, rows: Mask) -> Times:
        """Times in UTC. In the repeated hour a flag, or else the file's order, tells the pass."""
        early, late = self.clock.place(stamps, self.names[self.role])
        instants = np.where(rows, early, NO_TIME)
        doubled = np.flatnonzero(rows & (early < late))
        if len(doubled) == 0:
            return instants
        if flags := [name for name in self.table.cells if "repeat" in concepts(name)]:
            flag = self.table.labels(flags[0]).iloc[doubled].str.lower()
            second = doubled[flag.isin(["y", "yes", "true", "1"]).to_numpy()]
        else:
            steps = np.diff(instants[~np.isnat(instants)]) / SECOND
            rising, falling = (steps > 0).sum(), (steps < 0).sum()
            doubled = doubled[::-1] if falling > rising else doubled
            passes = pd.Series(doubled).groupby(early[doubled]).cumcount().to_numpy()
            second = doubled[passes % 2 == 1]
            warning = (
                "the rows are not in order of time, so the two passes of the hour that the clock "
                f"repeats may be exchanged ({self.table.rows(rows & (early < late))}). "
                "Give the times offsets to be sure"
            )
            unsorted = min(rising, falling) > 1 + len(steps) / 10
            if len(second) and unsorted and warning not in self.table.warnings:
                self.table.warnings.append(warning)
        instants[second] = late[second]
        return instants

    def _ends(self, start: Times) -> Times:
        first, last = self.sides["start"], self.sides["end"]
        wraps = (last.wall <= first.wall) & (last.day == first.day)
        wraps &= (last.clock == 0 * HOUR) | (self.undated_ends & (first.wall - last.wall > HOUR))
        last = replace(last, day=last.day + wraps * DAY)
        early, late = self.clock.place(last, self.names["end"])
        # Around a clock change the end may be written by either clock: take the nearest reading.
        on_the_wall = last.wall - first.wall
        naive = np.isnat(last.offset) & ((on_the_wall <= HOUR) | np.isnat(early))
        readings = np.stack([early - start, late - start, np.where(naive, on_the_wall, NO_SPAN)])
        length = np.fmin.reduce(np.where(readings > 0 * HOUR, readings, NO_SPAN))
        for short in (SECOND // 1000, SECOND, MINUTE):  # ends written as 00:59
            inclusive = (length + short) % (5 * MINUTE) == 0 * HOUR
            if inclusive.sum() > len(length) / 2 or inclusive[~np.isnat(length)].all():
                length = np.where(inclusive, length + short, length)
        return start + length

    def _numbered(self, dates: Stamps, rows: Mask) -> tuple[Times, Times, Mask]:
        """Rows that have a date and the number of an hour, or of a shorter period, of that day."""
        name = self.columns.used["hour"][0]
        number = _count(self.table, name)
        seen = number[rows & ~np.isnan(number)]
        if len(seen) == 0:
            example = self.table.example(name, rows)
            raise self.table.error(f"{example} is no number of an hour. Set {hint('columns')}")
        passed = number - self._first_number(name, seen)
        part = (
            _count(self.table, self.columns.used["quarter"][0])
            if "quarter" in self.columns.used
            else 0
        )
        if (parts := np.nanmax(part)) > 1:
            step = (self.options.step_minutes or (15 if parts <= 4 else 5)) * MINUTE
            since = passed * HOUR + (part - 1) * step
        else:
            step = self._period_minutes(name, seen.max()) * MINUTE
            since = passed * step
        # Some markets number hours by the clock, and some count those that have passed.
        midnight = self._instants(replace(dates, clock=np.zeros_like(since)), rows)
        by_clock = self._instants(replace(dates, clock=since), rows)
        start = min(by_clock, midnight + since, key=lambda t: _misfits(t) + _holes(t, step))
        return start, start + step, np.isnat(dates.day + since)

    def _first_number(self, name: str, seen: np.ndarray) -> int:
        """The number of a day's first period: 0 if numbers mark starts, 1 if they mark ends."""
        said = concepts(name)
        if self.options.label:
            return int(self.options.label == "end")
        if seen.min() == 0:
            return 0
        if seen.max() >= 24 or said & {"end", "period"} or key(name) == "he":
            return 1
        if "start" in said:
            return 0
        raise self.table.error(
            f"column {name!r} does not show whether hour 1 starts or ends at 01:00. "
            f"Say which with {hint('label', 'start or --label end')}"
        )

    def _period_minutes(self, name: str, last: float) -> int:
        """The length of a period, from how many make a day of 23 to 25 hours."""
        if self.options.step_minutes:
            return self.options.step_minutes
        if "hour" in concepts(name) and last <= 25:
            return 60
        for minutes in (60, 30, 15, 5):
            if 23 * 60 <= last * minutes <= 25 * 60:
                return minutes
        raise self.table.error(
            f"column {name!r} does not show how long a period is. "
            f"Say it with {hint('step_minutes', 'N')}"
        )

    def _lengths(self, instants: Times, forwards: bool) -> Spans:
        """How long each price holds, from the spacing of the times."""
        known = ~np.isnat(instants)
        times, place = np.unique(instants[known], return_inverse=True)
        lengths = np.full(len(instants), NO_SPAN)
        if not known.any():
            return lengths
        gaps = np.diff(times)[:: 1 if forwards else -1]
        if self.options.step_minutes:
            steps: Spans = np.full(len(times), self.options.step_minutes * MINUTE)
        elif len(gaps) and gaps.min() <= HOUR:
            steps = usual_steps(gaps)
        else:
            raise self.table.error(
                "no two times are within an hour of each other, which leaves open how long a "
                f"price holds. Say it with {hint('step_minutes', 'N')}"
            )
        steps[:-1] = np.minimum(steps[:-1], gaps)
        lengths[known] = steps[:: 1 if forwards else -1][place]
        return lengths


def usual_steps(gaps: Spans) -> Spans:
    """The step in force at each of n + 1 times, given the n gaps between them.

    A spacing is a step if it recurs and is at most an hour. Anything else is missing data, over
    which no price may be stretched.
    """
    first = np.flatnonzero(np.append(True, gaps[1:] != gaps[:-1]))
    size, count = gaps[first], np.diff(np.append(first, len(gaps)))
    # Two wide gaps amid finer steps are two missing rows, not a change of step.
    amid_finer = np.zeros(len(size), dtype=bool)
    amid_finer[1:-1] = (size[:-2] < size[1:-1]) & (size[2:] < size[1:-1])
    is_step = (size <= HOUR) & (count >= 2 + amid_finer)
    if not is_step.any():
        is_step = size == size.min()
    steps = pd.Series(np.where(is_step, size, NO_SPAN)).ffill().bfill().to_numpy()
    return np.append(np.repeat(steps, count), steps[-1])


def _misfits(times: Times) -> int:
    """How many rows a reading leaves without a time of their own."""
    return len(times) - len(np.unique(times[~np.isnat(times)]))


def _holes(times: Times, step: np.timedelta64) -> int:
    return int((np.diff(np.unique(times[~np.isnat(times)])) > step).sum())
