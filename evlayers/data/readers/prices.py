"""Read electricity prices."""

from typing import Any

import pandas as pd

from evlayers.data.readers.options import PriceOptions
from evlayers.data.readers.results import Prices


def read_prices(
    source: Any, options: PriceOptions | None = None, *, site_timezone: str | None = None
) -> Prices:
    """Read a table of start, forecast and actual price."""
    paths = source if isinstance(source, list | tuple) else [source]
    raw = pd.concat([p if isinstance(p, pd.DataFrame) else pd.read_csv(p) for p in paths])
    start = pd.to_datetime(raw["start"], utc=True).dt.as_unit("us")
    series = raw.drop(columns=["start", "end"], errors="ignore")
    series = series / (1000 if "mwh" in series.columns[0].lower() else 1)
    frame = pd.DataFrame({"start": start, "end": start + start.diff().min()})
    return Prices(frame.assign(forecast=series.iloc[:, 0], actual=series.iloc[:, -1]))
