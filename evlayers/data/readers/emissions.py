"""Read what the grid emits for each kWh."""

import re

import numpy as np

from evlayers.data.readers.advice import hint
from evlayers.data.readers.columns import Columns
from evlayers.data.readers.combining import account
from evlayers.data.readers.options import EmissionsOptions
from evlayers.data.readers.plausibility import doubt_gaps
from evlayers.data.readers.results import Reading
from evlayers.data.readers.selection import TIME_WORDS, is_price_name, select
from evlayers.data.readers.series import Series, join, read_series, unit_of
from evlayers.data.readers.sources import Source
from evlayers.data.readers.units import emissions_unit
from evlayers.data.readers.vocabulary import concepts, fold

_EMISSIONS = re.compile("co2|carbon|emiss|intensi|moer")
_MOST_KG_PER_KWH = 3  # twice the dirtiest lignite plant's


def read_emissions(
    source: Source, options: EmissionsOptions | None = None, *, site_timezone: str | None = None
) -> Reading:
    """Read the grid's emissions, as `read_load` reads a load.

    The frame has `start` and `end` in UTC, and `kg_per_kwh`.
    """
    options = options or EmissionsOptions()
    parts, quotes = read_series(source, options, site_timezone, "emission", _choose)
    for one in quotes:
        one.frame["value"] *= unit_of(one, emissions_unit, "g/kWh", "kg/kWh", "lb/MWh")
    frame = join({"kg_per_kwh": quotes}, "emission")
    table, typical = quotes[0].table, frame["kg_per_kwh"].median()
    if typical > _MOST_KG_PER_KWH or 0 < typical < _MOST_KG_PER_KWH / 1000:
        table.warn(
            f"the typical value is {typical:,.4g} kg a kWh. Its unit is probably wrong: "
            f"set {hint('unit', 'g/kWh' if typical > 1 else 'kg/kWh')}"
        )
    table.warnings += doubt_gaps(frame, "kg_per_kwh", "value")
    told = account(parts)
    told["columns"]["emissions"] = quotes[0].column
    return Reading(frame, **told)


def _choose(columns: Columns, times: list[str]) -> tuple[list[Series], list[str]]:
    numeric = [name for name in columns.numeric if not concepts(name) & {"id", "money"}]
    kinds = (
        columns.used.get("emissions"),
        [name for name in numeric if emissions_unit(name)],
        [name for name in numeric if _EMISSIONS.search(fold(name))],
        [n for n in numeric if not (is_price_name(n) or concepts(n) & {"other", *TIME_WORDS})],
    )
    chosen = select(columns, next(filter(None, kinds), []), times)
    if not chosen.names:
        raise columns.missing("the emissions", "emissions", columns.numeric)
    chosen.refuse_rivals(columns.table, chosen.names, "emissions")
    rows = np.ones(len(columns.table.cells), dtype=bool)
    return [Series(chosen.names[0], "emissions", rows)], chosen.unused
