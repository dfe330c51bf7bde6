"""Write a commented config for a site, from its sessions and prices."""

import argparse
import json
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evlayers.cli import console
from evlayers.cli.inputs import command
from evlayers.cli.reading import add_reading_flags, show_messages, with_reading_flags
from evlayers.errors import InputError
from evlayers.files import replacing

if TYPE_CHECKING:
    from evlayers.data.readers import PriceOptions, Prices, SessionOptions, Sessions

_TEMPLATE = """\
# A site with {count:,} sessions from {first} to {last}.
# Values marked CHECK could only be estimated: put in the site's own.

[site]
# {zone_comment}
timezone = {zone}
# CHECK: the most that one charger gives. 99% of stays averaged {fastest:.1f} kW or less.
charger_kw = {charger_kw:g}
# CHECK: the most that the site may draw. Without this line there is no limit.
# Charging everyone on arrival would have peaked at {peak:.0f} kW.
# limit_kw = {peak:.0f}
# Plans begin at this time of day, when few vehicles are plugged in.
day_start = "{quiet_hour:02}:00"
horizon_hours = 24
step_minutes = 15

[costs]
# CHECK: what a kWh costs you if a driver needed it and did not get it, in the prices' currency.
# Plans leave energy out whenever it is dearer than this.
shortfall_price = {shortfall_price:g}
# CHECK: the charge for each kW of a day's peak. Divide a monthly charge by the days that it covers.
demand_charge = 0.0

[sessions]
{sessions}

{prices}

[split]
# The last days are kept for 'evlayers evaluate'. Or give a date, as in test_from = {test_from}.
test_share = 0.25
# This share of the other days chooses settings, and stops the training.
validation_share = 0.2

# Remove the marks to plan again through the day, as vehicles come and go.
# [rolling]
# every_minutes = 60
"""
_TARIFF = """\
[tariff]
# CHECK: the price of a kWh outside the periods below.
price = 0.15

# CHECK: one such table for each period with a price of its own.
[[tariff.periods]]
start = "16:00"
end = "21:00"
days = "weekdays"
price = 0.25"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sessions", type=Path, metavar="SESSIONS", help="the site's sessions")
    parser.add_argument(
        "prices",
        type=Path,
        nargs="*",
        metavar="PRICES",
        help="its prices, in one file or several; without them, a tariff is written to fill in",
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="the config to write (default: standard output)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> int:
    from evlayers.config.data_tables import PricesTable, SessionsTable
    from evlayers.data import readers

    _check_out(args)
    files = {"sessions": [args.sessions], "prices": args.prices}
    session_options = with_reading_flags(args, "sessions", SessionsTable(), files)
    sessions = readers.read_sessions(args.sessions, session_options)
    show_messages(sessions)
    zone, zone_comment = _site_zone(session_options.timezone, sessions.timezone)
    prices, price_table = None, _TARIFF
    if args.prices:
        price_options = with_reading_flags(args, "prices", PricesTable(), files)
        prices = readers.read_prices(args.prices, price_options, site_timezone=zone)
        show_messages(prices)
        _check_cover(sessions, prices)
        price_table = f"[prices]\n{_file_table(args.prices, price_options, prices, args.out)}"
        if zone is None:
            zone, zone_comment = _site_zone(None, prices.timezone)
    if zone is None:
        console.warn("the files do not show the site's time zone, so UTC was written: change it")
    text = _TEMPLATE.format(
        zone=_toml(zone or "UTC"),
        zone_comment=zone_comment,
        sessions=_file_table([args.sessions], session_options, sessions, args.out),
        prices=price_table,
        **_estimates(sessions, prices, zone or "UTC"),
    )
    if args.out is None:
        plain = (sys.stdout.encoding or "utf-8").lower() != "utf-8"
        console.say((_escaped(text, "[^\0-~]") if plain else text).rstrip())
        console.note("note: save this with --out FILE, then check the values marked CHECK")
        return 0
    with replacing(args.out) as path:
        path.write_text(text, encoding="utf-8")
    console.note(f"wrote {args.out}. Check the values marked CHECK, then run:")
    console.note(f"  {command('train', args.out, '--out', Path('runs', args.out.stem))}")
    return 0


def _check_out(args: argparse.Namespace) -> None:
    if args.out is None or not args.out.exists():
        return
    if any(path.exists() and args.out.samefile(path) for path in (args.sessions, *args.prices)):
        raise InputError(f"--out {args.out} is one of the inputs; give another name")
    if not args.overwrite:
        raise InputError(f"{args.out} exists; give another --out, or pass --overwrite")


def _site_zone(given: str | None, found: str | None) -> tuple[str | None, str]:
    """The site's zone and a comment on it. An offset is no zone, as it says nothing of summer."""
    if given and "/" in given:
        return given, "The zone of the site's clocks."
    if found and "/" in found:
        return found, "CHECK: the zone of the site's clocks. This one fits the files' times."
    return None, "CHECK: the zone of the site's clocks, such as Europe/Berlin."


