"""Read charging sessions."""

from typing import Any

import numpy as np
import pandas as pd

from evlayers.data.readers.options import SessionOptions
from evlayers.data.readers.results import Sessions


def read_sessions(
    source: Any,
    options: SessionOptions | None = None,
    *,
    outcomes: bool = True,
    site_timezone: str | None = None,
) -> Sessions:
    """Read sessions whose columns have evlayers' own names."""
    paths = source if isinstance(source, list | tuple) else [source]
    raw = pd.concat([p if isinstance(p, pd.DataFrame) else pd.read_csv(p) for p in paths])
    raw = raw.reset_index(drop=True)
    absent = pd.Series(np.nan, raw.index)
    frame = pd.DataFrame({"row": raw.index + 2})
    frame["id"] = raw.get("id", frame["row"]).astype("str")
    for name in ("station", "driver"):
        frame[name] = raw.get(name, absent).astype("str")
    for name in ("arrival", "departure", "declared_arrival", "declared_departure"):
        frame[name] = pd.to_datetime(raw.get(name, absent), utc=True).dt.as_unit("us")
    for name in ("energy_kwh", "declared_energy_kwh", "delivered_kwh"):
        frame[name] = raw.get(name, absent).astype(float)
    frame["date"] = pd.to_datetime(raw.get("date", absent)).dt.as_unit("us")
    return Sessions(frame.sort_values("arrival", kind="stable", ignore_index=True))
