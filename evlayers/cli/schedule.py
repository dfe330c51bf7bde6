"""`evlayers schedule`."""

import argparse
import datetime
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from evlayers.cli import console, inputs, ocpp_flags
from evlayers.errors import InputError, SolveError

if TYPE_CHECKING:
    from evlayers.config.file import Config
    from evlayers.dayahead.scheduling import DaySchedule
    from evlayers.export.ocpp import Written
    from evlayers.site.wiring import Wiring

_SUFFIXES = (".csv", ".parquet", ".json")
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
        "--phases", type=int, choices=(1, 2, 3), help="of each charger (default: the config's)"
    )
    ocpp_flags.add(chargers)
    chargers.add_argument(
        "--max-periods", type=int, metavar="N", help="the most that a charger stores (default: 24)"
    )
    chargers.add_argument(
        "--dc", action="store_true", default=None, help="the chargers are DC, and have no phases"
    )
    inputs.add_data(parser, default="the run's", new_days=True)


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    profiles = ocpp_flags.profiles(args)

    from evlayers.dayahead.scheduling import schedule
    from evlayers.export.ocpp import write_requests
    from evlayers.export.plans import write_plans
    from evlayers.runs.storage import load_run

    trained = load_run(args.run, args.device)
    config = inputs.with_flags(args, trained.config)
    inputs.tell_of_unused_meters(args, (), "day-ahead plans read no meter")
    for known in (config, trained.config):
        inputs.require_not_input(args.out, known, args.run)
    tally = _Tally(_wiring(args, config), bool(args.min_amps))
    sessions, prices = inputs.read_data(args, config, outcomes=False)
    if config.rolling and args.start is None:
        console.note(
            f"this run re-plans every {config.rolling.every_minutes:g} minutes; these are the "
            "days' first plans, and --from gives the later ones"
        )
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
            profiles, under_way = replace(profiles, wiring=tally.wiring), args.start is not None
            written = write_requests(tally.count(days), args.out, profiles, under_way=under_way)
        else:
            paths = write_plans(tally.count(days), args.out)

    console.print_table(None, [*tally.rows(), *_request_rows(written)], left=2)
    console.say(f"\nWrote {' and '.join(map(str, paths))}.")
    if written:
        _warn_of_requests(written, config, bool(tally.minimum) or args.min_amps is not None)
    for failure in tally.failures[:_FAILURES_SHOWN]:
        console.warn(f"no plan for {failure}")
    if tally.failures:
        console.error(f"{len(tally.failures):,} of the days could not be planned, and are left out")
    return 1 if tally.failures else 0


def _wiring(args: argparse.Namespace, config: "Config") -> "Wiring":
    from evlayers.export.profiles import overridden

    wiring = overridden(config.site.wiring(), args.volts, args.phases, args.min_amps, args.dc)
    if not all(each.volts or each.direct for each in wiring.stations):
        for flag, given in (
            ("--min-amps", args.min_amps),
            ("--rate-unit A", args.rate_unit == "A"),
        ):
            if given:
                raise InputError(f"{flag} needs the chargers' voltage; give --volts, such as 230")
    return wiring


@dataclass
class _Tally:
    """Totals of the days as they stream to the file. `minimum` is the least kW rounded to."""

    wiring: "Wiring"
    asked: bool
    minimum: float = 0.0
    dates: list[datetime.date] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    sessions: int = 0
    expected_kwh: float = 0.0
    offered_kwh: float = 0.0
    shortfall_kwh: float = 0.0
    rounded_kwh: float = 0.0
    peak_kw: float = -math.inf

    def count(self, days: Iterable["DaySchedule"]) -> Iterator["DaySchedule"]:
        import numpy as np

        from evlayers.export.rounding import round_day, step_hours

        for day in days:
            if not day.solved:
                self.failures.append(f"{day.date}: {day.reason}")
                continue
            stations = map(self.wiring.station, day.vehicles["station"])
            least = np.array([each.min_amps * each.kw_per_amp for each in stations])
            # A rule cannot be rounded, which is an error only if that was asked for.
            if least.any() and (day.rule is None or self.asked):
                day, lost = round_day(day, least, self.wiring)
                self.minimum = min(self.minimum or math.inf, least[least > 0].min())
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
        yield "lost to periods", f"{written.lost_kwh:,.2f} kWh, to their cap and to rounding"
        if written.overlap_kwh >= 0.005:
            yield "lost to overlaps", f"{written.overlap_kwh:,.2f} kWh, where stays or days meet"
        if written.awaited:
            yield "not yet come", f"{written.awaited:,} without a station, whose power is kept free"


def _warn_of_requests(written: "Written", config: "Config", rounded: bool) -> None:
    if config.site.sharing:
        console.warn(
            "this run was trained for chargers that pass unused power on, which fixed profiles "
            "cannot; 'evlayers evaluate --no-sharing' shows the cost. Use 'evlayers control', or "
            "train with sharing = false"
        )
    if config.site.horizon_hours > 24:
        console.warn(
            "days overlap, and each request keeps what is left of the day before; but the first "
            "day's erase what an earlier file planned, so plan the day before along with it"
        )
    if written.stranded:
        console.warn(
            f"the limits leave no smallest current for {len(written.stranded):,} of the stations "
            "after the plan, so those stay off until their next request"
        )
    least = ocpp_flags.SMALLEST_AMPS
    if not rounded and written.smallest_amps < least - 0.01:
        console.warn(
            f"some limits are below {least} A, which most chargers cannot signal; "
            f"round them with --min-amps {least} and --volts"
        )


def _check_flags(args: argparse.Namespace) -> None:
    suffixes = (".json",) if args.ocpp else _SUFFIXES
    if args.out.suffix.lower() not in suffixes:
        raise InputError(
            f"--out {args.out} must end in {' or '.join(suffixes)}"
            + (" to hold OCPP requests" if args.ocpp else ", which sets the format")
        )
    if args.peak_so_far is not None and args.start is None:
        raise InputError("--peak-so-far applies to re-planning; give --from too")


def _time(text: str) -> datetime.datetime:
    if text == "now":
        return datetime.datetime.now(datetime.UTC)
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a time; write 2024-05-06T10:30, with an offset or in the site's zone"
        ) from None
