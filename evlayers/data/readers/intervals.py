"""The interval in UTC for which each row of a table of prices or loads holds."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from evlayers.data.readers.advice import hint
from evlayers.data.readers.columns import Columns, split_ranges
from evlayers.data.readers.date_order import in_order, settle_dates
from evlayers.data.readers.layouts import SIDES, counts
from evlayers.data.readers.numbers import read_hours
from evlayers.data.readers.options import SeriesOptions
from evlayers.data.readers.spacing import holes, lengths, misfits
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
from evlayers.data.readers.table import Mask
from evlayers.data.readers.vocabulary import concepts, key
from evlayers.data.readers.zones import Clock

SKIPPED_HOUR = "the time is in the hour that the clock skips in spring"
_TICK = np.timedelta64(1, "us")


class Intervals:
    """Reads the times of one table, and places the rows of each of its series.

    Attributes:
        written: the side of its interval that a lone time was taken for.
        looks: the side that the table itself points to, if any.
        assumed: nothing said which side it is.
    """

    def __init__(self, columns: Columns, clock: Clock, order: str | None) -> None:
        self.columns, self.clock, self.table = columns, clock, columns.table
        self.options = cast(SeriesOptions, self.table.options)
        self.written: str | None = None
        self.looks: str | None = None
        self.assumed = False
        self.repeated: Times = np.array([], "datetime64[us]")
        self.sides: dict[str, Stamps] = {}
        self.names: dict[str, list[str]] = {}
        for role in SIDES:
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
            stamps = read_stamps(text, hours=25)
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

    def place(self, rows: Mask, filled: Mask) -> tuple[Times, Times, dict[str, Mask]]:
        """Start and end of the given rows (NaT elsewhere), and why some have none.

        Args:
            filled: those of the rows that have a value.
        """
        stamps = self.sides[self.role]
        unreadable = np.isnat(stamps.wall)
        if "hour" in self.columns.used:
            start, end, unreadable, beyond = self._numbered(stamps, rows)
        else:
            stamps, length = self._counted(stamps, rows)
            beyond = stamps.clock > length - _TICK * (len(self.sides) == 2)
            start, end = self._written(stamps, rows & ~beyond, length)
        faults = {}
        if (unreadable & rows).any():
            example = self.table.quote(self.names[self.role], unreadable & rows)
            faults[f"no real date and time, as in {example}"] = unreadable & rows
        faults["the day has no such hour"] = beyond & rows
        faults[SKIPPED_HOUR] = rows & np.isnat(start) & ~unreadable & ~beyond
        faults["the interval does not end after its start"] = rows & ~(end > start)
        if (faults[SKIPPED_HOUR] & filled).any():
            self.clock.doubt("there is a value for an hour that the clock skips")
        elif self._passes_once(start[filled], end[filled]):
            self.clock.doubt("the hour that the clock repeats is there only once")
        if (beyond & filled).any():
            self.table.warn("a day has more hours than in the time zone used, which may be wrong")
        return start, end, faults

    def _written(self, stamps: Stamps, rows: Mask, length: Spans) -> tuple[Times, Times]:
        """Rows that have a time of day, on days of this `length`."""
        if len(self.sides) == 2:
            start = self._instants(stamps, rows)
            return start, self._ends(start, np.where(length == DAY, NO_SPAN, stamps.offset))
        self.written = self._label(stamps, rows, length)
        if self.written == "start":
            start = self._instants(stamps, rows)
            return start, start + self._lengths(start, forwards=True)
        # At a clock change, some publishers label an end by the old clock and some by the new.
        before = self._instants(replace(stamps, clock=stamps.clock - _TICK), rows) + _TICK
        end = min(before, self._instants(stamps, rows), key=misfits)
        return end - self._lengths(end, forwards=False), end

    def _midnights(self, dates: Stamps) -> tuple[Times, Times]:
        """The instants at which each row's day begins and ends."""
        zero = np.zeros_like(dates.clock)
        begins, ends = (
            self.clock.place(replace(dates, clock=zero + n * DAY), self.names[self.role])[0]
            for n in (0, 1)
        )
        return begins, ends

    def _counted(self, stamps: Stamps, rows: Mask) -> tuple[Stamps, Spans]:
        """Times, and the time of day at which each row's day ends.

        On the days of clock changes some markets count the time since midnight, up to 23:00 or
        25:00. Such a day keeps the offset that it began with.
        """
        length = np.full(len(rows), DAY)
        if len(self.names[self.role]) == 1 and not (stamps.clock > DAY).any():
            return stamps, length
        begins, ends = self._midnights(stamps)
        offset = stamps.offset.copy()
        for day in np.unique(stamps.day[rows & (abs(ends - begins - DAY) > 0 * HOUR)]):
            own = rows & (stamps.day == day) & ~np.isnat(stamps.clock)
            clocks, lasts = np.unique(stamps.clock[own]), np.nanmax((ends - begins)[own], initial=0)
            steps = np.unique(np.diff(clocks))
            whole = len(steps) == 1 and len(clocks) * steps[0] == lasts
            if whole or (lasts > DAY and (clocks > DAY - _TICK * (len(self.sides) == 2)).any()):
                offset[own], length[own] = day - begins[own], lasts
        return replace(stamps, offset=offset), length

    def _passes_once(self, start: Times, end: Times) -> bool:
        """Whether just an hour is missing, right at a time that the clock repeats."""
        if len(self.repeated) == 0:
            return False
        start, end = np.sort(start), np.sort(end)
        missing = end[:-1][start[1:] - end[:-1] == HOUR]
        return bool((abs(missing[:, None] - np.unique(self.repeated)) <= HOUR).any())

    def _label(self, stamps: Stamps, rows: Mask, length: Spans) -> str:
        """Whether a lone time marks the start or the end of its interval."""
        name = self.names[self.role][-1]
        times = np.unique(stamps.wall[rows & ~np.isnat(stamps.wall)])
        # A settlement is dated when its interval is over.
        stated = (stamps.clock == length)[rows].any() or key(name) in ("settlementdate", "he")
        if self.role != "time" or stated:
            self.looks = "end" if self.role == "time" else self.role
        elif len(times) > 2:
            first, last = (t - t.astype("datetime64[D]") for t in (times[0], times[-1]))
            step = np.median(np.diff(times))
            if last == 0 * HOUR < first <= step:
                self.looks = "end"
            elif first == 0 * HOUR < DAY - last <= step <= HOUR:
                self.looks = "start"
        if self.options.label or self.role != "time":
            return self.options.label or self.role
        if stated:
            self.table.notes.append(f"{name!r} was read as the end of each interval")
            return "end"
        if self.looks == "end":
            raise self.table.error(
                f"the times in {name!r} run from one step after midnight up to midnight, so they "
                f"may mark the ends of intervals. Say which with {hint('label', 'end', 'start')}"
            )
        self.assumed = self.looks is None
        if self.assumed:
            self.table.assume("label", "start")
        return "start"

    def _instants(self, stamps: Stamps, rows: Mask) -> Times:
        """Times in UTC. In the repeated hour a flag, or else the file's order, tells the pass."""
        early, late = self.clock.place(stamps, self.names[self.role])
        instants = np.where(rows, early, NO_TIME)
        doubled = np.flatnonzero(rows & (early < late))
        if len(doubled) == 0:
            return instants
        self.repeated = np.append(self.repeated, late[doubled])
        if flags := [name for name in self.table.cells if "repeat" in concepts(name)]:
            flag = self.table.labels(flags[0]).iloc[doubled].str.lower()
            second = doubled[flag.isin(["y", "yes", "true", "1"]).to_numpy()]
        else:
            steps = np.diff(instants[~np.isnat(instants)]) / SECOND
            rising, falling = (steps > 0).sum(), (steps < 0).sum()
            doubled = doubled[::-1] if falling > rising else doubled
            passes = pd.Series(doubled).groupby(early[doubled]).cumcount().to_numpy()
            second = doubled[passes % 2 == 1]
            if len(second) and min(rising, falling) > 1 + len(steps) / 10:
                self.table.warn(
                    "the rows are not in order of time, so the two passes of the hour that the "
                    f"clock repeats may be exchanged ({self.table.rows(rows & (early < late))}). "
                    "Give the times offsets to be sure"
                )
        instants[second] = late[second]
        return instants

    def _ends(self, start: Times, offset: Spans) -> Times:
        """The written ends. Where `offset` is known, it is theirs."""
        first, last = self.sides["start"], self.sides["end"]
        wraps = (last.wall <= first.wall) & (last.day == first.day)
        wraps &= (last.clock == 0 * HOUR) | (self.undated_ends & (first.wall - last.wall > HOUR))
        offset = np.where(np.isnat(offset) | wraps, last.offset, offset)
        last = replace(last, day=last.day + wraps * DAY, offset=offset)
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

    def _numbered(self, dates: Stamps, rows: Mask) -> tuple[Times, Times, Mask, Mask]:
        """Rows that have a date and the number of an hour, or of a shorter period, of that day.

        Returns:
            Starts, ends, the rows that cannot be read, and those past the end of their day.
        """
        name = self.columns.used["hour"][0]
        number = counts(self.table, name)
        at = np.flatnonzero(rows & ~np.isnan(number))
        if len(at) == 0:
            example = self.table.example(name, rows)
            raise self.table.error(
                f"{example} is no number of an hour. Change or remove {hint('columns')}"
            )
        seen = number[at]
        # In 1, 2, 25, 3 the 25th hour is the second pass of the hour before it.
        between = 1 + np.flatnonzero((seen[1:-1] == 25) & (seen[2:] == seen[:-2] + 1))
        number[at[between]] = seen[between - 1]
        begins, ends = self._midnights(dates)
        whole_day = bool((seen.max() * HOUR == (ends - begins)[at]).all())
        passed = number - self._first_number(name, seen, whole_day)
        quarters = self.columns.used.get("quarter")
        part = counts(self.table, quarters[0]) if quarters else 0
        if (parts := np.nanmax(part)) > 1:
            step = (self.options.step_minutes or (15 if parts <= 4 else 5)) * MINUTE
            since = passed * HOUR + (part - 1) * step
        else:
            step = self._period_minutes(name, seen.max()) * MINUTE
            since = passed * step
        if (dates.clock > 0 * HOUR).any() and pd.Series(dates.wall[at]).duplicated().any():
            origin = self.clock.place(dates, self.names[self.role])[0]
            start: Times = np.where(rows, origin + since, NO_TIME)
            return start, start + step, np.isnat(dates.wall + since), rows & False
        # Some markets number hours by the clock, and some count those that have passed.
        by_clock = self._instants(replace(dates, clock=since), rows)
        if (skipped := rows & np.isnat(by_clock)).any():  # numbered by its end, on the new clock
            earlier = self._instants(replace(dates, clock=since - HOUR), skipped)
            by_clock = np.where(skipped & ~np.isin(earlier, by_clock), earlier, by_clock)
        counted = np.where(rows, begins + since, NO_TIME)
        start = min(by_clock, counted, key=lambda times: misfits(times) + holes(times, step))
        last = pd.Series(np.where(rows, since, NO_SPAN)).groupby(dates.day).transform("max")
        start = np.where(last + step == DAY, by_clock, np.where(last >= DAY, counted, start))
        # Whichever hour an autumn day repeats, its rows fill it if they are just as many.
        for day in np.unique(dates.day[rows & (ends - begins > DAY)]):
            own = np.flatnonzero(rows & (dates.day == day))
            order = np.diff(since[own] / step)
            fills = len(own) * step == (ends - begins)[own[0]] and misfits(start[own])
            if fills and ((order >= 0).all() or (order <= 0).all()):
                counted = begins[own] + np.arange(len(own)) * step
                start[own] = counted if order.sum() > 0 else counted[::-1]
        beyond = (start >= ends) & (self.options.label != "start")
        start[beyond] = NO_TIME
        return start, start + step, np.isnat(dates.day + since), beyond

    def _first_number(self, name: str, seen: np.ndarray, whole_day: bool) -> int:
        """The number of a day's first period: 0 if numbers mark starts, 1 if they mark ends."""
        said = concepts(name)
        if seen.min() == 0:
            self.looks = "start"
        elif seen.max() >= 24 or whole_day or said & {"end", "period"} or key(name) == "he":
            self.looks = "end"
        elif "start" in said:
            self.looks = "start"
        if not (side := self.options.label or self.looks):
            raise self.table.error(
                f"column {name!r} does not show whether hour 1 starts or ends at 01:00. "
                f"Say which with {hint('label', 'start', 'end')}"
            )
        return int(side == "end")

    def _period_minutes(self, name: str, last: float) -> int:
        """The length of a period, from how many make a day of 23 to 25 hours."""
        if self.options.step_minutes:
            return self.options.step_minutes
        if names := self.columns.used.get("duration"):
            hours = np.unique(read_hours(self.table, names[0]))
            if len(hours) == 1 and 0 < hours[0] <= 1:
                return round(hours[0] * 60)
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
        """How long each value holds: as a column says, or else by the spacing of the times."""
        minutes = self.options.step_minutes
        if not minutes and (names := self.columns.used.get("duration")):
            hours = read_hours(self.table, names[0])
            if (hours > 0).mean() > 0.5:
                return np.round(hours.clip(0, 1e4) * 3600) * SECOND
        found = lengths(instants, forwards, minutes * MINUTE if minutes else None)
        if found is None:
            raise self.table.error(
                "no two times are within an hour of each other, which leaves open how long a "
                f"value holds. Say it with {hint('step_minutes', 'N')}"
            )
        return found
