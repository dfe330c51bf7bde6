"""From the local clock to UTC, through clock changes."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evlayers.data.readers.options import find_zone, hint
from evlayers.data.readers.stamps import MINUTE, Spans, Stamps, Times
from evlayers.data.readers.table import Mask, Table
from evlayers.data.readers.vocabulary import concepts, words
from evlayers.errors import InputError

# For each zone: its names for standard time and summer time, then names for "whichever holds".
_ZONES = {
    "America/Los_Angeles": "PST PDT PT PPT PACIFIC",
    "America/Denver": "MST MDT MT MPT MOUNTAIN",
    "America/Chicago": "CST CDT CT CPT",
    "America/New_York": "EST EDT ET EPT EASTERN",
    "America/Anchorage": "AKST AKDT",
    "Europe/London": "GMT BST",
    "Europe/Lisbon": "WET WEST",
    "Europe/Berlin": "CET CEST MEZ MESZ",
    "Europe/Helsinki": "EET EEST",
    "Australia/Sydney": "AEST AEDT",
    "Australia/Adelaide": "ACST ACDT",
    "Pacific/Auckland": "NZST NZDT",
    "Pacific/Honolulu": "HST",
    "Australia/Perth": "AWST",
    "Asia/Tokyo": "JST",
    "Asia/Seoul": "KST",
}
_HOME = {name: zone for zone, names in _ZONES.items() for name in names.split()}
_GERMAN = {"MEZ": "CET", "MESZ": "CEST"}
_UTC = {"UTC", "GMT", "Z"}


def _seasons(zone: dt.tzinfo) -> dict[str | None, dt.timedelta]:
    """A zone's abbreviations and their offsets."""
    moments = (dt.datetime(2024, month, 15, tzinfo=zone) for month in (1, 7))
    return {moment.tzname(): moment.utcoffset() or dt.timedelta() for moment in moments}


def _both_readings(wall: Times, zone: dt.tzinfo) -> tuple[Times, Times]:
    index = pd.DatetimeIndex(wall)

    def in_utc(times: pd.DatetimeIndex, summer: bool) -> Times:
        local = times.tz_localize(zone, np.full(len(times), summer), nonexistent="NaT")
        return local.to_numpy("datetime64[us]")

    one, other = in_utc(index, True), in_utc(index, False)
    return np.minimum(one, other), np.maximum(one, other)


