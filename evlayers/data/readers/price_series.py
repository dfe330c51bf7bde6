"""Which of a table's columns and rows are the wanted prices, and in what unit."""

from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd

from evlayers.data.readers.columns import Columns, listing, named_like
from evlayers.data.readers.numbers import Numbers, holds_numbers
from evlayers.data.readers.options import PriceOptions, hint
from evlayers.data.readers.table import Mask, Table, is_text, map_distinct
from evlayers.data.readers.units import PriceUnit, currency, is_unit, price_unit
from evlayers.data.readers.vocabulary import UNKNOWN, concepts, key

# From the earliest known to the last. "price" is a series that does not say.
MARKETS = ("predicted", "dayahead", "price", "actual")
_NOT_PRICES = {"other", "component", "volume", "id", "timezone", "repeat"}
_TIME_WORDS = {"date", "time", "hour", "minute", "period", "start", "end"}
_PLACES = {"area", "site", "name"}


@dataclass(frozen=True)
class Series:
    """The prices of one market: a column, and the rows of it that belong to that market."""

    column: str
    market: str
    rows: Mask


def market_of(text: str) -> str:
    said = concepts(text)
    return next(
        (market for market in ("predicted", "actual", "dayahead") if market in said), "price"
    )


def _is_price_name(name: str) -> bool:
    said = concepts(name)
    return "price" in said or {"money", "energy"} <= said


def _price_columns(columns: Columns) -> list[str]:
    """The columns that may hold prices: the first kind, of ever vaguer kinds, that there is."""
    table = columns.table
    plain = [name for name in columns.free if not concepts(name) & _NOT_PRICES]
    numeric = [name for name in plain if holds_numbers(table, name)]
    # An empty column of actual prices says that they are not known yet.
    usable = [
        n for n in plain if n in numeric or (table.sample(n).empty and market_of(n) != "price")
    ]
    markets = [n for n in usable if market_of(n) != "price" and UNKNOWN not in concepts(n)]
    hedged = [  # such as "Average price"
        name
        for name in columns.free
        if _is_price_name(name) and "component" not in concepts(name) and holds_numbers(table, name)
    ]
    kinds = (
        [name for name in usable if "nodal" in concepts(name)],
        [name for name in usable if _is_price_name(name) or name in markets],
        hedged,
        [name for name in numeric if concepts(name) & {"value", "money"}],
        [name for name in numeric if not concepts(name) & _TIME_WORDS],
    )
    named = [name for name in plain if _is_price_name(name) and "area" not in concepts(name)]
    return next((kind for kind in kinds if set(kind) & {*numeric, *hedged}), named)


def choose_series(
    columns: Columns, options: PriceOptions, times: list[str]
) -> tuple[list[Series], set[str]]:
    """Narrow the table to one place's rows, and return its series and the `select` terms used.

    Args:
        times: the columns that together give a row's time.
    """
    table = columns.table
    roles = {"forecast": "predicted", "price": "price", "actual": "actual"}
    given = {
        columns.used[role][0]: market for role, market in roles.items() if role in columns.used
    }
    names = list(given) or _price_columns(columns)
    labels = [
        name
        for name in columns.free
        if name not in names
        and not concepts(name) & {"timezone", "repeat"}
        and (
            concepts(name) & {"id", *_PLACES}
            or (is_text(table.cells[name]) and not holds_numbers(table, name))
        )
    ]
    labels.sort(key=lambda name: (not concepts(name) & _PLACES, holds_numbers(table, name)))
    used = set()
    for term in options.selected:
        others = [name for name in columns.free if key(name) == key(term)]
        if (found := columns.rows_named(term, labels)) is not None:
            table.cells = table.cells[found]
        elif narrowed := others or named_like(term, names):
            names = narrowed
        elif (found := columns.rows_named(term, labels, loosely=True)) is not None:
            table.cells = table.cells[found]
        elif not named_like(term, [*table.cells, table.title]):
            continue
        used.add(term)
    if not names:
        raise columns.missing("prices", "price")
    unused = [term for term in options.selected if term not in used]

    row_markets = _narrow_rows(table, labels, times, unused)
    everywhere = np.ones(len(table.cells), dtype=bool)
    series = []
    for name in names:
        market = given.get(name) or market_of(name)
        if market == "price" and row_markets is not None:
            series += [Series(name, m, (row_markets == m).to_numpy()) for m in row_markets.unique()]
        else:
            series.append(Series(name, market, everywhere))
    for market in MARKETS:
        if len(rivals := [one.column for one in series if one.market == market]) > 1:
            raise table.error(
                f"{_not_found(unused)}there are several columns of prices: {listing(rivals)}. "
                f"Choose one with {hint('select', 'NAME')}, or give them roles with "
                "--column forecast=NAME --column actual=NAME"
            )
    return series, used


