"""From what cars should get to what their chargers can signal: nothing, or a smallest current.

What rounding denies a car is owed to it, so cars whose shares are too small take turns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from evlayers.data.clock import INSTANT, next_edge
from evlayers.site.placing import at_risk
from evlayers.site.sharing import NOTHING, Wires, share_out
from evlayers.site.wiring import Wiring

# Hours: a car stays on or off for the first, if the limits allow; what it is owed is made good over
# the second; and while no share changes, pilots are revised at multiples of the third.
HOLD, _REPAID, _REVISED = 0.25, 0.5, 5 / 60
_NOISE_KW = 1e-6
# A plan leaves traces of power where it means none.
_TRACE_KW = 0.01


class Asked(NamedTuple):
    """Orders for `n` cars at `places`, in kW, as `share_out` takes them.

    `least` are pilots below which some cars do not start, whatever their chargers can signal.
    """

    places: np.ndarray
    claim: np.ndarray
    room: np.ndarray
    rank: np.ndarray | None
    total: float
    least: np.ndarray | float = 0.0

    def on_fewer_phases(self, part: np.ndarray, supply: "Supply") -> tuple["Asked", "Supply"]:
        """Where cars draw only `part` (n,) of their pilots, the rest counts against no cap."""
        drawn = self._replace(claim=self.claim * part, room=self.room * part)
        pilots = _shares(drawn, supply) / part
        undrawn = float(pilots @ (1 - part))
        asked = self._replace(claim=pilots, total=self.total + undrawn)
        return asked, supply._replace(cap=supply.cap + undrawn)


class Supply(NamedTuple):
    """What the cars can have.

    Attributes:
        limits: (M,) what is left of the wiring's.
        cap: kW for them all, which is passed only if not even one car fits under it.
        limit: kW for them all, which is never passed.
    """

    wiring: Wiring
    limits: np.ndarray
    cap: float
    limit: float

    @classmethod
    def of(
        cls, wiring: Wiring, reserved: Mapping[str, float], cap: float, limit: float
    ) -> "Supply":
        """With the `reserved` kW of some stations taken off their circuits."""
        limits = wiring.limits
        if reserved:
            taken = wiring.weights[:, wiring.places(reserved)] @ np.array(list(reserved.values()))
            limits = (limits - taken).clip(0)
        return cls(wiring, limits, max(cap, 0.0), max(limit, 0.0))


@dataclass
class Turn:
    """A car's `share` and `pilot` in kW since the hour `at`, the kWh `owed` to it until then, and
    the hour at which it was last `switched` on or off."""

    share: float = 0.0
    pilot: float = 0.0
    at: float = 0.0
    owed: float = 0.0
    switched: float = 0.0


def hand_out(now: float, asked: Asked, supply: Supply, turns: Sequence[Turn]) -> np.ndarray:
    """(n,) kW that the chargers can signal and that keep every limit. It updates `turns`."""
    shares = _shares(asked, supply)
    minimum = _minimum(supply, asked.places, asked.least)
    if not minimum.any():
        return shares
    share, pilot, at, owed, switched = np.array([list(vars(turn).values()) for turn in turns]).T
    same = np.allclose(shares, share, rtol=0.02, atol=_TRACE_KW)
    same = same and (pilot <= np.maximum(asked.room, minimum) + _NOISE_KW).all()
    same = same and not ((pilot > 0) & (pilot < minimum - _NOISE_KW)).any()
    if same and now + INSTANT < next_edge(at.min(), _REVISED) and _fits(supply, asked, pilot):
        return pilot
    most_owed = 2 * _REPAID * minimum
    owed = (owed + (share - pilot) * (now - at)).clip(-most_owed, most_owed)
    aims = (shares + owed / _REPAID).clip(0, asked.room) * (shares > _TRACE_KW)
    held = now + INSTANT < switched + HOLD
    pilots = _rounded(asked, supply, aims, shares.sum(), pilot > 0, held)
    switched = np.where((pilots > 0) == (pilot > 0), switched, now)
    for turn, *values in zip(turns, shares, pilots, owed, switched, strict=True):
        turn.share, turn.pilot, turn.owed, turn.switched = map(float, values)
        turn.at = now
    return pilots


def _fits(supply: Supply, asked: Asked, kw: np.ndarray) -> bool:
    loads = np.abs(supply.wiring.columns[:, asked.places] @ kw)
    most = _most(supply, _minimum(supply, asked.places, asked.least))
    return bool((loads <= supply.limits + 1e-9).all() and kw.sum() <= most + 1e-9)


def _minimum(supply: Supply, places: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    return np.maximum(supply.wiring.minimum[places], least)


def _most(supply: Supply, minimum: np.ndarray) -> float:
    one = minimum.max(initial=0) if supply.cap > _TRACE_KW else 0.0
    return min(max(supply.cap, one), supply.limit)


def _shares(asked: Asked, supply: Supply) -> np.ndarray:
    """(n,) kW, as an evaluation shares them out."""
    kw, total = np.minimum(asked.claim, asked.room), max(min(asked.total, supply.limit), 0.0)
    if len(supply.limits) or asked.rank is not None:
        places, claim, room = (torch.from_numpy(each[None]) for each in asked[:3])
        wires = Wires.of(at_risk(supply.wiring, places, room, supply.limits))
        rank = None if asked.rank is None else torch.from_numpy(asked.rank[None])
        kw = share_out(claim, room, rank, room.new_full((1, 1), total), wires)[0].numpy()
    else:  # the same, in a fifth of the time
        kw = kw * (total / max(kw.sum(), total, NOTHING))
        spare, left = asked.room - kw, max(total - kw.sum(), 0.0)
        kw = kw + spare * (left / max(spare.sum(), left, NOTHING))
    # Down to a milliwatt, so that no rounding in a sum can pass a limit.
    return np.floor(np.maximum(kw, 0) * 1e6 + 1e-3) / 1e6


def _rounded(
    asked: Asked, supply: Supply, aims: np.ndarray, total: float, on: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Pilots near `aims` that add up to about `total`. A `held` car stays `on`, or off."""
    minimum = _minimum(supply, asked.places, asked.least)
    pilots = Pilots(supply._replace(limit=_most(supply, minimum)), asked.places, minimum)
    held, goal, taken = held & (minimum > 0), max(total, aims.sum()), 0.0
    # Those that are furthest above their smallest current come first.
    order = np.lexsort((-aims / minimum.clip(_NOISE_KW), ~(held & on)))
    started = []
    for car in order:
        due = aims[car] > 0 and (taken + minimum[car] / 2 <= goal or aims[car] >= asked.room[car])
        if on[car] if held[car] else due:
            pilots.raise_to(car, minimum[car])
            if pilots.kw[car] > 0 or minimum[car] == 0:
                started.append(car)
                taken += max(aims[car], minimum[car])
    for car in started:
        pilots.raise_to(car, aims[car])
    started.sort(key=lambda car: pilots.kw[car] - aims[car])
    for car in started:
        above = pilots.stations[car].at_least(aims[car])
        if pilots.total + (above - pilots.kw[car]) / 2 <= goal and above <= asked.room[car]:
            pilots.raise_to(car, above)
    for car in started:
        pilots.raise_to(car, min(pilots.kw[car] + total - pilots.total, asked.room[car]))
    return pilots.kw


