"""Time `read_sessions` on generated logs of growing size, beside `pandas.read_csv`.

    python benchmarks/reading.py [--rows 1000000] [--repeats 3] [--write]

Plain `read_csv` leaves times as text. `read_sessions` also parses three columns of times,
converts them to UTC, and checks every row.
"""

import argparse
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from page import machine, publish, table

from evlayers.data.readers import SessionOptions, read_sessions


def write_log(path: Path, rows: int, local: bool) -> None:
    """Five years of sessions: in ISO 8601 with offsets, or as a German spreadsheet saves them."""
    rng = np.random.default_rng(0)
    arrival = 1_600_000_000 + np.sort(rng.integers(0, 5 * 365 * 86400, rows))

    def times(seconds: np.ndarray) -> pd.Series:
        text = pd.Series(pa.array(seconds, pa.timestamp("s")).cast(pa.string()), dtype="str")
        if not local:
            return text + "+01:00"
        return text.str[8:10] + "." + text.str[5:7] + "." + text.str[:4] + text.str[10:]

    def kwh() -> pd.Series:
        text = pd.Series(pa.array(rng.gamma(4, 3, rows).round(3)).cast(pa.string()), dtype="str")
        return text.str.replace(".", ",") if local else text

    log = {
        "station": rng.integers(1000, size=rows),
        "driver": rng.integers(20_000, size=rows),
        "arrival": times(arrival),
        "departure": times(arrival + rng.integers(7200, 36000, rows)),
        "energy_kwh": kwh(),
        "declared_departure": times(arrival + rng.integers(7200, 36000, rows)),
        "declared_energy_kwh": kwh(),
    }
    style = pyarrow.csv.WriteOptions(delimiter=";" if local else ",", quoting_style="none")
    pyarrow.csv.write_csv(pa.table(log), path, style)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000, help="the largest size")
    parser.add_argument("--repeats", type=int, default=3, help="the best of this many is shown")
    parser.add_argument("--write", action="store_true", help="put the table into docs/input.md")
    args = parser.parse_args()
    found = []
    options = SessionOptions(timezone="Europe/Berlin")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sessions.csv")
        for name, local in (("ISO times with offsets", False), ("local times, `;` and `,`", True)):
            dialect = {"sep": ";", "decimal": ","} if local else {}
            for rows in (args.rows // 4, args.rows):
                write_log(path, rows, local)
                calls = partial(read_sessions, path, options), partial(pd.read_csv, path, **dialect)
                ours, plain = (min(timeit.repeat(c, number=1, repeat=args.repeats)) for c in calls)
                found.append([name, f"{rows:,}", f"{ours / rows * 1e6:.1f}", f"{ours / plain:.1f}"])
    text = table(["file", "sessions", "µs a session", "ratio to `read_csv`"], found)
    method = f"Best of {args.repeats} runs. {machine('pandas', 'pyarrow')}"
    publish("reading", f"{text}\n\n{method}", args.write, "input.md")


if __name__ == "__main__":
    main()
