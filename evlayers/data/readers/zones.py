"""From the local clock to UTC, through clock changes."""

import datetime as dt
import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd

from evlayers.data.readers.advice import hint, scoped
from evlayers.data.readers.options import find_zone
from evlayers.data.readers.stamps import HOUR, MINUTE, Spans, Stamps, Times
from evlayers.data.readers.table import Mask, Table
from evlayers.data.readers.vocabulary import concepts, key, words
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
_SUMMER = {label for label in _HOME if label.endswith("DT")}
_GERMAN = {"MEZ": "CET", "MESZ": "CEST"}
# Prices that are by definition dated in one offset all year.
_MARKET_CLOCKS = {"rrp": "+10:00", "hoep": "-05:00"}
_UTC = {"UTC", "GMT", "Z"}
# In a title: the zone of a printed moment, and words that are more often places than zones.
_NO_ZONE = re.compile(
    r"(?i)\d:\d\d(:\d\d)? ?([ap]m )?\(?[a-z]\S*"
    r"|\b(west|wet|[a-z]t|(?-i:est)|(pacific|eastern|mountain)(?!/| (st|prev|time)))\b"
)


def _seasons(zone: dt.tzinfo) -> dict[str | None, dt.timedelta]:
    """A zone's abbreviations and their offsets."""
    moments = (dt.datetime(2024, month, 15, tzinfo=zone) for month in (1, 7))
    return {moment.tzname(): moment.utcoffset() or dt.timedelta() for moment in moments}


def _standard(zone: dt.tzinfo) -> dt.timedelta:
    return min(_seasons(zone).values())


def _offset_text(offset: dt.timedelta) -> str:
    return str(dt.timezone(offset)).removeprefix("UTC") or "UTC"