class Pilots:
    """Pilots that rise one by one, and keep the circuits and the supply's limit after each rise.

    Each is 0, or at least its car's `minimum`.
    """

    def __init__(self, supply: Supply, places: np.ndarray, minimum: np.ndarray) -> None:
        self.stations = [supply.wiring.stations[place] for place in places.tolist()]
        self.kw, self.total, self._minimum = np.zeros(len(places)), 0.0, minimum
        self._columns, self._limits = supply.wiring.columns[:, places].T, supply.limits
        self._flows, self._most = np.zeros(len(supply.limits), complex), supply.limit

    def start(self, cars: np.ndarray, kw: np.ndarray) -> None:
        """Pilots that are known to fit, for cars that have none yet."""
        self.kw[cars] = kw
        self.total += float(kw.sum())
        self._flows += kw @ self._columns[cars]

    def spare(self, car: int) -> float:
        """kW by which a car's pilot could rise."""
        if not len(self._limits):
            return self._most - self.total
        # The largest x with |flow + x·weight| ≤ limit is the upper root of a quadratic.
        on = self._columns[car] != 0
        weights = self._columns[car, on]
        shifted, radius = self._flows[on] / weights, self._limits[on] / abs(weights)
        roots = np.sqrt((radius**2 - shifted.imag**2).clip(0)) - shifted.real
        return min(roots.min(initial=np.inf), self._most - self.total)

    def raise_to(self, car: int, kw: float) -> None:
        """To the most that is allowed, up to `kw`."""
        station, before = self.stations[car], self.kw[car]
        if station.at_most(kw) > before:
            kw = station.at_most(min(kw, before + self.spare(car)))
            if kw > before and kw >= self._minimum[car] - _NOISE_KW:
                self.kw[car] = kw
                self.total += kw - before
                self._flows += (kw - before) * self._columns[car]
