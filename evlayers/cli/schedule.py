"""`evlayers schedule`."""

import argparse
import datetime
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from evlayers.cli import console, inputs
from evlayers.errors import InputError, SolveError

if TYPE_CHECKING:
    from evlayers.calibration.daily.scheduling import DaySchedule
    from evlayers.export.ocpp import Profiles, Written

_SUFFIXES = (".csv", ".parquet", ".json")
_OCPP_FLAGS = ("rate_unit", "max_periods", "stack_level", "connectors")
_SMALLEST_AMPS = 6
_LOWEST_USUAL_VOLTS = 208
_FAILURES_SHOWN = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s RUN --sessions FILE --out FILE [options]"
    inputs.add_run(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="a .csv, .parquet or .json file"
    )
    parser.add_argument(
        "--policy",
        default="learned",
        choices=("learned", "grid", "classical", "nominal"),
        help="whose plans to write (default: learned)",
    )
    live = parser.add_argument_group(
        "re-planning",
        "Rows that have arrived by then are plugged in, unless they have also departed; "
        "a column delivered_kwh holds what they have had.",
    )
    live.add_argument(
        "--from",
        dest="start",
        type=_time,
        metavar="TIME",
        help="plan the rest of the day from 'now' or a time such as 2024-05-06T10:30",
    )
    live.add_argument(
        "--peak-so-far",
        type=inputs.number(float, 0),
        metavar="KW",
        help="the day's highest site load until then",
    )
    chargers = parser.add_argument_group("chargers")
    chargers.add_argument(
        "--min-amps",
        type=inputs.number(float, 0),
        metavar="A",
        help="round every offer to 0 or at least this, usually 6; needs --volts",
    )
    chargers.add_argument(
        "--volts", type=inputs.number(float, 1), metavar="V", help="of each phase: 208, 230, 240"
    )
    chargers.add_argument(
        "--phases", type=int, choices=(1, 2, 3), default=1, help="of each charger (default: 1)"
    )
    chargers.add_argument(
        "--ocpp", choices=("1.6", "2.0.1"), type=_version, help="write SetChargingProfile requests"
    )
    chargers.add_argument(
        "--rate-unit",
        choices=("W", "A"),
        type=str.upper,
        help="limits in total watts (default) or in amps a phase",
    )
    chargers.add_argument(
        "--max-periods", type=int, metavar="N", help="the most periods that a charger stores"
    )
    chargers.add_argument(
        "--stack-level", type=int, metavar="N", help="of the profiles (default: 0)"
    )
    chargers.add_argument(
        "--connectors",
        type=Path,
        metavar="FILE",
        help="a CSV file of station,charge_point,connector (default: connector 1 of each station)",
    )
    inputs.add_data(parser, default="the run's", new_days=True)


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    profiles = _profiles(args) if args.ocpp else None

    from evlayers.calibration.daily.scheduling import schedule
    from evlayers.calibration.saved.storage import load_run
    from evlayers.export.ocpp import write_requests
    from evlayers.export.plans import write_plans

    trained = load_run(args.run, args.device)
    config = inputs.with_flags(args, trained.config)
    for known in (config, trained.config):
        inputs.require_not_input(args.out, known, args.run)
    sessions, prices = inputs.read_data(args, config, outcomes=False)
    if config.rolling and args.start is None:
        console.note(
            f"this run re-plans every {config.rolling.every_minutes:g} minutes; these are the "
            "days' first plans, and --from gives the later ones"
        )
    tally = _Tally(args.min_amps * args.volts * args.phases / 1000 if args.min_amps else None)
    written, paths = None, [args.out]
    with console.progress() as progress:
        days = schedule(
            trained,
            sessions,
            prices,
            start=args.start,
            peak_so_far=args.peak_so_far or 0.0,
            policy=args.policy,
            progress=progress,
        )
        if profiles:
            written = write_requests(tally.count(days), args.out, profiles)
        else:
            paths = write_plans(tally.count(days), args.out)

    console.print_table(None, [*tally.rows(), *_request_rows(written)], left=2)
    console.say(f"\nWrote {' and '.join(map(str, paths))}.")
    if written:
        _warn_of_small_currents(written, args)
    for failure in tally.failures[:_FAILURES_SHOWN]:
        console.warn(f"no plan for {failure}")
    if tally.failures:
        console.error(f"{len(tally.failures):,} of the days could not be planned, and are left out")
    return 1 if tally.failures else 0


