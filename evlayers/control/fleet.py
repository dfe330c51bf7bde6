"""The cars of a running controller: those that are there, and what is learned as they leave."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch

from evlayers.control.decision import LAPSE_HOURS
from evlayers.control.dispatch import Dispatcher
from evlayers.control.feed import Feed
from evlayers.control.metering import Peaks, by_step
from evlayers.control.operation import Operation
from evlayers.control.past import VisitLog, remembered
from evlayers.control.session import BATTERY_KWH, Session
from evlayers.forecast.memory import Arrival, Memory
from evlayers.forecast.scenarios import draw
from evlayers.forecast.visits import with_need, with_stay
from evlayers.site.bill import SHORT_KWH

_REMEMBERED_ENDS = 1000
# Hours without a word after which a car is silent, while others are heard or while none is.
_SILENT, _SILENT_ALONE = 1.25, 3.0
# And after which it is dropped, if it was drawing or if it was full.
_LOST, _LOST_FULL = 72.0, 45 * 24.0
# No gap between events counts for more, since the controller itself may have been away.
_LONGEST_GAP = 2.0
# Hours for which readings may be below the last, before that one is taken for the false one.
_LOWER_HOURS = 0.5
_RESUMED_KWH = 0.1


class Fleet:
    """Times are hours.

    Attributes:
        sessions: plugged in or booked, by id.
        ended: when the last sessions did.
        memory: of finished visits.
        outside: the forecaster's features from outside the site.
    """

    def __init__(
        self, operation: Operation, dispatcher: Dispatcher, feed: Feed, peaks: Peaks, log: VisitLog
    ) -> None:
        self._operation, self._facility = operation, operation.facility
        self._dispatcher, self._feed, self._peaks, self._log = dispatcher, feed, peaks, log
        self.sessions: dict[str, Session] = {}
        self.ended: dict[str, float] = {}
        self.memory, self.outside = Memory(), operation.outside
        self._now = math.inf

    def recall(self, log: pd.DataFrame) -> None:
        self.memory = remembered(self._facility, log)

    def admit(self, name: str, arrival: Arrival, station: str | None, **told: Any) -> Session:
        """`told` are fields of the session."""
        station, come = None if station is None else str(station), arrival.come
        power, booked = self._facility.wiring.station(station).kw, told.pop("booked", False)
        car = Session(arrival, station, power, torch.empty(0), booked, come, come, **told)
        self.foresee(car)
        self.sessions[name] = car
        return car

    @torch.no_grad()
    def foresee(self, car: Session) -> None:
        """Work out a car's prospects from all that is known of it."""
        analogues = self.memory.analogues(car.arrival)
        if self.outside is not None:
            known = np.array([min(car.arrival.come, self._now)])
            analogues = self.outside.appended(analogues[None], known)[0]
        prospects = self._dispatcher.acting.foresight(
            torch.as_tensor(analogues, device=self._operation.device)
        )
        prospects = prospects if car.need is None else with_need(prospects, car.need)
        car.prospects = with_stay(prospects, car.arrival.declared_stay) if car.firm else prospects
        self._dispatcher.expire()

    def moved(self, arrival: Arrival, come: float) -> Arrival:
        """An arrival whose own time is not believed."""
        stay = arrival.come + arrival.declared_stay - come
        local = self._facility.clock.local_hour(come)
        return arrival._replace(
            come=come, local=local, declared_stay=stay if stay > 0 else math.nan
        )

    def run(self, before: float, now: float) -> str:
        """Let time pass under the limits in force, and tell of cars that are no longer heard of."""
        self._now = now
        hours, notes = by_step(before, now, self._facility.clock.step_hours), []
        metered = any(car.read_at > now - _SILENT and car.metered for car in self.sessions.values())
        for name, car in list(self.sessions.items()):
            if car.booked:
                if now > car.arrival.come + LAPSE_HOURS and now - before < _LOST:
                    del self.sessions[name]
                continue
            car.run(hours)
            car.quiet += min(now - before, _LONGEST_GAP)
            if car.quiet <= _SILENT:
                car.uptake.review(now)
            if car.quiet > (_LOST_FULL if car.full else _LOST):
                self.dismiss(name, now, None)
                notes.append(f"session {name!r} has not been heard of for days, and is dropped")
            elif car.drawing and not car.silent and now - before < _LONGEST_GAP:
                # Where no car is metered, silence is not odd for a long while.
                odd = metered or (car.metered > 0 and car.quiet > _SILENT_ALONE)
                odd = odd and sum(car.granted.values()) > SHORT_KWH
                if car.quiet > _SILENT and (odd or car.assumed > BATTERY_KWH):
                    car.silent = True
                    self._dispatcher.expire()
                    notes.append(f"session {name!r} is silent, so it is served after the others")
        return "; ".join(notes)

    def read(self, name: str, time: float, now: float, kwh: float) -> tuple[bool, str]:
        """Whether a reading made at `time` is taken, and a note. No jump is believed at once."""
        car, note = self.sessions[name], ""
        if car.doubted and kwh >= car.doubted[1]:
            self._count(car, now, *car.doubted)
        elif car.doubted:
            note = f"session {name!r} read {car.doubted[1]:g} kWh in error"
        if kwh < car.metered - 1e-9:
            if time < car.read_at + _LOWER_HOURS:
                return False, f"session {name!r} has read {car.metered:g} kWh already"
            note = f"the meter of session {name!r} has fallen from {car.metered:g} to {kwh:g} kWh"
        car.doubted, car.quiet, car.silent = [], 0.0, False
        # What a resting car was offered for hours vouches for no sudden jump.
        sudden = kwh - car.metered > car.power * (time - car.read_at) + 2 * SHORT_KWH
        if (car.in_doubt(kwh) or (sudden and not car.planned)) and (car.metered or car.granted):
            car.doubted = [time, kwh]
            return True, note
        if car.full and kwh > car.delivered + _RESUMED_KWH:
            car.full = False
        station = self._facility.wiring.station(car.station)
        room, share = car.uptake.room(station), car.uptake.share
        self._count(car, now, time, kwh)
        if car.uptake.room(station) > room or car.uptake.share != share:
            self._dispatcher.expire()
        return True, note

    def stop(self, car: Session, now: float) -> None:
        """A car that stops short of its own need is only resting."""
        car.quiet, car.silent, car.limit = 0.0, False, 0.0
        if car.need is not None and car.need > max([car.metered, *car.doubted[1:]]) + SHORT_KWH:
            car.uptake.rest(now)
        else:
            car.full, car.full_at = True, now
            car.uptake.restart()

    def dismiss(self, name: str, now: float, go: float | None) -> None:
        """End a session, and learn from it if it is known to have left at `go`."""
        car = self.sessions.pop(name)
        if car.booked:
            return
        self.ended[name] = now
        if len(self.ended) > _REMEMBERED_ENDS:
            del self.ended[next(iter(self.ended))]
        # What no reading has confirmed must not lift the peak above the cap.
        cap = self._dispatcher.cap
        if car.doubted:
            self._count(car, now, car.doubted[0], car.doubted[1], cap)
        if go is not None and not car.silent:
            self._count(car, now, now, car.delivered, cap)
        if go is not None and go > car.arrival.come:
            self._learn(name, car, go)

    def vacate(self, station: str, now: float) -> list[str]:
        """End the sessions at a station that are no longer heard of, and say so."""
        gone = [
            name
            for name, car in self.sessions.items()
            if car.station == station and car.drawing and car.quiet > _SILENT
            if car.metered or not car.planned
        ]
        for name in gone:
            self.dismiss(name, now, None)
        return [f"session {name!r} is taken to have left {station!r}" for name in gone]

    def rewind(self, now: float) -> None:
        self.ended = {name: min(time, now) for name, time in self.ended.items()}
        for car in self.sessions.values():
            car.rewind(now, self._facility.clock.step_hours)
            if not car.booked and car.arrival.come > now:
                car.arrival = self.moved(car.arrival, now)
                self.foresee(car)

    @torch.no_grad()
    def describe(self, now: float) -> dict[str, dict[str, Any]]:
        """Each car's part of the status."""
        if not (cars := self.sessions.values()):
            return {}
        found, plans, clock = {}, self._dispatcher.plans(), self._facility.clock
        prospects = torch.stack([car.prospects for car in cars])
        elapsed, kwh = prospects.new_tensor([[now - c.arrival.come, c.delivered] for c in cars]).T
        stays, needs = (x.median(-1).values.tolist() for x in draw(prospects, elapsed, kwh, 9)[:2])
        for (name, car), stay, need in zip(self.sessions.items(), stays, needs, strict=True):
            leaves = clock.time(max(now, car.arrival.come) + stay)
            found[name] = {
                "station": car.station,
                "kw": car.limit,
                "plan": [[clock.time(t).isoformat(), kw] for t, kw in plans.get(name, ())],
                "kwh": car.delivered,
                "expected_kwh": car.delivered + need * (not car.full),
                "expected_departure": leaves.isoformat(timespec="minutes"),
                "priority": car.priority,
                "waits": car.waits,
            }
        return found

    def log_remembered(self) -> None:
        """For a state of format 1, which kept its visits only in its memory."""
        clock, state = self._facility.clock, self.memory.to_state()
        trained = clock.hours(self._operation.visits["departure"]).max(initial=0)
        for driver, row in zip(state["drivers"], state["visits"], strict=True):
            come, local, go, _, *amounts = np.array(row, float)
            _, need, stay, declared = np.expm1(amounts)
            if go > trained:
                arrival = Arrival(driver, come, local, stay, declared)
                self._log.add(f"{come:.4f}", None, arrival, go, need, None)

    def to_state(self) -> dict[str, Any]:
        sessions = {name: car.to_state() for name, car in self.sessions.items()}
        state: dict[str, Any] = {
            "sessions": sessions,
            "ended": dict(self.ended),
            "memory": self.memory.to_state(),
        }
        if self.outside is not None:
            known = self.outside.since(self._now) if math.isfinite(self._now) else self.outside
            state["features"] = {"names": list(known.names), "rows": known.rows.tolist()}
        return state

    def load_state(self, state: dict[str, Any]) -> None:
        device, cars = self._operation.device, state["sessions"].items()
        self.sessions = {name: Session.from_state(car, device) for name, car in cars}
        self.ended, self.memory = dict(state["ended"]), Memory.from_state(state["memory"])
        self._now, saved = state["now"] or math.inf, state.get("features")
        if self.outside is not None and saved and tuple(saved["names"]) == self.outside.names:
            self.outside = self.outside.with_rows(
                np.reshape(saved["rows"], (-1, 1 + len(saved["names"])))
            )

    def _count(
        self, car: Session, now: float, time: float, kwh: float, most: float = math.inf
    ) -> None:
        station, hours = self._facility.wiring.station(car.station), self._facility.clock.step_hours
        energy = car.read(time, now, kwh, station, hours)
        self._peaks.add_cars(energy, self._feed.conditions(now), most)

    def _learn(self, name: str, car: Session, go: float) -> None:
        """A car that left unfilled needed more than it got; else each visit would get less."""
        need, most = max(car.metered, car.need or 0.0), car.power * (go - car.arrival.come)
        # A plug that is only tried is gone before the car could be seen to be full.
        served = car.served or (car.need is None and most <= SHORT_KWH)
        if not served and car.need is None:
            beyond = self.memory.need_beyond(car.arrival, need)
            need = float(np.clip(beyond, need, max(most, need)))
        self.memory.add(car.arrival, go, need)
        place = int(self._facility.wiring.places([car.station])[0])
        self._feed.add_visit(car.arrival.come, go, need, car.power, place)
        kwh = need * self._facility.intake.efficiency
        self._log.add(name, car.station, car.arrival, go, kwh, served)
