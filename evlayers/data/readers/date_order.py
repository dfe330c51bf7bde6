"""Day or month first: settled by the dates themselves or by the user, never by a locale."""

from collections.abc import Callable

import numpy as np

from evlayers.data.readers.advice import hint
from evlayers.data.readers.stamps import Stamps, Times, calendar_days, swap_day_and_month
from evlayers.data.readers.table import Table
from evlayers.errors import InputError

_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class OpenDateOrder(InputError):
    """A table's dates can be read in two ways. Another file of the series may settle it."""

    def __init__(self, message: str, readings: dict[str, Times] | None = None) -> None:
        super().__init__(message)
        self.readings = readings or {}

    def adjoins(self, order: str | None, spans: list[Times]) -> bool:
        """Whether no other order puts these dates nearer to the period that `spans` cover."""
        known = np.concatenate(spans)
        away = {
            name: np.nanmax(abs(days - days.clip(known.min(), known.max())))
            for name, days in self.readings.items()
        }
        return order in away and bool(away[order] == min(away.values()))


def in_order(fields: np.ndarray, order: str) -> Times:
    """The dates that (3, n) written numbers give in an order such as "dmy"."""
    year, month, day = (fields[order.index(part)] for part in "ymd")
    return calendar_days(year + 2000 * (year < 70), month, day)


def settle_dates(
    table: Table,
    columns: list[tuple[str, Stamps]],
    order: str | None,
    confirms: Callable[[str], bool] = lambda order: False,
) -> str | None:
    """Fill in the days of all `columns`, by one order for the whole table.

    Args:
        order: the user's choice, if any.
        confirms: whether other evidence speaks for an order.

    Returns:
        The order used, or None if no date needed one.
    """
    if order == "ydm":
        _swap(table, [stamps for _, stamps in columns])
    elif table.handover.withheld.get("date_order") == "ydm":
        table.assume("date_order", "ymd")
    unsettled = [(name, stamps) for name, stamps in columns if stamps.fields.any()]
    if not unsettled:
        return None
    fields = np.hstack([stamps.fields for _, stamps in unsettled])
    written = fields[0] > 0
    readings = {name: in_order(fields[:, written], name) for name in _NAMES}
    real = {name: ~np.isnat(days) for name, days in readings.items()}

    def example(mask: np.ndarray) -> str:
        column, row = divmod(int(np.flatnonzero(written)[mask.argmax()]), len(table.cells))
        return table.example(unsettled[column][0], np.arange(len(table.cells)) == row)

    def ruled_out(order: str) -> np.ndarray:
        return np.isnat(in_order(fields[:, written], order)) & (real["dmy"] | real["mdy"])

    def remedy() -> str:
        viable = [name for name in ("dmy", "mdy") if ruled_out(name).mean() <= 0.2]
        return f"Choose with {hint('date_order', *viable)}" if viable else "Write all dates one way"

    if order:
        if ruled_out(order).mean() > 0.2:
            raise table.error(
                f"{example(ruled_out(order))} is no date in the order {order}. {remedy()}"
            )
    else:
        day_first, month_first = real["dmy"] & ~real["mdy"], real["mdy"] & ~real["dmy"]
        fewer, more = sorted([day_first.sum(), month_first.sum()])
        if fewer > 0.01 * more and real["ymd"].sum() <= max(real["dmy"].sum(), real["mdy"].sum()):
            raise table.error(
                f"{example(day_first)} has the day first, but {example(month_first)} the month. "
                + remedy()
            )
        orders = _possible(readings, any(stamps.dotted for _, stamps in unsettled))
        orders = [name for name in orders if len(orders) > 1 and confirms(name)] or orders
        differ = real[orders[0]] & (readings[orders[0]] != readings[orders[-1]])
        if differ.any():
            refusal = table.error(
                f"{example(differ)} may have the "
                f"{' or the '.join(_NAMES[name] for name in orders)}. "
                f"Say which with {hint('date_order', *orders)}"
            )
            raise OpenDateOrder(str(refusal), {name: readings[name][real[name]] for name in orders})
        order = orders[0] if len(orders) == 1 else None
        if order:
            table.days = np.array([np.nanmin(readings[order]), np.nanmax(readings[order])])
    for _, stamps in unsettled:
        days = in_order(stamps.fields, order or orders[0])
        stamps.day = np.where(stamps.fields[0] > 0, days, stamps.day)
    return order


def _swap(table: Table, columns: list[Stamps]) -> None:
    """Exchange day and month, and warn if that scatters dates that followed each other."""

    def travel() -> np.timedelta64:
        days = columns[0].day
        return abs(np.diff(days[~np.isnat(days)])).sum()

    before = travel()
    for stamps in columns:
        stamps.day = swap_day_and_month(stamps.day)
    if travel() > 3 * before:
        table.warn(
            "the order ydm scatters dates that follow each other as they are written. "
            f"If it was meant for another file, set {hint('date_order', 'ymd')}"
        )


def _possible(readings: dict[str, Times], dotted: bool) -> list[str]:
    """The orders that make the most dates real, less those that nobody would have meant."""
    real = {name: days[~np.isnat(days)] for name, days in readings.items()}
    most = max(map(len, real.values()))
    orders = [name for name, days in real.items() if len(days) == most]
    if dotted and "dmy" in orders:  # no locale puts the month first between dots
        orders = [name for name in orders if name != "mdy"]
    # Taking the days of 13/01/24, 14/01/24 for years would scatter them over decades.
    if most and "ymd" in orders[1:]:
        as_years, as_days = np.ptp(real["ymd"]), np.ptp(real[orders[0]])
        if as_years > as_days or (dotted and as_years == as_days):
            orders.remove("ymd")
    return orders
