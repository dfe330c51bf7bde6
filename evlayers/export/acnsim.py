"""A trained run as a scheduling algorithm in ACN-Sim. It needs the `acnsim` extra."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from evlayers.calibration.saved.run import Run
from evlayers.data.readers import Prices, Sessions
from evlayers.data.site import instants
from evlayers.errors import InputError
from evlayers.export.pilots import Network, share
from evlayers.export.visits import Offers, Visit, plan_rest_of_day, roster_of

try:
    from acnportal.algorithms import BaseAlgorithm
except ImportError as error:
    raise ImportError(
        "the ACN-Sim adapter needs acnportal and setuptools<80; "
        "in a clone of evlayers, run: pip install '.[acnsim]'"
    ) from error

__all__ = ["Replanner"]

_DEFAULT_EVERY_MINUTES = 60


class Replanner(BaseAlgorithm):
    """Re-plans at the run's interval and when an unexpected vehicle plugs in.

    A session's requested energy is its need, and its estimated departure its driver's declaration.
    Its true departure is never read. Every period the plan becomes pilots that the chargers
    allow and that keep all of the network's limits.

    Args:
        run: a trained run, best one with a `[rolling]` table.
        prices: forecast prices. Without them, the run's tariff, or else the simulator's.
        expected: sessions known beforehand, read with `outcomes=False`, whose ids are the
            simulator's. Plans leave room for them. Their outcomes are not used.
        policy: "learned", "grid", "classical" or "nominal".
    """

    def __init__(
        self,
        run: Run,
        prices: Prices | None = None,
        *,
        expected: Sessions | None = None,
        policy: str = "learned",
    ) -> None:
        super().__init__()
        run.planner(policy)
        if run.config.model.has_recourse:
            raise InputError("a recourse plan cannot be re-planned; give a run without recourse")
        self.max_recompute = 1
        self._run, self._prices, self._policy = run, prices, policy
        self._site = run.config.site.build()
        self._roster = roster_of(expected, self._site)
        rolling = run.config.rolling
        self._every = pd.Timedelta(
            minutes=rolling.every_minutes if rolling else _DEFAULT_EVERY_MINUTES
        )
        self._begin(None)

    def _begin(self, date: np.datetime64 | None) -> None:
        self._date = date
        self._visits: dict[str, Visit] = {}
        self._owed: dict[str, float] = {}
        self._offers: Offers | None = None
        self._due: pd.Timestamp | None = None
        self._peak = 0.0

    def __repr__(self) -> str:
        return f"Replanner(policy={self._policy!r})"

    def register_interface(self, interface: Any) -> None:
        super().register_interface(interface)
        self._begin(None)

    def schedule(self, active_sessions: list[Any]) -> dict[str, list[float]]:
        """Pilots in amps for the current period, by station."""
        infrastructure = self.interface.infrastructure_info()
        network = Network.of(infrastructure)
        now = self._time(self.interface.current_time)
        self._observe(active_sessions, now)
        stations = np.array(
            [infrastructure.get_station_index(each.station_id) for each in active_sessions], int
        )
        pilots = np.zeros(infrastructure.num_stations)
        if active_sessions:
            ids = [str(each.session_id) for each in active_sessions]
            per_amp = network.kilowatts_per_amp[stations]
            needs = np.array([each.remaining_demand for each in active_sessions])
            room = np.minimum(
                needs * 60 / self.interface.period, infrastructure.max_pilot[stations] * per_amp
            )
            power, base, ceiling = self._follow(ids, room, now)
            # What a coarse pilot or a full cable denies a vehicle is owed to it, and served first.
            owed = np.array([self._owed.get(each, 0.0) for each in ids])
            wanted = np.zeros(len(pilots))
            wanted[stations] = np.minimum(
                power / per_amp + owed, infrastructure.max_pilot[stations]
            )
            pilots = network.pilots(wanted, stations[np.argsort(-owed, kind="stable")], ceiling)
            self._owed = dict(zip(ids, (wanted - pilots)[stations], strict=True))
            self._peak = max(self._peak, base + np.minimum(pilots[stations] * per_amp, room).sum())
        # Every station is named, since an empty answer would leave the last pilots in force.
        return dict(zip(infrastructure.station_ids, pilots[:, None].tolist(), strict=True))

    def _time(self, period: int) -> pd.Timestamp:
        length = datetime.timedelta(minutes=self.interface.period)
        origin = pd.Timestamp(
            self.interface.current_datetime - length * self.interface.current_time
        )
        origin = origin if origin.tzinfo else origin.tz_localize(self._site.timezone)
        return origin.tz_convert("UTC") + length * int(period)

    def _observe(self, sessions: list[Any], now: pd.Timestamp) -> None:
        date = self._site.dates_of(instants(pd.DatetimeIndex([now])))[0]
        if date != self._date or now < self._edges()[0]:
            self._begin(date)
        active = {str(each.session_id): each for each in sessions}
        for name, session in active.items():
            # A vehicle from the day before starts anew, with what it still needs.
            visit = self._visits.setdefault(
                name,
                Visit(
                    name,
                    str(session.station_id),
                    arrival=now,
                    declared_departure=max(
                        self._time(session.estimated_departure),
                        now + pd.Timedelta(minutes=self._site.step_minutes),
                    ),
                    declared_energy_kwh=session.remaining_demand,
                    earlier_kwh=session.energy_delivered,
                ),
            )
            visit.delivered_kwh = session.energy_delivered - visit.earlier_kwh
        for name, visit in self._visits.items():
            if name not in active and visit.departure is None:
                visit.departure = now

    def _edges(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self._site.edges(np.array([self._date]))[0], tz="UTC")

    def _follow(
        self, ids: list[str], room: np.ndarray, now: pd.Timestamp
    ) -> tuple[np.ndarray, float, float]:
        """kW for each active vehicle, the base load, and the most for all vehicles together."""
        edges, limit = self._edges(), self._site.site_limit or np.inf
        if now < edges[0]:
            # Between one day's horizon and the next there is no plan, only the site's limit.
            base = float(np.max(self._run.config.site.base_load_kw))
            return room, base, limit - base
        if self._offers is None or now >= self._due or not set(ids) <= set(self._offers.ids):
            roster = self._roster[self._roster["date"] == self._date]
            visits, prices = self._visits.values(), self._forecast(now, edges)
            self._offers = plan_rest_of_day(
                self._run, self._policy, visits, roster, prices, edges, now, self._peak
            )
            self._due = edges[0] + ((now - edges[0]) // self._every + 1) * self._every
        offers, step = self._offers, edges.searchsorted(now, side="right") - 1
        power, base = offers.power[:, step], offers.base_load[step]
        # Pilots may bunch under a peak that is paid for anyway; one charger must always fit.
        paid = max(offers.load.max(), self._peak, base + self._run.config.site.charger_kw)
        planned = power.sum() if self._run.config.site.sharing else 0.0
        shared = share(power[offers.ids.get_indexer(ids)], room, planned)
        return shared, base, min(limit, paid) - base

    def _forecast(self, now: pd.Timestamp, edges: pd.DatetimeIndex) -> Prices | None:
        if self._prices is not None or self._run.config.tariff is not None:
            return self._prices
        length = pd.Timedelta(minutes=self.interface.period)
        before, after = -((edges[0] - now) // length), (edges[-1] - now) // length + 1
        try:
            values = self.interface.get_prices(before + after, self.interface.current_time - before)
        except (ValueError, TypeError):
            raise InputError(
                "there are no prices; give Replanner some, or give the simulator a tariff"
            ) from None
        starts = pd.date_range(now - before * length, periods=len(values), freq=length)
        columns = {"start": starts, "end": starts + length, "forecast": values, "actual": np.nan}
        return Prices(pd.DataFrame(columns))