def _not_found(terms: list[str]) -> str:
    return f"nothing is named {listing(terms)}, and " if terms else ""


def _narrow_rows(
    table: Table, labels: list[str], times: list[str], unused: list[str]
) -> pd.Series | None:
    """Keep the whole price among its components, refuse several places, and find rows' markets."""
    market_column = None
    for name in labels:
        kinds = _distinct(table, name)
        if not 0 < len(kinds) < 10 or concepts(name) & {"area", "site"}:
            continue
        whole = [kind for kind in kinds if "component" not in concepts(kind)]
        markets = {market_of(kind) for kind in kinds}
        if len(whole) == 1 < len(kinds) and _is_price_name(whole[0]):
            table.cells = table.cells[(table.labels(name) == whole[0]).to_numpy()]
        elif "price" not in markets and len(markets) == len(kinds):
            market_column = market_column or name
    slot = [*times, market_column] if market_column else times
    repeats = table.cells.duplicated(slot).sum()
    for name in labels:
        place = bool(concepts(name) & _PLACES) and not concepts(name) & {"other", *_TIME_WORDS}
        if name == market_column or not (place or repeats > len(table.cells) / 4):
            continue
        kinds = _distinct(table, name)
        parts_them = table.cells.duplicated([*slot, name]).sum() < repeats
        if len(kinds) > 1 and (parts_them or (place and concepts(name) != {"name"})):
            raise table.error(
                f"{_not_found(unused)}column {name!r} names several series: {listing(kinds)}. "
                f"Choose one with {hint('select', 'NAME')}"
            )
    if market_column is None:
        return None
    return map_distinct(table.labels(market_column).fillna(""), market_of)


def _distinct(table: Table, name: str) -> list[str]:
    """A column's labels, one for each that differs by more than case or punctuation."""
    return list(
        {key(label): label for label in table.labels(name).dropna().unique()[:5000]}.values()
    )


def market_in_file_name(table: Table) -> str:
    return market_of(PurePath(table.name).name)


def find_unit(table: Table, column: str, numbers: Numbers, given: str | None) -> PriceUnit:
    """The unit of a column of prices: the user's, or the nearest that the table states."""
    unit_columns = [
        name
        for name in table.cells
        if concepts(name) - {"price", "energy"} == {"unit"} and not holds_numbers(table, name)
    ]
    beside: list[str] = []
    for name in unit_columns:
        kinds = {(price_unit(x), currency(x)): x for x in _distinct(table, name) if is_unit(x)}
        if len(kinds) > 1:
            raise table.error(
                f"column {name!r} mixes {listing(kinds.values())}. "
                f"Choose one with {hint('select', 'NAME')}"
            )
        beside += kinds.values()
    near = " ".join([column, numbers.unit, *beside])
    stated = price_unit(numbers.unit) or price_unit(near) or price_unit(f"{near} {table.title}")
    if stated is None:
        first_row = [cell for cell in table.cells.iloc[0] if isinstance(cell, str)]
        if any("nodal" in concepts(text) for text in (column, *first_row)) or (
            key(column) == "settlementpointprice"
        ):
            stated = PriceUnit(1000, "$")
    if given is not None and (unit := price_unit(given)):
        if stated and stated.divisor != unit.divisor:
            table.warnings.append(f"{column!r} was read in {given} as told, against the header")
        return PriceUnit(unit.divisor, unit.currency or currency(near))
    if stated is None and not np.isnan(numbers.values).all():
        raise table.error(
            f"column {column!r} gives no unit for values such as {np.nanmedian(numbers.values):g}. "
            f"Say it with {hint('unit', 'EUR/MWh, USD/kWh, ct/kWh or the like')}"
        )
    return stated or PriceUnit(1)
