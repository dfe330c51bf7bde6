"""Read electricity prices."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evlayers.data.readers.columns import Columns, listing
from evlayers.data.readers.combining import Part, account, check_mapping, read_parts
from evlayers.data.readers.intervals import SKIPPED_HOUR, Intervals, find_time_columns
from evlayers.data.readers.layouts import join_date_parts, stack_hours
from evlayers.data.readers.numbers import read_numbers
from evlayers.data.readers.options import PriceOptions, hint
from evlayers.data.readers.plausibility import doubt_prices, utc_text
from evlayers.data.readers.price_series import (
    MARKETS,
    choose_series,
    find_unit,
    market_in_file_name,
)
from evlayers.data.readers.results import Prices
from evlayers.data.readers.sources import Source, load_tables
from evlayers.data.readers.stamps import Times
from evlayers.data.readers.table import MAX_ROWS, Table
from evlayers.data.readers.vocabulary import UNKNOWN, concepts
from evlayers.data.readers.zones import Clock
from evlayers.errors import InputError


@dataclass
class _Quotes:
    """One table's prices for one market: `frame` has row, start, end and price per kWh."""

    table: Table
    column: str
    market: str
    currency: str | None
    frame: pd.DataFrame


@dataclass
class _PricePart(Part):
    quotes: list[_Quotes]
    selected: set[str]


def read_prices(
    source: Source, options: PriceOptions | None = None, *, site_timezone: str | None = None
) -> Prices:
    """Read forecast and actual prices from files or data frames.

    A source with one series gives it as both, and says so in its messages.

    Args:
        source: a path or a data frame, or a list of them.
        options: what the source leaves ambiguous.
        site_timezone: the zone of times for which neither the source nor `options` gives one.

    Raises:
        InputError: the source is unreadable or ambiguous, or has no usable row.
    """
    options = options or PriceOptions()
    return prices_from(load_tables(source, options), options, site_timezone)


def prices_from(tables: list[Table], options: PriceOptions, site_timezone: str | None) -> Prices:
    """`read_prices`, for tables that are already loaded."""
    mapping = {str(role): name for role, name in options.columns.items()}
    check_mapping(tables, mapping, optional=["actual"] * ("forecast" in mapping))
    for table in tables:
        join_date_parts(table)
        stack_hours(table)

    def read(table: Table, order: str | None) -> _PricePart:
        clock = Clock(table, options.timezone, site_timezone)
        return _read_table(Columns(table, mapping), clock, options, order)

    parts = read_parts(tables, read, options.date_order)
    for term in options.selected:
        if any(term in part.selected for part in parts):
            continue
        # A config's choice of zone must not bar a plain file of tomorrow's prices.
        said = {concept for table in tables for name in table.cells for concept in concepts(name)}
        if said & {"area", "site", "name", "id", UNKNOWN}:
            raise tables[0].error(
                f"no zone, node or column is named {term!r}. Change or remove {hint('select')}"
            )
        tables[0].notes.append(f"the prices name no zone, so they were taken to be for {term!r}")
    quotes = [one for part in parts for one in part.quotes]
    if all(one.frame.empty for one in quotes):
        raise parts[0].columns.table.nothing_usable()
    if len(parts) > 1:
        _tell_files_apart(quotes)
    roles = _roles(quotes)
    currency = _one_currency(quotes)

    sides = [one.frame[side].to_numpy() for one in quotes for side in ("start", "end")]
    edges = np.unique(np.concatenate(sides))
    frame = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    frame = frame.apply(lambda times: times.dt.tz_localize("UTC"))
    for role, chosen in roles.items():
        frame[role] = _on_pieces(chosen, edges, options.duplicates)
    frame = frame.dropna(subset=list(roles), how="all").reset_index(drop=True)

    told = account(parts)
    told["columns"] = {r: c for r, c in told["columns"].items() if r not in ("price", *roles)}
    for role, chosen in roles.items():
        told["columns"][role] = chosen[0].column
        name = f"{chosen[0].table.name}{f', {role}' * (len(roles) > 1)}"
        told["warnings"] += [f"{name}: {doubt}" for doubt in doubt_prices(frame, role, currency)]
        if frame[role].isna().all():
            told["notes"].append(f"{name}: {chosen[0].column!r} has no prices, so all are unknown")
    if len(roles) == 2 and any(one.market == "price" for one in quotes):
        forecast, actual = (f"{q[0].column!r} in {q[0].table.name}" for q in roles.values())
        told["notes"].append(f"{forecast} was taken as the forecast, and {actual} as actual")
    if len(roles) == 1:
        frame["actual"] = frame["forecast"]
        text = (
            f"{tables[0].name}: the one series of prices, {quotes[0].column!r}, serves as both "
            "forecast and actual, so plans know prices exactly"
        )
        if quotes[0].market == "actual":
            told["warnings"].append(f"{text}. Real-time prices are not known ahead: add a forecast")
        else:
            told["notes"].append(text)
    frame.attrs["unit"] = f"{currency or ''}/kWh"  # so that the frame can be read again
    return Prices(frame, **told, currency=currency)


