"""One car, as a running controller knows it."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from evlayers.control.metering import by_step
from evlayers.data.memory import Arrival

# A car that takes less than this share of at least this many kWh on offer has all it wants.
_SATED_SHARE, _SATED_KWH = 0.1, 0.2


@dataclass(eq=False)
class Session:
    """A car that is plugged in or booked. Times are hours.

    Attributes:
        arrival: what was known when it came, or what was booked.
        power: kW of its charger.
        prospects: (M, 5).
        metered: kWh by the last reading, which was at `read_at`.
        granted: kWh that it was allowed since, by the clock's step.
        limit: kW in force.
        sated: it was not taking what it was offered.
    """

    arrival: Arrival
    station: str | None
    power: float
    prospects: Tensor
    booked: bool
    read_at: float
    metered: float = 0.0
    granted: dict[int, float] = field(default_factory=dict)
    limit: float = 0.0
    full: bool = False
    sated: bool = False

    @property
    def drawing(self) -> bool:
        return not (self.booked or self.full)

    @property
    def delivered(self) -> float:
        """kWh so far: since the last reading, it is taken to have drawn its limit."""
        return self.metered + sum(self.granted.values())

    def run(self, hours: dict[int, float]) -> None:
        """Let these hours, by step, pass under the limit in force."""
        if self.limit > 0:
            for step, length in hours.items():
                self.granted[step] = self.granted.get(step, 0.0) + self.limit * length

    def read(self, now: float, kwh: float, step_hours: float) -> dict[int, float]:
        """Take a reading, and say in which steps the new kWh were probably drawn."""
        added, allowed = kwh - self.metered, sum(self.granted.values())
        if allowed >= _SATED_KWH:
            self.sated = added < _SATED_SHARE * allowed
        shares = self.granted if added <= 1.2 * allowed else by_step(self.read_at, now, step_hours)
        total = sum(shares.values())
        self.metered, self.granted, self.read_at = kwh, {}, now
        return {step: added * share / total for step, share in shares.items() if total}

    def to_state(self) -> dict[str, Any]:
        arrival = [None if isinstance(x, float) and math.isnan(x) else x for x in self.arrival]
        granted = [list(entry) for entry in self.granted.items()]
        return vars(self) | {
            "arrival": arrival,
            "prospects": self.prospects.tolist(),
            "granted": granted,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], device: torch.device) -> "Session":
        driver, *numbers = state["arrival"]
        arrival = Arrival(driver, *(math.nan if x is None else x for x in numbers))
        prospects = torch.tensor(state["prospects"], dtype=torch.float64, device=device)
        changes: dict[str, Any] = {"arrival": arrival, "prospects": prospects}
        return cls(**state | changes | {"granted": dict(state["granted"])})