@dataclass
class Clock:
    """Places one table's times in UTC.

    A time's own offset counts first, then a zone beside it, in a column of zones or in its
    column's name, then the user's option, and last the site's zone.

    Attributes:
        zone: the local zone that was used or that the table points to, once known.
    """

    table: Table
    option: str | None
    site: str | None
    zone: str | None = None

    def place(self, stamps: Stamps, columns: list[str]) -> tuple[Times, Times]:
        """The earlier and the later instant that each time can mean.

        They differ in the hour that the clock repeats, and are NaT in the hour that it skips.
        """
        wall = stamps.wall
        early = wall - stamps.offset
        late = early.copy()
        pending = ~np.isnat(wall) & np.isnat(stamps.offset)

        def settle(mask: Mask, zone: dt.tzinfo) -> None:
            early[mask], late[mask] = _both_readings(wall[mask], zone)
            pending[mask] = False

        for name, mask in [*stamps.zones.items(), *self._zone_column(columns).items()]:
            if self.zone is None and name.upper() not in _UTC:
                self.zone = _HOME.get(name.upper(), name if "/" in name else None)
            if (mask & pending).any():
                settle(mask & pending, self._named(name, columns[-1], mask & pending))
        if pending.any():
            settle(pending.copy(), self._default(columns, pending))
        self.zone = self.zone or _zone_with_offsets(early, stamps.offset)
        return early, late

    def _zone_column(self, columns: list[str]) -> dict[str, Mask]:
        sides = {"start", "end"}
        side = concepts(columns[0]) & sides
        named = [name for name in self.table.cells if "timezone" in concepts(name)]
        named = [name for name in named if concepts(name) <= {"timezone", "id", "name", *sides}]
        named.sort(key=lambda name: concepts(name) & sides != side)
        if not named:
            return {}
        codes, names = pd.factorize(self.table.labels(named[0]))
        return {name: codes == code for code, name in enumerate(names[:100])}

    def _named(self, name: str, column: str, mask: Mask) -> dt.tzinfo:
        """The zone that a cell names. An abbreviation there is one fixed offset."""
        short = _GERMAN.get(name.upper(), name.upper())
        if short in _UTC:
            return dt.UTC
        for home in filter(None, (self.option, self.site, _HOME.get(short))):
            if short in (seasons := _seasons(find_zone(home))):
                return dt.timezone(seasons[short])
        try:
            return find_zone(_HOME.get(short, name))
        except InputError:
            if self.option:
                return self._assume(self.option, f"times in the unknown zone {name!r}")
            raise self.table.error(
                f"the time zone {name!r} of {self.table.example(column, mask)} is not known. "
                f"Name the zone with {hint('timezone', 'Area/City')}"
            ) from None

    def _default(self, columns: list[str], pending: Mask) -> dt.tzinfo:
        if stated := zone_in_name(" ".join(columns)):
            zone = find_zone(stated)
            # "CET" or "EST" over a column leaves open whether the clock changes in summer.
            if self.option and stated != "UTC":
                given = find_zone(self.option)
                if min(_seasons(given).values()) == min(_seasons(zone).values()):
                    zone = given
            if "/" in str(zone):
                self.zone = self.zone or str(zone)
            elif stated != "UTC":
                return self._assume(str(zone), f"times in {columns[-1]!r}")
            return zone
        if self.option:
            self.zone = self.option
            return find_zone(self.option)
        if self.site:
            self.zone = self.site
            return self._assume(self.site, "times without an offset")
        raise self.table.error(
            f"{self.table.example(columns[-1], pending)} has no time zone. "
            f"Name the zone of the file's times with {hint('timezone', 'Area/City or UTC')}"
        )

    def _assume(self, zone: str, what: str) -> dt.tzinfo:
        note = f"{what} were read as {zone}; if that is wrong, set {hint('timezone')}"
        if note not in self.table.notes:
            self.table.notes.append(note)
        return find_zone(zone)


def zone_in_name(name: str) -> str | None:
    """The zone that a column's name gives, as in "MTU (CET/CEST)" or "start_utc"."""
    if offset := re.search(r"(?:UTC|GMT) ?([+-](?:1[0-4]|0?\d)(?::?[0-5]\d)?)", name, re.I):
        return offset[1]
    if city := re.search(r"(?:Africa|America|Asia|Australia|Europe|Pacific|US)/[\w/]+", name):
        try:
            return str(find_zone(city[0]))
        except InputError:
            return None
    said = [word.upper() for word in words(name)]
    # Two small letters are more likely a word, as in "date et heure".
    local = [w for w in said if w in _HOME and w not in _UTC and (len(w) > 2 or w in name)]
    if not local:
        return "UTC" if {"UTC", "GMT"} & set(said) else None
    home = _HOME[local[0]]
    seasons = _seasons(find_zone(home))
    # European markets write CET all year; those elsewhere that write EST or AEST mean it.
    if len(local) == 1 and local[0] in seasons and not home.startswith("Europe"):
        return str(dt.timezone(seasons[local[0]]))
    return home


def _zone_with_offsets(instants: Times, offsets: Spans) -> str | None:
    """A well-known zone whose clock gives the written offsets, unless they are all zero."""
    known = np.flatnonzero(~np.isnat(instants) & ~np.isnat(offsets))
    known = known[:: max(len(known) // 500, 1)]
    if not (offsets[known] != 0 * MINUTE).any():
        return None
    index = pd.DatetimeIndex(instants[known], tz="UTC")
    others = "America/Phoenix America/Halifax America/Sao_Paulo Asia/Kolkata Asia/Shanghai"
    for zone in [*_ZONES, *others.split(), "Australia/Brisbane", "Africa/Johannesburg"]:
        wall = index.tz_convert(zone).tz_localize(None).to_numpy()
        if (wall - instants[known] == offsets[known]).all():
            return zone
    return None
