"""A plan for the rest of a day, from the visits that a simulator has revealed so far."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from evlayers.calibration.saved.run import Run
from evlayers.control.replanning import replan
from evlayers.data.outlook import Progress
from evlayers.data.readers import Prices, Sessions
from evlayers.data.roster import session_dates
from evlayers.data.site import Site
from evlayers.errors import SolveError

_HOUR = pd.Timedelta(hours=1)
_NAMES = ("id", "station", "driver")
_DECLARED = ("declared_arrival", "declared_departure", "declared_energy_kwh")
_TIMES = ("arrival", "departure", "declared_arrival", "declared_departure")
_ENERGIES = ("energy_kwh", "declared_energy_kwh", "delivered_kwh")


@dataclass
class Visit:
    """What the site has seen of a session today, under the names of a sessions table.

    `declared_energy_kwh` is exact, and `earlier_kwh` is what the vehicle had before this day.
    """

    id: str
    station: str
    arrival: pd.Timestamp
    declared_departure: pd.Timestamp
    declared_energy_kwh: float
    earlier_kwh: float
    delivered_kwh: float = 0.0
    departure: pd.Timestamp | None = None


@dataclass(frozen=True, eq=False)
class Offers:
    """`power` (N, T) for the sessions `ids`, and the site's (T,) load and base load, all in kW."""

    ids: pd.Index
    power: np.ndarray
    load: np.ndarray
    base_load: np.ndarray


def roster_of(expected: Sessions | None, site: Site) -> pd.DataFrame:
    """The expected sessions and their days, without anything that is yet to be revealed."""
    if expected is None:
        return _sessions(pd.DataFrame()).frame[[*_NAMES, *_DECLARED, "date"]]
    return expected.frame[[*_NAMES, *_DECLARED]].assign(date=session_dates(expected.frame, site))


@torch.no_grad()
def plan_rest_of_day(
    run: Run,
    policy: str,
    visits: Collection[Visit],
    roster: pd.DataFrame,
    prices: Prices | None,
    edges: pd.DatetimeIndex,
    now: pd.Timestamp,
    peak: float,
) -> Offers:
    """Plan from the step of `edges` that holds `now`. `roster` is who is expected that day."""
    seen = pd.DataFrame(map(vars, visits))
    seen["driver"] = seen["id"].map(roster.set_index("id")["driver"])
    sessions = _sessions(pd.concat([seen, roster[~roster["id"].isin(seen["id"])]]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # notes about a file, which this is not
        batch = run.days(sessions, prices, outcomes=False).batch(device=run.device)
    vehicles = sessions.frame.iloc[batch.sessions[0]]

    def row(values: pd.Series) -> torch.Tensor:
        return torch.tensor(values.to_numpy(), device=run.device)[None]

    arrived = row(vehicles["arrival"].notna())
    progress = Progress(
        int(edges.searchsorted(now, side="right")) - 1,
        row(vehicles["delivered_kwh"].fillna(0.0)),
        arrived,
        row(vehicles["departure"].notna()),
        batch.expected.price.new_full((1,), peak),
        row((vehicles["arrival"] - edges[0]) / _HOUR).nan_to_num(),
    )
    # Drivers overstate their needs, and forecasts allow for it; a simulator's requests are exact.
    needs = row(vehicles["declared_energy_kwh"]).where(arrived, batch.expected.energy)
    possible = needs[..., None].where(arrived[..., None], batch.outlook.energy)
    expected, outlook = (
        batch.expected.replace(energy=needs),
        replace(batch.outlook, energy=possible),
    )
    plan = replan(run.planner(policy), expected, progress, outlook)
    if not plan.solved[0]:
        raise SolveError(f"re-planning at {now}: {plan.reasons[0]}")
    arrays = (plan.power.clamp(min=0), plan.load, expected.base_loads())
    return Offers(pd.Index(vehicles["id"]), *(each[0].cpu().numpy() for each in arrays))


def _sessions(frame: pd.DataFrame) -> Sessions:
    frame = frame.reset_index(drop=True).reindex(columns=[*_NAMES, *_TIMES, *_ENERGIES, "date"])
    for name in _TIMES:
        frame[name] = pd.to_datetime(frame[name], utc=True).dt.as_unit("us")
    frame["date"] = pd.to_datetime(frame["date"]).dt.as_unit("us")
    frame = frame.astype(dict.fromkeys(_NAMES, "str") | dict.fromkeys(_ENERGIES, "float64"))
    return Sessions(frame.assign(row=np.arange(len(frame)) + 1))
