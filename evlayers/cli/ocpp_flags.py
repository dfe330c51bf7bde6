"""The flags that say how chargers want their profiles."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evlayers.cli import inputs
from evlayers.errors import InputError

if TYPE_CHECKING:
    from evlayers.export.profiles import Profiles

SMALLEST_AMPS = 6
_ONLY_OCPP = ("rate_unit", "stack_level", "connectors", "dc", "max_periods")


def add(group: Any) -> None:
    group.add_argument(
        "--ocpp", choices=("1.6", "2.0.1"), type=_version, help="write SetChargingProfile requests"
    )
    group.add_argument(
        "--rate-unit",
        choices=("W", "A"),
        type=str.upper,
        help="total watts, or amps a phase (default: amps where the voltage is known)",
    )
    group.add_argument(
        "--stack-level",
        type=inputs.number(int, 0),
        metavar="N",
        help="of the profiles (default: 0 in 1.6, and 1 in 2.0.1)",
    )
    group.add_argument(
        "--connectors",
        type=Path,
        metavar="FILE",
        help="a CSV file of station,charge_point,connector (default: connector 1 of each station)",
    )


def profiles(args: argparse.Namespace, also_only_ocpp: Iterable[str] = ()) -> "Profiles | None":
    """What the flags ask for, as yet without the site's wiring."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    if not args.ocpp:
        for name in (*_ONLY_OCPP, *also_only_ocpp):
            if name in given:
                raise InputError(f"--{name.replace('_', '-')} applies to OCPP; give --ocpp too")
        return None

    from evlayers.export.ocpp import read_connectors
    from evlayers.export.profiles import Profiles

    names = ("rate_unit", "stack_level", "max_periods", "volts", "phases", "min_amps")
    return Profiles(
        version=args.ocpp,
        direct=given.get("dc"),
        connectors=args.connectors and read_connectors(args.connectors),
        **{name: given[name] for name in names if name in given},
    )


def _version(text: str) -> str:
    return text.lower().removesuffix("j")