@dataclass
class _Tally:
    """Totals of the days as they stream to the file. `minimum` is the kW to round to."""

    minimum: float | None
    dates: list[datetime.date] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    sessions: int = 0
    expected_kwh: float = 0.0
    offered_kwh: float = 0.0
    shortfall_kwh: float = 0.0
    rounded_kwh: float = 0.0
    peak_kw: float = -math.inf

    def count(self, days: Iterable["DaySchedule"]) -> Iterator["DaySchedule"]:
        from evlayers.export.rounding import round_day, step_hours

        for day in days:
            if not day.solved:
                self.failures.append(f"{day.date}: {day.reason}")
                continue
            if self.minimum:
                day, lost = round_day(day, self.minimum)
                self.rounded_kwh += lost
            self.dates.append(day.date)
            self.sessions += len(day.vehicles)
            self.expected_kwh += day.energy.sum()
            self.offered_kwh += day.power.sum() * step_hours(day)
            self.shortfall_kwh += day.shortfall.sum()
            self.peak_kw = max(self.peak_kw, day.load.max())
            yield day
        if not self.dates:
            raise SolveError(": ".join(["no day could be planned", *self.failures[:1]]))

    def rows(self) -> Iterator[tuple[str, str]]:
        first, last = self.dates[0], self.dates[-1]
        yield "days", f"{len(self.dates):,}, {first}" + (f" to {last}" if last != first else "")
        yield "sessions", f"{self.sessions:,}"
        yield "expected need", f"{self.expected_kwh:,.1f} kWh"
        yield "offered", f"{self.offered_kwh:,.1f} kWh"
        yield "not promised", f"{self.shortfall_kwh:z,.1f} kWh of the expected need"
        yield "peak", f"{self.peak_kw:,.1f} kW"
        if self.minimum:
            yield "lost to rounding", f"{self.rounded_kwh:,.2f} kWh, at {self.minimum:g} kW or more"


def _request_rows(written: "Written | None") -> Iterator[tuple[str, str]]:
    if written:
        yield "requests", f"{written.requests:,}"
        yield "lost to periods", f"{written.lost_kwh:,.2f} kWh, to their cap and to tenths"
        if written.overlap_kwh >= 0.005:
            yield "lost to overlaps", f"{written.overlap_kwh:,.2f} kWh, where a station is shared"


def _warn_of_small_currents(written: "Written", args: argparse.Namespace) -> None:
    volts = args.volts or _LOWEST_USUAL_VOLTS
    amps = 1000 * written.smallest_kw / (volts * args.phases)
    if args.min_amps is None and amps < _SMALLEST_AMPS - 0.01:
        console.warn(
            f"some limits are below {_SMALLEST_AMPS} A, which most chargers cannot signal; "
            f"round them with --min-amps {_SMALLEST_AMPS}" + ("" if args.volts else " and --volts")
        )


def _check_flags(args: argparse.Namespace) -> None:
    suffixes = (".json",) if args.ocpp else _SUFFIXES
    if args.out.suffix.lower() not in suffixes:
        raise InputError(
            f"--out {args.out} must end in {' or '.join(suffixes)}"
            + (" to hold OCPP requests" if args.ocpp else ", which sets the format")
        )
    if args.min_amps and not args.volts:
        raise InputError("--min-amps needs the chargers' voltage; give --volts, such as 230")
    if args.peak_so_far is not None and args.start is None:
        raise InputError("--peak-so-far applies to re-planning; give --from too")
    for name in _OCPP_FLAGS:
        if getattr(args, name) is not None and not args.ocpp:
            raise InputError(f"--{name.replace('_', '-')} applies to OCPP; give --ocpp too")


def _profiles(args: argparse.Namespace) -> "Profiles":
    from evlayers.export.ocpp import Profiles, read_connectors

    given = {name: getattr(args, name) for name in _OCPP_FLAGS if getattr(args, name) is not None}
    if args.connectors:
        given["connectors"] = read_connectors(args.connectors)
    return Profiles(version=args.ocpp, volts=args.volts, phases=args.phases, **given)


def _version(text: str) -> str:
    return text.lower().removesuffix("j")


def _time(text: str) -> datetime.datetime:
    if text == "now":
        return datetime.datetime.now(datetime.UTC)
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a time; write 2024-05-06T10:30, with an offset or in the site's zone"
        ) from None
