"""From a policy's orders to pilots that real cars can live with.

Cars with priority, and those that may not pause, come before the orders. What the orders leave
goes to the cars that they cannot be right about.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from evlayers.control.decision import owed
from evlayers.control.pilots import HOLD, Asked, Pilots, Supply, hand_out
from evlayers.control.session import BATTERY_KWH, Session
from evlayers.control.uptake import USUAL_AMPS
from evlayers.data.clock import INSTANT

# Hours before its departure at which a car with a known need is meant to be done.
_EARLY, _NOISE = 5 / 60, 0.05
_GONE_HOURS = 16.0
_RUNNING_SHARE = 0.2  # of a charger's power, for its smallest current where no voltage is known

# One car's claim and ceiling, in kW that it draws, and its rank.
Share = tuple[float, float, float | None]


class Allotment:
    """The pilots of `cars` at the hour `now`.

    Args:
        supply: its cap is on what the cars draw, and its limits are on their pilots.
        at_most: (n,) kW that are enough for each car.
        step_hours: of the bill.
    """

    def __init__(
        self,
        now: float,
        cars: Sequence[Session],
        supply: Supply,
        at_most: np.ndarray,
        step_hours: float,
    ) -> None:
        self._now, self._cars, self._supply, self._step_hours = now, cars, supply, step_hours
        self._places = supply.wiring.places(car.station for car in cars)
        self._stations = [supply.wiring.stations[place] for place in self._places.tolist()]
        self._most = np.minimum(at_most, supply.wiring.power[self._places])
        room = [car.uptake.room(station) for car, station in zip(cars, self._stations, strict=True)]
        self._room, self._planned = np.array(room), [car.planned for car in cars]
        self._least = np.array([car.uptake.least for car in cars])
        self._shares = np.array([car.uptake.share for car in cars])
        self._pilots: Pilots
        self.hurried: list[int] = []
        self._asleep: list[int] = []  # resting or full, and left without a pilot to wake at

    def pilots(self, shares: Mapping[int, Share], total: float) -> np.ndarray:
        """(n,) kW, where the orders give `shares` to some of the cars, and `total` kW to all."""
        first = {n: self._most[n] for n, car in enumerate(self._cars) if car.priority}
        first = {n: kw for n, kw in first.items() if not self._cars[n].full}
        self._allot(first, shares, total)
        hour, minutes = divmod(60 * (self._now + INSTANT), 60)
        if self._asleep and minutes < 30 * min(self._step_hours, 0.5):
            # Where the limits leave nothing, the others make room for one of them each hour.
            car = self._asleep[int(hour) % len(self._asleep)]
            if self._pilots.kw[car] < (kw := self._waking(car)) - _NOISE:
                self._allot(first | {car: kw}, shares, total)
        return self._pilots.kw

    def _allot(self, first: dict[int, float], shares: Mapping[int, Share], total: float) -> None:
        self.hurried, self._asleep = [], []
        while True:
            self._follow(first, {n: x for n, x in shares.items() if n not in first}, total)
            paused = [n for n, car in enumerate(self._cars) if not (car.pausable or car.full)]
            paused = [n for n in paused if n not in first and self._pilots.kw[n] < self._running(n)]
            if not paused:
                break
            first = {n: min(self._running(n), self._most[n]) for n in paused} | first
        self._top_up(shares)

    def waits(self, drawn: float) -> list[str]:
        """Why each car gets less than it could draw, when together they are to draw `drawn` kW."""
        kw, under_cap, found = self._pilots.kw, self._supply.cap - drawn, []
        sated = (kw + _NOISE >= np.minimum(self._room, self._most)).tolist()
        higher, pilots = np.maximum(kw + _NOISE, self._least).tolist(), kw.tolist()
        for n, car in enumerate(self._cars):
            if not self._planned[n]:
                found.append("full" if car.full else "silent" if car.silent else "resting")
            elif sated[n]:
                found.append("")
            elif self._pilots.spare(n) < (
                step := self._stations[n].at_least(higher[n]) - pilots[n]
            ):
                found.append("limit")
            else:
                found.append("cap" if under_cap < step * car.uptake.share else "plan")
        return found

    def _waking(self, car: int) -> float:
        return min(self._cars[car].uptake.waking(self._stations[car]), self._most[car])

    def _running(self, car: int) -> float:
        """The smallest pilot that is no pause."""
        station = self._stations[car]
        usual = USUAL_AMPS * station.kw_per_amp or _RUNNING_SHARE * station.kw
        return station.at_least(max(usual, self._least[car]))

    def _started(self, first: Mapping[int, float]) -> Pilots:
        pilots = Pilots(self._supply, self._places, self._least)
        for car, kw in first.items():
            pilots.raise_to(car, kw)
        return pilots

    def _follow(
        self, first: Mapping[int, float], shares: Mapping[int, Share], total: float
    ) -> None:
        self._pilots = pilots = self._started(first)
        if not shares:
            return
        awake = [n for n in first if not (self._cars[n].full or self._cars[n].uptake.idle)]
        drawn = float(sum(pilots.kw[n] * self._shares[n] for n in awake))
        cars, supply = np.array(list(shares)), self._supply
        claim, ceiling, rank = zip(*shares.values(), strict=True)
        part, cap = self._shares[cars], max(supply.cap - drawn, 0.0)
        room = np.minimum(np.divide(ceiling, part), np.minimum(self._room, self._most)[cars])
        asked = Asked(
            self._places[cars],
            np.divide(claim, part),
            room,
            None if rank[0] is None else np.array(rank),
            min(cap, total),
            self._least[cars],
        )
        taken = supply.wiring.weights[:, self._places] @ pilots.kw
        left = Supply(
            supply.wiring, (supply.limits - taken).clip(0), cap, supply.limit - pilots.total
        )
        if (part < 1).any():
            asked, left = asked.on_fewer_phases(part, left)
        pilots.start(cars, hand_out(self._now, asked, left, [self._cars[n].turn for n in shares]))

    def _top_up(self, shares: Mapping[int, Share]) -> None:
        cars, pilots = self._cars, self._pilots
        resting: list[int] = []
        # Most cars are planned on a forecast alone, and keep what the orders gave them.
        special = [
            n
            for n, car in enumerate(cars)
            if not self._planned[n] or car.need is not None or car.uptake.intake is not None
        ]
        for n in special:
            if (kw := self._due(n)) > pilots.kw[n] + _NOISE:
                pilots.raise_to(n, min(self._stations[n].at_least(kw), self._most[n]))
                self.hurried.append(n)
        # One that has not been heard of since yesterday has probably gone, and comes last.
        unplanned = [not planned for planned in self._planned]
        gone = {n: unplanned[n] and self._now > cars[n].read_at + _GONE_HOURS for n in special}
        special.sort(key=lambda n: (gone[n], cars[n].full, cars[n].silent, unplanned[n]))
        for n in special:
            if gone[n] and resting:
                self._probe(resting)
            car, kw = cars[n], self._most[n]
            if car.full:
                kw = self._waking(n)
            elif car.planned and not self._underrated(n, shares.get(n)):
                continue
            spare = self._supply.cap - pilots.kw @ self._shares
            pilots.raise_to(n, min(kw, pilots.kw[n] + spare / self._shares[n]))
            asleep = (car.full or car.uptake.idle) and not gone[n]
            if asleep and pilots.kw[n] < self._waking(n) - _NOISE:
                resting.append(n)
                self._asleep.append(n)
        self._probe(resting)

    def _probe(self, resting: list[int]) -> None:
        """Whatever the cap, they take turns at showing whether they have woken.

        Only in a step's first half, so that the second can make up for what one draws.
        """
        step, half = divmod(math.floor(2 * (self._now + INSTANT) / self._step_hours), 2)
        if resting and not half:
            car = resting[step % len(resting)]
            self._pilots.raise_to(car, self._waking(car))
        resting.clear()  # only one at a time

    def _underrated(self, car: int, share: Share | None) -> bool:
        """Whether only a guess of the controller's own holds a car down."""
        session = self._cars[car]
        if session.need is not None and session.lacking <= 0:
            return True
        room = self._room[car] * session.uptake.share
        slow = session.uptake.intake is not None
        return slow and share is not None and share[1] >= room - _NOISE

    def _due(self, car: int) -> float:
        """The pilot that a car must have now, whatever the cap."""
        session, elapsed = self._cars[car], self._now - self._cars[car].arrival.come
        if session.full or session.uptake.idle:
            return 0.0
        power, hours = session.power * session.uptake.share, session.arrival.declared_stay - elapsed
        margin = max(self._step_hours, HOLD)  # limits may not be asked for again before
        if session.lacking > _NOISE and 0 < hours <= session.lacking / power + margin:
            kw = session.lacking / max(hours - _EARLY, _EARLY) / session.uptake.share
            return min(max(kw, self._least[car]), self._room[car])
        if session.silent and session.delivered < (session.need or BATTERY_KWH):
            kw = float(owed(*torch.tensor([elapsed, session.delivered, power])))
            return kw and max(kw, self._running(car))
        return 0.0
