"""Tables of prices that spread a time over many columns, brought to one row for each time."""

import re

import pandas as pd

from evlayers.data.readers.table import Table, hour_labels
from evlayers.data.readers.vocabulary import key


def join_date_parts(table: Table) -> None:
    """Replace columns of year, month and day by one of dates."""
    named = {key(name): name for name in table.cells}
    for words in ("year month day", "jahr monat tag", "ano mes dia"):
        if set(words.split()) <= set(named) and "date" not in named:
            parts = [named[word] for word in words.split()]
            year, month, day = (table.labels(part) for part in parts)
            table.cells = table.cells.drop(columns=parts).assign(
                date=year + "-" + month + "-" + day
            )
            return


def stack_hours(table: Table) -> None:
    """Turn a row for each day, with a column for each hour, into a row for each hour."""
    hours = hour_labels(list(table.cells))
    if not hours:
        return
    rest = table.cells.drop(columns=hours)
    # Daily means and extremes beside the hours would pass for rival prices.
    rest = rest[[name for name in rest if not re.search(r"(?i)mean|av|min|max|sum|peak", name)]]
    name = "hour ending" if hours[0].upper().startswith("HE") else "hour"
    stacked = pd.concat(
        rest.assign(**{name: re.sub(r"^\D+", "", hour), "price": table.cells[hour].astype("str")})
        for hour in hours
    )
    table.cells = stacked[stacked["price"].notna().to_numpy()].sort_index(kind="stable")
