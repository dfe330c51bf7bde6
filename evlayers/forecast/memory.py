"""The visits that a site has seen, and which of them a new one may resemble.

A visit is a stay and a need together, so that "two hours and little" stays apart from "the night
and much". Stays and needs are compared as `log(1 + hours)` and `log(1 + kWh)`.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from evlayers.data.clock import is_weekend
from evlayers.data.history import DEFAULT_ENERGY_KWH, DEFAULT_STAY_HOURS
from evlayers.forecast import hazard

OWN, OTHERS = 28, 19
_OWN_POOL, _SITE_POOL = 150, 800
# The columns of `Memory.analogues`. The first five are read by name, and all by the network.
STAY, NEED, LOG_WEIGHT, DECLARED_STAY_GAP, DECLARED_NEED_GAP = range(5)
COLUMNS = 32 + hazard.FEATURES
ABSENT = -40.0  # the log-weight of padding
_RECENCY = 0.97
_CLOCK_BANDWIDTH_HOURS = 2.0
_DECLARED_BANDWIDTH = np.array([[0.15], [0.6]])
_OTHER_KIND_OF_DAY = 0.3
# The others' visits together, and the declaration, count as this many of the driver's own.
_OTHERS_WEIGHT, _DECLARED_WEIGHT = 0.5, 0.3
_COME, _LOCAL, _GO, _PAUSE, _OUTCOME, _DECLARED = 0, 1, 2, 3, slice(4, 6), slice(6, 8)


class Arrival(NamedTuple):
    """What is known of a visit when it begins. Declarations are NaN where there are none.

    Attributes:
        driver: None for a stranger.
        come: hours, as `Clock` counts them.
        local: the same by the local clock.
        declared_stay: hours.
        declared_need: kWh.
    """

    driver: str | None
    come: float
    local: float
    declared_stay: float = math.nan
    declared_need: float = math.nan

    def completed_by(self, booking: "Arrival") -> "Arrival":
        """With whatever it does not say itself taken from its booking."""
        stay = booking.come + booking.declared_stay - self.come
        return self._replace(
            driver=self.driver or booking.driver,
            declared_stay=stay if math.isnan(self.declared_stay) else self.declared_stay,
            declared_need=float(np.nan_to_num(self.declared_need, nan=booking.declared_need)),
        )


class Memory:
    """Finished visits, in the order in which they ended."""

    def __init__(self) -> None:
        self._rows, self._count = np.zeros((64, 8)), 0
        self._drivers: list[str | None] = []
        self._own: dict[str | None, list[int]] = defaultdict(list)

    def add(self, arrival: Arrival, go: float, need: float) -> None:
        """Remember a visit that ended at `go` and needed `need` kWh."""
        outcome = np.log1p([go - arrival.come, need])
        row = [arrival.come, arrival.local, go, self._pause(arrival), *outcome]
        self._append(arrival.driver, [*row, *_declared(arrival)])

    def need_beyond(self, arrival: Arrival, taken: float) -> float:
        """The kWh that a visit probably needed, if it ended unfilled after `taken`."""
        for rows in (self._own.get(arrival.driver, [])[-OWN:], self._latest()):
            needs = np.expm1(self._rows[rows, _OUTCOME][:, 1])
            if (needs > taken).any():
                return float(np.median(needs[needs > taken]))
        return taken

    def analogues(self, arrival: Arrival) -> np.ndarray:
        """(1 + OWN + OTHERS, COLUMNS): the declaration, the driver's visits, and the site's."""
        declared = _declared(arrival)
        own = np.array(self._own.get(arrival.driver, [])[-_OWN_POOL:][::-1], dtype=int)
        own_weights = _likeness(arrival, self._rows[own]) * _RECENCY ** np.arange(len(own))
        chosen = _highest(own_weights, OWN)
        site = self._latest()
        latest = self._rows[self._count - len(site) : self._count][::-1]
        rates = hazard.leaving_rates(arrival.local, _times(latest), _times(self._rows[own]))
        site = site[_highest(_likeness(arrival, latest), OTHERS)]
        past = self._rows[np.concatenate([own[chosen], site])]
        visits = self._moved(arrival, past)

        usual = np.log1p([DEFAULT_STAY_HOURS, DEFAULT_ENERGY_KWH])
        if len(site):  # their median
            ordered = np.sort(visits[len(chosen) :, :2], 0)
            usual = (ordered[len(site) // 2] + ordered[(len(site) - 1) // 2]) / 2
        declares = np.isfinite(declared)
        weights = [
            [_DECLARED_WEIGHT if declares.any() else 1e-3],
            own_weights[chosen],
            np.full(len(site), _OTHERS_WEIGHT / OTHERS),
        ]
        found = np.zeros((1 + OWN + OTHERS, COLUMNS), dtype=np.float32)
        found[:, LOG_WEIGHT] = ABSENT
        rows = found[: 1 + len(past)]
        rows[0, :2], rows[0, 13] = np.where(declares, declared, usual), 1
        rows[1:, :2], rows[1:, 3:11] = visits[:, :2], visits[:, 2:]
        rows[1 : 1 + len(chosen), 11], rows[1 : 1 + len(chosen), 12] = 1, np.log1p(chosen) / 3
        weight = np.concatenate(weights)
        rows[:, LOG_WEIGHT] = np.log(weight / weight.sum())
        stays = np.expm1(rows[:, STAY].astype(float))
        leaves = arrival.local + stays
        rows[:, 14:16], rows[:, 16] = _on_circle(leaves), is_weekend(leaves)
        centre = weight @ rows[:, :2] / weight.sum()
        rows[:, 17:19] = np.abs(rows[:, :2] - centre)
        rows[:, 19:21] = np.abs(_or_zero(rows[:, :2] - declared))
        rows[:, 21:32] = self._of_the_arrival(arrival, own, declares)
        rows[:, 32:] = hazard.describe(arrival.local, rates, stays, weight / weight.sum())
        return found

    def to_state(self) -> dict[str, Any]:
        """For JSON. Only the visits that can still be drawn on are kept."""
        kept = {
            *self._latest().tolist(),
            *(row for rows in self._own.values() for row in rows[-_OWN_POOL:]),
        }
        rows = self._rows[sorted(kept)]
        rows = np.where(np.isnan(rows), np.array(None), rows).tolist()
        return {"drivers": [self._drivers[row] for row in sorted(kept)], "visits": rows}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Memory":
        memory = cls()
        for driver, row in zip(state["drivers"], np.array(state["visits"], float), strict=True):
            memory._append(driver, row)
        return memory

    def _append(self, driver: str | None, row: Any) -> None:
        if self._count == len(self._rows):
            self._rows = np.concatenate([self._rows, self._rows])
        self._rows[self._count] = row
        self._drivers.append(driver)
        if driver is not None:
            self._own[driver].append(self._count)
        self._count += 1

    def _latest(self) -> np.ndarray:
        return np.arange(self._count - 1, max(self._count - _SITE_POOL, 0) - 1, -1)

    def _pause(self, arrival: Arrival) -> float:
        """`log(1 + days)` since the driver last left; NaN for a new one."""
        own = self._own.get(arrival.driver)
        hours = arrival.come - self._rows[own[-1], _GO] if own else math.nan
        return math.log1p(min(max(hours, 0), 14 * 24) / 24)

    def _moved(self, arrival: Arrival, past: np.ndarray) -> np.ndarray:
        """(K, 10) past visits as they would go if they began now, and how they differ from this."""
        later, stay = _later(arrival.local, past[:, _LOCAL]), np.expm1(past[:, _OUTCOME][:, 0])
        # A long stay ends by the clock, and a short one after so long.
        moved = np.log1p(np.maximum(stay - 0.9 * later * stay**2 / (stay**2 + 25), stay / 4))
        change, gaps = moved - past[:, _OUTCOME][:, 0], _gaps(arrival, past)
        gaps[0] -= change * math.isfinite(arrival.declared_stay)
        pause = _or_zero(self._pause(arrival) - past[:, _PAUSE])
        kinds = [is_weekend(arrival.local + h) != is_weekend(past[:, _LOCAL] + h) for h in (0, 24)]
        columns = [moved, past[:, _OUTCOME][:, 1], *gaps, np.abs(later) / 4, change, *kinds]
        return np.array([*columns, pause, np.abs(pause)]).T

    def _of_the_arrival(self, arrival: Arrival, own: np.ndarray, declares: np.ndarray) -> list[Any]:
        recent = self._rows[own[:OWN]]
        errors = np.abs(recent[:, _OUTCOME] - recent[:, _DECLARED])
        mistaken = (_or_zero(errors).sum(0) + 0.3) / (np.isfinite(errors).sum(0) + 1)
        return [
            *_on_circle(np.array([arrival.local]))[0],
            *is_weekend(arrival.local + np.array([0, 24])),
            math.log1p(len(own)) / 3,
            *declares,
            *mistaken,
            _or_zero(self._pause(arrival)),
            recent[0, _OUTCOME][1] - recent[:, _OUTCOME][:, 1].mean() if len(own) else 0.0,
        ]


def analogues_of(
    asked: list[Arrival], times: np.ndarray, past: list[Arrival], go: np.ndarray, need: np.ndarray
) -> np.ndarray:
    """(n, M, COLUMNS) for the `asked`, each from the `past` visits that had ended by its time."""
    found = np.zeros((len(asked), 1 + OWN + OTHERS, COLUMNS), dtype=np.float32)
    memory, ending = Memory(), list(np.argsort(go, kind="stable")[::-1])
    for entry in np.argsort(times, kind="stable"):
        while ending and go[ending[-1]] <= times[entry]:
            row = ending.pop()
            memory.add(past[row], go[row], need[row])
        found[entry] = memory.analogues(asked[entry])
    return found


def _times(past: np.ndarray) -> np.ndarray:
    """(n, 2) the local arrival, and the stay."""
    return np.array([past[:, _LOCAL], past[:, _GO] - past[:, _COME]]).T


def _likeness(arrival: Arrival, past: np.ndarray) -> np.ndarray:
    later = _later(arrival.local, past[:, _LOCAL]) / _CLOCK_BANDWIDTH_HOURS
    stay, need = (_gaps(arrival, past) / _DECLARED_BANDWIDTH) ** 2
    # Half a day on, so that the evening before a workday is told from that before a free day.
    alike = is_weekend(arrival.local + 12) == is_weekend(past[:, _LOCAL] + 12)
    return np.where(alike, 1, _OTHER_KIND_OF_DAY) / (1 + later**2) / np.sqrt(1 + (stay + need))


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    """Where the highest values are, in order; of equal ones, the first."""
    (among,) = np.nonzero(values >= np.sort(values)[-count:][:1])
    return among[np.argsort(-values[among], kind="stable")[:count]]


def _declared(arrival: Arrival) -> np.ndarray:
    return np.log1p(np.maximum([arrival.declared_stay, arrival.declared_need], 0))


def _gaps(arrival: Arrival, past: np.ndarray) -> np.ndarray:
    """(2, K) this declaration less each visit's, or less its outcome where it made none."""
    declared, outcome = (past[:, part].T.copy() for part in (_DECLARED, _OUTCOME))
    return _or_zero(_declared(arrival)[:, None] - np.where(np.isnan(declared), outcome, declared))


def _or_zero(values: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values), 0.0, values)


def _later(local: float, others: np.ndarray) -> np.ndarray:
    """Hours, from -12 to 12, by which the time of day `local` lies after each of the others."""
    return (local - others + 12) % 24 - 12


def _on_circle(local: np.ndarray) -> np.ndarray:
    return np.array([np.sin(local * (np.pi / 12)), np.cos(local * (np.pi / 12))]).T
