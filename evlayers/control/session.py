"""One car, as a running controller knows it."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from evlayers.control.metering import KEPT_HOURS, by_step
from evlayers.control.pilots import Turn
from evlayers.control.uptake import Uptake
from evlayers.data.clock import INSTANT
from evlayers.forecast.memory import Arrival
from evlayers.site.bill import SHORT_KWH
from evlayers.site.wiring import Station

# A reading may pass what was allowed by this factor and these kWh, before it is in doubt.
_TOLERANCE, _SLACK_KWH = 1.2, 1.0
_NOISE_KWH = 1e-9
BATTERY_KWH = 100.0  # more than most cars take


@dataclass(eq=False)
class Session:
    """A car that is plugged in or booked. Times are hours.

    Attributes:
        arrival: what was known when it came, or what was booked.
        power: kW of its charger.
        prospects: (M, 5).
        metered: kWh by the last reading that was believed, which was at `read_at`.
        moved_at: when a reading last differed from the one before.
        granted: kWh that it was allowed since then, by the clock's step.
        unused: kWh by step that it could have drawn earlier, and no reading has shown yet.
        assumed: kWh that it is taken to have drawn since the last reading.
        doubted: the hour and kWh of a reading above its allowance, until the next one tells.
        quiet: hours since it was last heard of.
        silent: that has been so long that it may be gone.
        limit: kW in force.
        steered: that limit is its charger's, and not merely kept free for it.
        full_at: when it last said so.
        need: kWh in all, if the car itself has said so.
        firm: its driver has confirmed the declared departure, so it is believed.
        turn: how it stands in taking turns.
        waits: why it gets less than it could draw; empty if it does not.
    """

    arrival: Arrival
    station: str | None
    power: float
    prospects: Tensor
    booked: bool
    read_at: float
    moved_at: float
    metered: float = 0.0
    granted: dict[int, float] = field(default_factory=dict)
    unused: dict[int, float] = field(default_factory=dict)
    assumed: float = 0.0
    doubted: list[float] = field(default_factory=list)
    quiet: float = 0.0
    silent: bool = False
    limit: float = 0.0
    steered: bool = True
    full: bool = False
    full_at: float = 0.0
    need: float | None = None
    firm: bool = False
    priority: bool = False
    pausable: bool = True
    uptake: Uptake = field(default_factory=Uptake)
    turn: Turn = field(default_factory=Turn)
    waits: str = ""

    @property
    def drawing(self) -> bool:
        return not (self.booked or self.full)

    @property
    def planned(self) -> bool:
        """Whether the policy decides for it. The others get what is left."""
        return not (self.full or self.silent or self.uptake.intake == 0)

    @property
    def watched(self) -> bool:
        """Whether it may only be resting: it has shown no kWh, or its meter is still being read."""
        return not self.metered or self.read_at > self.full_at + INSTANT

    @property
    def delivered(self) -> float:
        """kWh so far: since the last reading, it is taken to have drawn its limit."""
        return self.metered + self.assumed

    @property
    def lacking(self) -> float:
        """kWh of its known need that it has not had; 0 if that is not known."""
        return max((self.need or 0.0) - self.delivered, 0.0)

    @property
    def served(self) -> bool:
        if self.need is not None:
            return self.full or self.lacking <= SHORT_KWH + self.uptake.grain
        return self.full or self.uptake.sated

    @property
    def follows(self) -> float:
        """The share of its pilot that it is expected to draw."""
        return self.uptake.share * (self.planned or (not self.steered and not self.full))

    def run(self, hours: dict[int, float]) -> None:
        """Let these hours, by step, pass under the limit in force."""
        if self.limit > 0:
            for step, length in hours.items():
                self.granted[step] = self.granted.get(step, 0.0) + self.limit * length
            length = sum(hours.values())
            if not (self.full or self.uptake.idle):
                self.assumed += self.uptake.share * self.limit * length
            if self.steered:
                self.uptake.offer(length, self.limit * length)

    def in_doubt(self, kwh: float) -> bool:
        """Whether a reading is clearly above what the car was allowed since the last."""
        return kwh - self.metered > _TOLERANCE * sum(self.granted.values()) + _SLACK_KWH

    def read(
        self, time: float, now: float, kwh: float, station: Station, step_hours: float
    ) -> dict[int, float]:
        """Take a reading made at `time`, and say in which steps the new kWh were probably drawn."""
        added = kwh - self.metered if kwh > self.metered + _NOISE_KWH else 0.0
        later = self._granted_after(time, now, step_hours)
        if self.steered and time > now - step_hours / 4 and not self.in_doubt(kwh):
            self.uptake.see(now, kwh, added, station)
        else:
            self.uptake.restart()
        self.assumed = min(self.assumed, self.uptake.share * sum(later.values()))
        self.metered, self.read_at = kwh, max(time, self.read_at)
        oldest = (now - KEPT_HOURS) / step_hours
        if not added:
            self.granted = {step: x for step, x in self.granted.items() if step > oldest}
            return {}
        share = self.uptake.share
        before = {step: share * (x - later.get(step, 0.0)) for step, x in self.granted.items()}
        energy = self._spread(added, before, by_step(self.moved_at, time, step_hours))
        self.unused = {s: x for s, x in self.unused.items() if s > oldest and x > _NOISE_KWH}
        self.granted, self.moved_at = later, self.read_at
        return energy

    def rewind(self, now: float, step_hours: float) -> None:
        """Forget what is thought to have happened after `now`."""
        for each in (self.granted, self.unused):
            for step in [step for step in each if (step + 1) * step_hours > now]:
                hours = max(now - max(step * step_hours, self.moved_at), 0.0)
                each[step] = min(each[step], self.limit * hours)
        self.granted = {step: kwh for step, kwh in self.granted.items() if kwh}
        self.assumed = min(self.assumed, self.limit * max(now - self.read_at, 0.0))
        self.read_at, self.moved_at = min(self.read_at, now), min(self.moved_at, now)
        self.quiet, self.silent, self.full_at = 0.0, False, min(self.full_at, now)
        self.turn.at, self.turn.switched = min(self.turn.at, now), min(self.turn.switched, now)
        self.uptake.restart()

    def _granted_after(self, time: float, now: float, step_hours: float) -> dict[int, float]:
        if time >= now:
            return {}
        whole, part = (by_step(start, now, step_hours) for start in (self.moved_at, time))
        return {
            step: self.granted[step] * min(hours / whole.get(step, hours), 1.0)
            for step, hours in part.items()
            if step in self.granted
        }

    def _spread(
        self, added: float, allowed: dict[int, float], hours: dict[int, float]
    ) -> dict[int, float]:
        """`added` kWh by step: as `allowed`, then as allowed earlier, then as the charger could."""
        total = sum(allowed.values())
        share = min(added / total, 1.0) if total > 0 else 0.0
        energy, rest = {step: share * kwh for step, kwh in allowed.items()}, added - share * total
        for step in sorted(self.unused, reverse=True):
            if (taken := min(self.unused[step], rest)) > 0:
                energy[step], rest = energy.get(step, 0.0) + taken, rest - taken
                self.unused[step] -= taken
        for step, kwh in allowed.items():
            self.unused[step] = self.unused.get(step, 0.0) + (1 - share) * kwh
        room = {s: max(self.power * h - energy.get(s, 0.0), 0.0) for s, h in hours.items()}
        if rest > 0 and (total := sum(room.values())) > 0:
            for step, kwh in room.items():
                energy[step] = energy.get(step, 0.0) + min(rest / total, 1.0) * kwh
        return energy

    def to_state(self) -> dict[str, Any]:
        arrival = [None if isinstance(x, float) and math.isnan(x) else x for x in self.arrival]
        uptake = {k: list(v) if isinstance(v, tuple) else v for k, v in vars(self.uptake).items()}
        return vars(self) | {
            "arrival": arrival,
            "prospects": self.prospects.tolist(),
            "granted": [list(entry) for entry in self.granted.items()],
            "unused": [list(entry) for entry in self.unused.items()],
            "doubted": [*self.doubted],
            "uptake": uptake,
            "turn": vars(self.turn).copy(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], device: torch.device) -> "Session":
        """A field that the state lacks has its default."""
        state = dict(state)
        if "uptake" not in state:  # format 1
            state["uptake"] = {name: state.pop(name) for name in ("sated", "intake", "trial")}
            state["uptake"]["judged"] = state["moved_at"] = state["full_at"] = state["read_at"]
            state["assumed"] = sum(kwh for _, kwh in state["granted"])
        driver, *numbers = state["arrival"]
        state["arrival"] = Arrival(driver, *(math.nan if x is None else x for x in numbers))
        state["prospects"] = torch.tensor(state["prospects"], dtype=torch.float64, device=device)
        state |= {name: dict(state.get(name, ())) for name in ("granted", "unused")}
        state |= {"uptake": Uptake(**state["uptake"]), "turn": Turn(**state["turn"])}
        return cls(**state)
