"""A log of finished visits, as a site's cars and as its forecaster's memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from evlayers.control.facility import Facility
from evlayers.data.clock import Clock
from evlayers.forecast.memory import Arrival, Memory
from evlayers.site.hindsight import Cars

_MOST_VISITS, _RECENT_VISITS = 20_000, 100
_TIMES = ("arrival", "departure", "declared_departure")
_COLUMNS = ("session", "station", "driver", *_TIMES, "energy_kwh", "declared_energy_kwh", "served")


class VisitLog:
    """The visits that a controller has seen end. Times are hours."""

    def __init__(self) -> None:
        self._rows: list[list[Any]] = []

    def add(
        self,
        session: str,
        station: str | None,
        arrival: Arrival,
        go: float,
        kwh: float,
        served: bool | None,
    ) -> None:
        """`served` is None where that is not known."""
        numbers = arrival.come, go, arrival.come + arrival.declared_stay, kwh, arrival.declared_need
        known = [None if np.isnan(each) else float(each) for each in numbers]
        self._rows.append([session, station, arrival.driver, *known, served])
        del self._rows[:-_MOST_VISITS]

    def served(self, since: float, until: float) -> list[bool]:
        """Of the visits that ended between these times, where it is known."""
        return [r[-1] for r in self._rows if since <= r[4] < until and r[-1] is not None]

    def cars(self, facility: Facility, since: float) -> Cars:
        """Those that ended after `since`."""
        rows = [row for row in self._rows if row[4] > since]
        come, go, _, kwh = np.array([row[3:7] for row in rows], float).reshape(-1, 4).T
        return _cars(facility, come, go, kwh, [row[1] for row in rows])

    def frame(self, clock: Clock) -> pd.DataFrame:
        frame = pd.DataFrame(self._rows, columns=_COLUMNS, dtype=object)
        frame = frame.astype(
            {"energy_kwh": float, "declared_energy_kwh": float, "served": "boolean"}
        )
        times = {name: clock.times(frame[name].to_numpy(float)) for name in _TIMES}
        return frame.assign(**times)

    def status(self) -> dict[str, Any]:
        served = [row[-1] for row in self._rows[-_RECENT_VISITS:] if row[-1] is not None]
        return {"visits": len(served), "served": sum(served) / len(served) if served else None}

    def to_state(self) -> dict[str, Any]:
        return {"rows": [*self._rows]}

    def load_state(self, state: dict[str, Any]) -> None:
        self._rows = list(state["rows"])


def visits_in(facility: Facility, log: pd.DataFrame) -> Cars:
    come, go = (facility.clock.hours(log[name]) for name in ("arrival", "departure"))
    return _cars(facility, come, go, log["energy_kwh"].to_numpy(float), log["station"])


def _cars(
    facility: Facility,
    come: np.ndarray,
    go: np.ndarray,
    kwh: np.ndarray,
    stations: Iterable[object],
) -> Cars:
    need, places = kwh / facility.intake.efficiency, facility.wiring.places(stations)
    return Cars(come, go, need, facility.wiring.power[places], places)


def remembered(facility: Facility, log: pd.DataFrame) -> Memory:
    """The memory of a site that has seen all of `log`."""
    memory, cars = Memory(), visits_in(facility, log)
    arrivals = arrivals_in(facility.clock, log, cars.come)
    for row in np.argsort(cars.go, kind="stable"):
        memory.add(arrivals[row], cars.go[row], cars.need[row])
    return memory


def arrivals_in(clock: Clock, log: pd.DataFrame, come: np.ndarray) -> list[Arrival]:
    drivers = [driver if isinstance(driver, str) else None for driver in log["driver"]]
    stays = clock.hours(log["declared_departure"]) - come
    needs = log["declared_energy_kwh"].to_numpy(float)
    return list(map(Arrival, drivers, come, clock.local(come), stays, needs))
