"""Show what evlayers understands of a file of sessions or prices."""

import argparse
from typing import TYPE_CHECKING, Any

from evlayers.cli import console
from evlayers.cli.reading import add_reading_flags, show_messages, with_reading_flags

if TYPE_CHECKING:
    import pandas as pd

    from evlayers.data.readers import Prices, Sessions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="one file, or several of a series")
    parser.add_argument(
        "--kind",
        choices=("sessions", "prices"),
        help="what the file holds (default: by its header)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> int:
    from evlayers.data.readers import Sessions

    reading = _read(args)
    facts = _session_facts(reading) if isinstance(reading, Sessions) else _price_facts(reading)
    if args.json:
        told = {"columns": reading.columns, "warnings": reading.warnings, "notes": reading.notes}
        console.print_json(facts | told | {"skipped_rows": reading.skipped})
    else:
        for name, value in facts.items():
            if value is not None:
                shown = ", ".join(map(str, value)) if isinstance(value, list) else value
                console.say(f"{name:<22}{shown}")
        console.say("\ncolumns")
        for role, column in reading.columns.items():
            console.say(f"  {role:<20}{column}")
    show_messages(reading)
    return 0


def _read(args: argparse.Namespace) -> "Sessions | Prices":
    from evlayers.data.readers import PriceOptions, SessionOptions
    from evlayers.data.readers.prices import prices_from
    from evlayers.data.readers.session_columns import has_outcomes, looks_like_sessions
    from evlayers.data.readers.sessions import sessions_from
    from evlayers.data.readers.sources import load_tables

    layout = argparse.Namespace(encoding=args.encoding, separator=args.separator, sheet=args.sheet)
    tables = load_tables(args.files, with_reading_flags(layout, SessionOptions()))
    mapped = with_reading_flags(argparse.Namespace(column=args.column), SessionOptions()).columns
    guess = "sessions" if mapped or looks_like_sessions(tables[0]) else "prices"
    if (args.kind or guess) == "prices":
        return prices_from(tables, with_reading_flags(args, PriceOptions(), alone=True), None)
    options = with_reading_flags(args, SessionOptions(), alone=True)
    outcomes = has_outcomes(tables[0], options)
    if not outcomes:
        tables[0].notes.append("no departures or energies: fit for schedule, but not for train")
    return sessions_from(tables, options, outcomes, None)


def _utc(moment: "pd.Timestamp") -> str | None:
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ") if moment == moment else None


def _rounded(value: float, digits: int) -> float | None:
    return round(float(value), digits) if value == value else None


def _session_facts(sessions: "Sessions") -> dict[str, Any]:
    frame = sessions.frame
    arrival = frame["arrival"].fillna(frame["declared_arrival"])
    hours = (frame["departure"] - frame["arrival"]).dt.total_seconds() / 3600
    declared = frame[["declared_arrival", "declared_departure", "declared_energy_kwh"]]
    return {
        "kind": "sessions",
        "rows": len(frame),
        "skipped": sum(map(len, sessions.skipped.values())),
        "start": _utc(arrival.min()),
        "end": _utc(frame["departure"].max()),
        "timezone": sessions.timezone,
        "energy_kwh": _rounded(frame["energy_kwh"].sum(min_count=1), 3),
        "median_energy_kwh": _rounded(frame["energy_kwh"].dropna().median(), 3),
        "median_stay_hours": _rounded(hours.dropna().median(), 2),
        "stations": frame["station"].nunique(),
        "drivers": frame["driver"].nunique(),
        "declared": int(declared.notna().any(axis=1).sum()),
    }


def _price_facts(prices: "Prices") -> dict[str, Any]:
    frame = prices.frame
    minutes = (frame["end"] - frame["start"]).dt.total_seconds() / 60

    def mean(price: "pd.Series") -> float | None:
        covered = minutes[price.notna()].sum()
        return _rounded((price * minutes).sum() / covered, 10) if covered else None

    price = frame["forecast"].fillna(frame["actual"])
    return {
        "kind": "prices",
        "rows": len(frame),
        "skipped": sum(map(len, prices.skipped.values())),
        "start": _utc(frame["start"].min()),
        "end": _utc(frame["end"].max()),
        "timezone": prices.timezone,
        "step_minutes": [round(step) for step in sorted(minutes.value_counts().index[:4])],
        "currency": prices.currency,
        "mean_per_kwh": mean(price),
        "min_per_kwh": _rounded(price.min(), 10),
        "max_per_kwh": _rounded(price.max(), 10),
        "mean_actual_per_kwh": mean(frame["actual"]) if "actual" in prices.columns else None,
    }
