"""Read electricity prices."""

from collections import Counter
from pathlib import PurePath

import pandas as pd

from evlayers.data.readers.advice import flag, hint, listing, scoped
from evlayers.data.readers.combining import account
from evlayers.data.readers.options import PriceOptions
from evlayers.data.readers.plausibility import doubt_gaps, doubt_prices
from evlayers.data.readers.price_series import MARKETS, choose_prices, find_unit
from evlayers.data.readers.results import Prices
from evlayers.data.readers.series import Quotes, join, read_series
from evlayers.data.readers.sources import Source
from evlayers.data.readers.vocabulary import market_of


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
    parts, quotes = read_series(source, options, site_timezone, "price", choose_prices)
    units = [find_unit(one.table, one.column, one.numbers) for one in quotes]
    for one, unit in zip(quotes, units, strict=True):
        one.frame["value"] /= unit.divisor
    if len(parts) > 1:
        _tell_files_apart(quotes)
    roles = _roles(quotes)
    currency = _one_currency(quotes, [unit.currency for unit in units])
    frame = join(roles, "price")

    told = account(parts)
    told["columns"] = {r: c for r, c in told["columns"].items() if r not in ("price", *roles)}
    for role, chosen in roles.items():
        told["columns"][role] = chosen[0].column
        name = f"{chosen[0].table.name}{f', {role}' * (len(roles) > 1)}"
        doubts = doubt_prices(frame, role, currency) + doubt_gaps(frame, role, "price")
        told["warnings"] += [f"{name}: {scoped(text, chosen[0].table.scope)}" for text in doubts]
        if frame[role].isna().all():
            told["notes"].append(f"{name}: {chosen[0].column!r} has no prices, so all are unknown")
    if len(roles) == 2 and any(one.market == "price" for one in quotes):
        forecast, actual = (f"{q[0].column!r} in {q[0].table.name}" for q in roles.values())
        told["notes"].append(f"{forecast} was taken as the forecast, and {actual} as actual")
    real_time_only = len(roles) == 1 and quotes[0].market == "actual"
    if len(roles) == 1:
        frame["actual"] = frame["forecast"]
        text = (
            f"{quotes[0].table.name}: the one series of prices, {quotes[0].column!r}, serves as "
            "both forecast and actual, so plans know prices exactly"
        )
        if real_time_only:
            told["warnings"].append(f"{text}. Real-time prices are not known ahead: add a forecast")
        else:
            told["notes"].append(text)
    frame.attrs["unit"] = f"{currency or ''}/kWh"  # so that the frame can be read again
    return Prices(frame, **told, currency=currency, real_time_only=real_time_only)


def _tell_files_apart(quotes: list[Quotes]) -> None:
    """Give a market to the series that name none, where a source has several files."""
    series_in = Counter(id(one.table) for one in quotes)
    for one in quotes:
        if one.market == "price" and series_in[id(one.table)] == 1:
            one.market = market_of(PurePath(one.table.name).name)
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


def _roles(quotes: list[Quotes]) -> dict[str, list[Quotes]]:
    """Of two markets, the one known earlier is the forecast."""
    markets = [market for market in MARKETS if any(one.market == market for one in quotes)]
    if len(markets) > 2:
        names = list(
            {one.column: 0 for one in sorted(quotes, key=lambda q: MARKETS.index(q.market))}
        )
        advice = "Leave one out"
        if len(names) > 2 and all(one.table is quotes[0].table for one in quotes):
            advice = f"Choose two, as in {flag('columns', f'forecast={names[0]}')} "
            advice += hint("columns", f"actual={names[-1]}")
        raise quotes[0].table.error(
            f"there are more than two kinds of price: {listing(names)}. {advice}"
        )
    return {
        role: [one for one in quotes if one.market == market]
        for role, market in zip(("forecast", "actual"), markets, strict=False)
    }


def _one_currency(quotes: list[Quotes], currencies: list[str | None]) -> str | None:
    named = set(filter(None, currencies))
    if named & {"USD", "AUD", "CAD", "NZD"}:
        named.discard("$")
    if len(named) > 1:
        together = all(one.table is quotes[0].table for one in quotes)
        raise quotes[0].table.error(
            f"prices are in {' and '.join(sorted(named))}. Convert them to one currency"
            + f", or keep one column with {hint('select', quotes[0].column)}" * together
        )
    return next(iter(named), None)