def _offsets(instants: Times, zone: dt.tzinfo) -> Spans:
    wall = pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).tz_localize(None)
    return wall.to_numpy() - instants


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
    column's name or the title, then the user's option, and last the site's zone.

    Attributes:
        market: the table is of a kind that is often kept in standard time all year.
        zone: the local zone that was used or that the table points to, once known.
    """

    table: Table
    site: str | None
    market: bool = False
    zone: str | None = None

    @property
    def option(self) -> str | None:
        return self.table.options.timezone

    @property
    def insists(self) -> bool:
        """Whether the option was given for this very file, and so overrules what it says."""
        return "timezone" in self.table.options.own(self.table.file)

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

        for name, mask in self.labels(stamps, columns):
            if self.zone is None and name.upper() not in _UTC:
                self.zone = _HOME.get(name.upper(), name if "/" in name else None)
            if (mask & pending).any():
                mask = mask & pending
                settle(mask, zone := self._named(name, columns[-1], mask))
                if home := self._overruling(name.upper(), zone, early[mask]):
                    mask[mask] = _offsets(early[mask], home) != zone.utcoffset(None)
                    settle(mask, home)
        if pending.any():
            settle(pending.copy(), self._default(columns, pending, wall[pending]))
        self.zone = self.zone or _zone_with_offsets(early, stamps.offset)
        return early, late

    def labels(self, stamps: Stamps, columns: list[str]) -> list[tuple[str, Mask]]:
        """Each zone that is named in the cells or beside them, and for which rows."""
        return [*stamps.zones.items(), *self._zone_column(columns).items()]

    def doubt(self, sign: str) -> None:
        """Warn that the table does not seem to change its clock as its zone does."""
        text = f"{sign}. The times may be in UTC, or in standard time all year"
        if self.zone:
            standard = _offset_text(_standard(find_zone(self.zone)))
            text += f": set {self._own_hint(*dict.fromkeys([standard, 'UTC']))}"
        self.table.warn(text)

    def _own_hint(self, *zones: str) -> str:
        return scoped(hint("timezone", *zones), self.table.scope or PurePath(self.table.file).name)

    def _overruling(self, label: str, zone: dt.tzinfo, instants: Times) -> dt.tzinfo | None:
        """The zone whose clock to follow, if a label such as MDT is used out of its season.

        Nobody keeps summer time in winter, but some keep standard time in summer.
        """
        short, offset = _GERMAN.get(label, label), zone.utcoffset(None)
        if offset is None or short in ("UTC", "Z"):
            return None
        if self.option and find_zone(self.option).utcoffset(None) == offset:
            return None
        names = filter(None, (self.option, self.site, _HOME.get(short)))
        name = next((name for name in names if short in _seasons(find_zone(name))), None)
        if name is None:
            return None
        home = find_zone(name)
        summer = offset > _standard(home)
        # Around a clock change, either label may be used for a day.
        astray = [_offsets(instants + hours * HOUR, home) != offset for hours in (-26, 26)]
        if not (astray[0] & astray[1]).any() or not (summer or name in (self.option, self.site)):
            return None
        text = f"some times are labelled {label} on dates when {name} does not keep it, and were"
        if summer or (
            name == self.option and (self.insists or not (self.market or short == "GMT"))
        ):
            fixed = self._own_hint(_offset_text(offset))
            self.table.warn(f"{text} read by its clock. If they do mean {label}, set {fixed}")
            return home
        self.table.warn(
            f"{text} read as {label}. If they follow its clock, set {self._own_hint(name)}"
        )
        return None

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

    def _default(self, columns: list[str], pending: Mask, wall: Times) -> dt.tzinfo:
        header = zone_in_name(" ".join(columns))
        stated, source = header or _zone_in_title(self.table.title), "the title"
        for name in self.table.cells if self.market else []:
            if not stated and key(name) in _MARKET_CLOCKS:
                stated, source = _MARKET_CLOCKS[key(name)], f"the market of {name!r}"
        if stated and (header == "UTC" or not self.insists):
            return self._stated(stated, columns[-1] if header else None, source, wall)
        if self.option:
            self.zone = self.option
            return find_zone(self.option)
        if self.site:
            self.zone = self.site
            self.table.assume("timezone", self.site)
            return self._assume(self.site, "times without an offset")
        raise self.table.error(
            f"{self.table.example(columns[-1], pending)} has no time zone. "
            f"Name the zone of the file's times with {hint('timezone', 'Area/City', 'UTC')}"
        )

    def _stated(self, stated: str, column: str | None, source: str, wall: Times) -> dt.tzinfo:
        """The zone that a column's name gives, or else another `source`, such as the title."""
        zone = find_zone(stated)
        for label in {word.upper() for word in words(column or "")} & _SUMMER:
            if home := self._overruling(label, zone, _both_readings(wall, zone)[0]):
                zone = home
        rival = self.option or (None if column or self.market else self.site)
        if rival and not (stated == "UTC" and column):
            given = find_zone(rival)
            differ = (_both_readings(wall, zone)[0] != _both_readings(wall, given)[0]).any()
            text = f"{f'column {column!r}' if column else source} says {zone}"
            # "CET" or "EST" leaves open whether the clock changes in summer.
            alike = stated != "UTC" and _standard(given) == _standard(zone)
            if alike and (column or not self.market or "/" in stated):
                if differ and "/" not in stated:
                    fixed = self._own_hint(_offset_text(_standard(zone)))
                    text += (
                        f", but {rival}'s summer time was applied. If there is none, set {fixed}"
                    )
                    self.table.warn(text)
                zone = given
            elif differ and not column:
                self.table.warn(
                    f"{text}, and was followed. If it errs, set {self._own_hint(rival)}"
                )
        if "/" in str(zone):
            self.zone = self.zone or str(zone)
        elif stated != "UTC" or not column:
            return self._assume(
                str(zone), f"times in {column!r}" if column else f"going by {source}, times"
            )
        return zone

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
    if "STANDARD" in said and "DAYLIGHT" not in said:
        return str(dt.timezone(min(seasons.values())))
    # European markets write CET all year; those elsewhere that write EST or AEST mean it.
    if len(local) == 1 and local[0] in seasons and not home.startswith("Europe"):
        return str(dt.timezone(seasons[local[0]]))
    return home


def _zone_in_title(title: str) -> str | None:
    """The zone in a phrase such as "Hours ending in EST", but not that of a printed moment."""
    for phrase in re.sub(r"(?i)(zone:?) \|", r"\1", title).split(" | "):
        if concepts(phrase) & {"time", "hour", "timezone"} or "times" in words(phrase):
            phrase = _NO_ZONE.sub("", phrase)
            if zone := zone_in_name(phrase):
                return zone
    return None


def _zone_with_offsets(instants: Times, offsets: Spans) -> str | None:
    """A well-known zone whose clock gives the written offsets, unless they are all zero."""
    known = np.flatnonzero(~np.isnat(instants) & ~np.isnat(offsets))
    known = known[:: max(len(known) // 500, 1)]
    if not (offsets[known] != 0 * MINUTE).any():
        return None
    others = "America/Phoenix America/Halifax America/Sao_Paulo Asia/Kolkata Asia/Shanghai"
    for zone in [*_ZONES, *others.split(), "Australia/Brisbane", "Africa/Johannesburg"]:
        if (_offsets(instants[known], find_zone(zone)) == offsets[known]).all():
            return zone
    return None
