"""Read a building's load from its meter."""

import re

import numpy as np
import pandas as pd

from evlayers.data.readers.advice import hint, list_rows, listing
from evlayers.data.readers.columns import Columns
from evlayers.data.readers.combining import account
from evlayers.data.readers.options import LoadOptions
from evlayers.data.readers.plausibility import doubt_gaps, doubt_load
from evlayers.data.readers.results import Load
from evlayers.data.readers.selection import TIME_WORDS, is_price_name, select
from evlayers.data.readers.series import Quotes, Series, join, read_series, unit_of
from evlayers.data.readers.sources import Source
from evlayers.data.readers.stamps import HOUR
from evlayers.data.readers.units import energy_unit, power_unit
from evlayers.data.readers.vocabulary import concepts, fold

_LOAD = re.compile("load|demand|power|import|last|leistung|bezug|vermogen|puissance|potenc|effekt")
_NOT_DRAWN = re.compile(
    r"export|generat|produc|solar|einspeis|erzeug|teruglever|inject|reacti|blind|appar|factor"
    r"|(?<![a-z])[km]?va(rh?|h)?(?![a-z])"
)
_RUNNING = re.compile("cumul|kumul|register|stand|index|meter.?reading")


def read_load(
    source: Source, options: LoadOptions | None = None, *, site_timezone: str | None = None
) -> Load:
    """Read a building's load from files or data frames.

    Readings are the mean power or the energy of each interval, or a meter's running total.

    Args:
        source: a path or a data frame, or a list of them.
        options: what the source leaves ambiguous.
        site_timezone: the zone of times for which neither the source nor `options` gives one.

    Raises:
        InputError: the source is unreadable or ambiguous, or has no usable row.
    """
    parts, quotes = read_series(source, options or LoadOptions(), site_timezone, "load", _choose)
    for part in parts:
        (one,) = part.quotes
        size, is_energy = unit_of(one, _unit, "kW", "kWh", "W", "Wh")
        if is_energy and _is_running_total(one, part.columns.used):
            _take_differences(one)
        elif "meter" in part.columns.used:
            raise one.table.error(f"{one.column!r} is a power, which has no running total")
        elif part.intervals.assumed:
            one.table.notes.append(
                f"times were read as starts of intervals; if wrong, set {hint('label', 'end')}"
            )
        hours = (one.frame["end"] - one.frame["start"]) / HOUR
        one.frame["value"] *= size / hours if is_energy else size
    frame = join({"kw": quotes}, "load")
    if frame.empty:
        raise quotes[0].table.nothing_usable()
    quotes[0].table.warnings += doubt_load(frame) + doubt_gaps(frame, "kw", "reading")
    told = account(parts)
    if "meter" not in told["columns"]:
        told["columns"]["load"] = quotes[0].column
    return Load(frame, **told)


def _choose(columns: Columns, times: list[str]) -> tuple[list[Series], list[str]]:
    """The column of what the building draws, among the best named that there are."""
    table = columns.table
    numeric = [
        name
        for name in columns.numeric
        if not (is_price_name(name) or concepts(name) & {"id", "money", "timezone", "repeat"})
    ]
    drawn = [name for name in numeric if not _NOT_DRAWN.search(fold(name))]
    measured = [name for name in drawn if power_unit(name) or energy_unit(name)]
    named = [name for name in drawn if _LOAD.search(fold(name)) or "energy" in concepts(name)]
    kinds = (
        columns.used.get("load") or columns.used.get("meter"),
        [name for name in drawn if name in measured or name in named],
        [name for name in drawn if "value" in concepts(name)],
        [name for name in drawn if not concepts(name) & {"other", *TIME_WORDS}],
    )
    chosen = select(columns, next(filter(None, kinds), []), times)
    if not chosen.names:
        raise columns.missing("the load", "load", columns.numeric)
    chosen.refuse_rivals(table, chosen.names, "readings")
    unread = [
        n for n in numeric if n not in (*drawn, *chosen.names) and (energy_unit(n) or power_unit(n))
    ]
    if unread:
        table.notes.append(f"{chosen.names[0]!r} was read as it is, not net of {listing(unread)}")
    return [Series(chosen.names[0], "load", np.ones(len(table.cells), dtype=bool))], chosen.unused


def _unit(text: str) -> tuple[float, bool] | None:
    """The kW or kWh in one of the unit that `text` names, and whether it is an energy."""
    power, energy = power_unit(text), energy_unit(text)
    return (power or energy or 1, bool(energy)) if bool(power) != bool(energy) else None


def _is_running_total(one: Quotes, used: dict[str, list[str]]) -> bool:
    if "meter" in used or "load" in used:
        return "meter" in used
    values = one.frame.sort_values("start")["value"].to_numpy()
    rises = np.diff(values)
    if len(rises) == 0 or (rises < 0).mean() > 0.02 or not (rises > 0).any():
        return False
    if _RUNNING.search(fold(one.column)):
        return True
    if (len(rises) >= 12 and (rises > 0).mean() > 0.25) or values[0] > 200 * rises.max():
        raise one.table.error(
            f"column {one.column!r} keeps rising, so it may be the meter's running total and not "
            f"each interval's energy. Say which with "
            + hint("columns", f"meter={one.column}", f"load={one.column}")
        )
    return False


def _take_differences(one: Quotes) -> None:
    """From totals at moments to the energy between them. Nothing is spread over missing rows."""
    frame = one.frame.drop_duplicates(["start", "value"]).sort_values("start")
    moment = frame[one.written or "end"]
    values = {"start": moment.shift(), "end": moment, "value": frame["value"].diff()}
    between = pd.DataFrame({"row": frame["row"], **values})
    adjacent = (frame["start"] == frame["end"].shift()).to_numpy()
    if (fallen := between["value"] < 0).any():
        rows = list_rows(between["row"][fallen].tolist())
        one.table.warnings.append(f"the running total falls ({rows}), so that interval is unknown")
    one.frame = between[adjacent & ~fallen]
    one.table.notes.append(f"{one.column!r} was read as the meter's running total")
