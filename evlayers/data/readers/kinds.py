"""Whether a table holds sessions, prices, a building's load or emissions."""

import numpy as np

from evlayers.data.readers.columns import rank, split_ranges
from evlayers.data.readers.stamps import DAY, HOUR, read_stamps
from evlayers.data.readers.table import Table, hour_labels
from evlayers.data.readers.units import emissions_unit, energy_unit, is_load_unit, power_unit
from evlayers.data.readers.vocabulary import concepts, words

_ENERGY = ["energy | charge session delivered actual volume"]
_VISITS = {"plug", "session", "station", "driver", "vehicle", "duration"}
_METERED = {"load", "demand", "meter", "mpan"}
_NOT_SERIES = {*_VISITS, "declared"} - {"duration"}


def kind_of(table: Table) -> str:
    """The kind of file, by the table's names and the spacing of its times."""
    names = list(table.cells)
    # An estimated cost is no driver's declaration.
    said = set().union(
        *(one - {"declared"} if "other" in one else one for one in map(concepts, names))
    )
    energy = any(rank(name, _ENERGY) and energy_unit(name) != 1e3 for name in names)
    if any(map(emissions_unit, [*names, table.title])) and not said & {*_NOT_SERIES, "money"}:
        return "emissions"
    if "price" in said or any({"money", "energy"} <= concepts(name) for name in names):
        stays = said & _VISITS or {"start", "end"} <= said
        return "sessions" if energy and stays and "nodal" not in said else "prices"
    texts = [table.title, *(cell for cell in table.cells.iloc[0] if isinstance(cell, str))]
    priced = any("price" in concepts(text) for text in texts)
    metered = (
        energy
        or any(power_unit(name) or _METERED & set(words(name)) for name in names)
        or any(is_load_unit(text.lstrip("-0123456789.,").rpartition("(")[2]) for text in texts)
        or energy_unit(table.title)
    )
    powered = not said & {"energy"} and any(map(power_unit, names))
    if metered and not priced and not said & _NOT_SERIES and (powered or _even(table)):
        return "building"
    if table.nameless:  # a log has two times in a row, and they do not come evenly
        dated = sum(read_stamps(table.sample(name, 20)).dated.any() for name in names[:20])
        return "sessions" if dated > 1 and not _even(table) else "prices"
    return "sessions" if energy or said & _NOT_SERIES else "prices"


def _even(table: Table) -> bool:
    """Whether rows follow each other at one step of at most an hour, or number a day's periods."""
    if hour_labels(list(table.cells)):
        return True
    clocked = dated = even = False
    for name in list(table.cells)[:20]:
        cells = table.cells[name].iloc[:200]
        stamps = read_stamps((split_ranges(cells) or [cells])[0])
        days = np.vstack([stamps.day.view(int), stamps.fields])[:, stamps.dated]
        if not dated and np.unique(days, axis=1).shape[1] > 2 + len(cells) / 20:
            return False
        dated |= bool(stamps.dated.any())
        steps = np.diff(stamps.clock[~np.isnat(stamps.clock)]) % DAY
        steps = np.minimum(steps, DAY - steps)
        sizes, count = np.unique(steps[steps > 0 * HOUR], return_counts=True)
        clocked |= len(sizes) > 0
        if len(sizes) and count.max() >= max(0.7 * count.sum(), 2):
            even |= sizes[count.argmax()] <= HOUR
    return even if clocked else any(concepts(name) & {"hour", "period"} for name in table.cells)