def _read_table(
    columns: Columns, clock: Clock, options: PriceOptions, order: str | None
) -> _PricePart:
    table = columns.table
    series, selected = choose_series(columns, options, find_time_columns(columns))
    intervals = Intervals(columns, clock, options, order)
    size = len(table.cells)
    accounted, quotes = np.zeros(size, dtype=bool), []
    faults: dict[str, np.ndarray] = {}
    for one in series:
        numbers = read_numbers(table, one.column, options.decimal)
        unit = find_unit(table, one.column, numbers, options.unit)
        start, end, misplaced = intervals.place(one.rows)
        has_price = one.rows & ~np.isnan(numbers.values)
        usable = has_price & (end > start)
        if (misplaced[SKIPPED_HOUR] & has_price).any():
            table.warnings.append(
                f"{one.column!r} has a price for an hour that the clock skips. The times may be in "
                f"UTC or standard time all year: check {hint('timezone')}"
            )
        if (bad := numbers.unreadable & one.rows).any():
            reason = f"the price is not a number, as in {table.quote([one.column], bad)}"
            misplaced[reason] = bad
            if len(series) > 1:
                table.warnings.append(f"{reason}, so it was left unknown ({table.rows(bad)})")
        for reason, mask in misplaced.items():
            faults[reason] = faults.get(reason, False) | mask
        # Some publishers list the hour that does not exist, rightly without a price.
        accounted |= usable | (misplaced[SKIPPED_HOUR] & ~has_price)
        values = {"start": start, "end": end, "price": numbers.values / unit.divisor}
        frame = pd.DataFrame({"row": table.cells.index, **values})[usable]
        quotes.append(_Quotes(table, one.column, one.market, unit.currency, frame))
    table.skip(
        {reason: mask & ~accounted for reason, mask in (faults | {"no price": True}).items()}
    )
    return _PricePart(columns, intervals.order, clock.zone, quotes, selected)


def _tell_files_apart(quotes: list[_Quotes]) -> None:
    """Give a market to the series that name none, where a source has several files."""
    series_in = Counter(id(one.table) for one in quotes)
    for one in quotes:
        if one.market == "price" and series_in[id(one.table)] == 1:
            one.market = market_in_file_name(one.table)
    unnamed = [one.frame for one in quotes if one.market == "price" and len(one.frame)]
    named = [one.frame for one in quotes if one.market != "price" and len(one.frame)]
    markets = {one.market for one in quotes} - {"price"}
    if len(markets) == 1 and unnamed and named:
        # Series that hardly share a time continue each other, under another header.
        shared = pd.concat(unnamed)["start"].isin(pd.concat(named)["start"]).sum()
        if shared < min(sum(map(len, unnamed)), sum(map(len, named))) / 8:
            market = markets.pop()
            for one in quotes:
                one.market = market


def _roles(quotes: list[_Quotes]) -> dict[str, list[_Quotes]]:
    """Of two markets, the one known earlier is the forecast."""
    markets = [market for market in MARKETS if any(one.market == market for one in quotes)]
    if len(markets) > 2:
        raise quotes[0].table.error(
            f"there are more than two kinds of price: {listing({q.column: 0 for q in quotes})}. "
            f"Choose with {hint('columns', 'forecast=NAME --column actual=NAME')}"
        )
    return {
        role: [one for one in quotes if one.market == market]
        for role, market in zip(("forecast", "actual"), markets, strict=False)
    }


def _one_currency(quotes: list[_Quotes]) -> str | None:
    named = {one.currency for one in quotes if one.currency}
    if named & {"USD", "AUD", "CAD", "NZD"}:
        named.discard("$")
    if len(named) > 1:
        raise quotes[0].table.error(
            f"prices are in {' and '.join(sorted(named))}. Convert them to one currency, "
            f"or choose columns with {hint('select', 'NAME')}"
        )
    return next(iter(named), None)


def _on_pieces(quotes: list[_Quotes], edges: Times, duplicates: str | None) -> np.ndarray:
    """One price, or NaN, between each two `edges`, which include every start and end."""
    frame = pd.concat([one.frame.assign(source=i) for i, one in enumerate(quotes)])
    first = np.searchsorted(edges, frame["start"].to_numpy())
    count = np.searchsorted(edges, frame["end"].to_numpy()) - first
    if count.sum() > 4 * MAX_ROWS:
        raise quotes[0].table.error("most intervals overlap each other. Check the column of ends")
    quote = np.repeat(np.arange(len(frame)), count)
    piece = np.arange(len(quote)) + np.repeat(first - (count.cumsum() - count), count)
    price = frame["price"].to_numpy()[quote]
    result = (
        pd.Series(price).groupby(piece).agg(duplicates or "first").reindex(range(len(edges) - 1))
    )
    clash = ~np.isclose(price, result.to_numpy()[piece], rtol=1e-9, atol=0)
    if duplicates is None and clash.any():
        at = int(clash.argmax())
        pair = frame.iloc[quote[[int((piece == piece[at]).argmax()), at]]]
        one, other = (
            f"{quoted.price:.6g} in {quotes[quoted.source].table.name} row {quoted.row}"
            for quoted in pair.itertuples()
        )
        advice = "if the clock repeats this hour, set " + hint("timezone")
        if pair["source"].nunique() > 1:
            advice = "if the files are forecast and actual, put those words in their names"
        elif apart := _labels_that_differ(quotes[pair["source"].iloc[0]].table, pair["row"]):
            advice = f"or choose between {apart} with {hint('select', 'NAME')}"
        raise InputError(
            f"two prices for {utc_text(edges[piece[at]])}: {one} and {other}, per kWh. "
            f"Choose with {hint('duplicates', 'first, last or mean')}; {advice}"
        )
    return result.to_numpy()


def _labels_that_differ(table: Table, rows: pd.Series) -> str:
    """The first two names that tell two rows apart, for a message; "" if there are none."""
    for _, cells in table.cells.loc[rows.tolist()].items():
        names = cells.dropna().astype("str").unique()
        if len(names) == 2 and all(name[:1].isalpha() for name in names):
            return listing(names)
    return ""