def _check_cover(sessions: "Sessions", prices: "Prices") -> None:
    arrival = sessions.frame["arrival"]
    first, last = prices.frame["start"].min(), prices.frame["end"].max()
    if (share := arrival.between(first, last).mean()) < 0.9:
        console.warn(
            f"prices run from {first:%Y-%m-%d} to {last:%Y-%m-%d}, which covers {share:.0%} of the "
            f"sessions ({arrival.min():%Y-%m-%d} to {arrival.max():%Y-%m-%d}). "
            "Training can use only days that have both"
        )


def _estimates(sessions: "Sessions", prices: "Prices | None", zone: str) -> dict[str, Any]:
    """The template's figures."""
    import numpy as np

    frame = sessions.frame
    arrival, departure = (frame[name].dt.tz_convert(zone) for name in ("arrival", "departure"))
    stay = ((departure - arrival).dt.total_seconds() / 3600).to_numpy()
    energy = frame["energy_kwh"].to_numpy()
    # Clocks that show whole minutes make the power of a short stay unreliable.
    fastest = float(np.quantile(energy / np.maximum(stay, 0.25), 0.99))
    usual_kw = (3.7, 6.656, 7.4, 11, 22, 50, 150, 350)
    charger_kw = next((kw for kw in usual_kw if kw >= fastest), round(fastest))

    begins = ((arrival - arrival.min()).dt.total_seconds() / 3600).to_numpy()
    switches = np.concatenate([begins + np.minimum(stay, energy / charger_kw), begins])
    charging = np.repeat([-1, 1], len(frame))[np.argsort(switches, kind="stable")].cumsum()

    clock = (arrival.dt.hour + arrival.dt.minute / 60).to_numpy()
    cut = np.array([((hour - clock) % 24 < stay).mean() for hour in range(24)])
    quiet_hour = 0 if cut[0] <= cut.min() + 0.05 else int(cut.argmin())

    dear = prices.frame[["forecast", "actual"]].max(axis=1).quantile(0.95) if prices else 0.25
    return {
        "count": len(frame),
        "first": arrival.min().date(),
        "last": arrival.max().date(),
        "test_from": arrival.quantile(0.75).date(),
        "fastest": fastest,
        "charger_kw": charger_kw,
        "peak": charger_kw * max(charging.max(), 1),
        "quiet_hour": quiet_hour,
        "shortfall_price": max(0.3, float(f"{3 * dear:.2g}")),
    }


def _file_table(
    paths: list[Path],
    options: "SessionOptions | PriceOptions",
    reading: "Sessions | Prices",
    out: Path | None,
) -> str:
    """The keys of [sessions] or [prices], and a comment on the columns that were found."""
    names = []
    for path in (Path(os.path.abspath(path)) for path in paths):
        near = out is not None and path.is_relative_to(folder := Path(os.path.abspath(out)).parent)
        names.append((path.relative_to(folder) if near else path).as_posix())
    keys = {"path": names if len(names) > 1 else names[0]}
    keys |= options.model_dump(exclude_defaults=True)
    return "\n".join(
        [
            *(f"{key} = {_toml(value)}" for key, value in keys.items()),
            "# The columns that are read:",
            *(f"#   {role:<20}{_toml(name)}" for role, name in reading.columns.items()),
        ]
    )


def _toml(value: Any) -> str:
    """A value as TOML."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_toml(key)} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if re.search("[\ud800-\udfff]", str(value)):  # bytes that the system could not decode
        raise InputError(f"the name {value!a} is not valid text in this locale; rename it")
    return _escaped(json.dumps(value, ensure_ascii=False), "[\x7f-\x9f]")


def _escaped(text: str, letters: str) -> str:
    return re.sub(letters, lambda letter: f"\\U{ord(letter[0]):08X}", text)
