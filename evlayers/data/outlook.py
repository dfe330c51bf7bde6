"""What to expect of each vehicle, given what has been seen of the day so far.

Times are hours from the start of the day.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from evlayers.days import Days
from evlayers.devices import require_all
from evlayers.errors import InputError

# A visit that the day has contradicted is pushed ahead by these amounts, and keeps a little weight
# so that something is still expected once all of a vehicle's visits are contradicted.
_LATE_HOURS = 0.5
_OUTSTAY_HOURS = 1.0
_EXTRA_ENERGY_SHARE = 0.5
_CONTRADICTED_WEIGHT = 0.02
# Visits that began this close to the arrival say most about the departure and the need.
_ARRIVAL_BANDWIDTH_HOURS = 2.5
# Who comes an hour later leaves this much later.
_DEPARTURE_PER_ARRIVAL = 0.15


@dataclass(frozen=True, eq=False)
class Progress:
    """What a site knows at the start of a step.

    Attributes:
        step: the first step that has not run.
        delivered: (B, N) kWh so far.
        arrived: (B, N) bool; has plugged in, and may have left since.
        finished: (B, N) bool; has left, or has stopped drawing because it is full.
        peak: (B,) kW, the largest site load so far.
        arrival: (B, N) hours from the start of the day, read only where `arrived`. Without it,
            vehicles are taken to have come when expected, or just now if that is earlier.
    """

    step: int
    delivered: Tensor
    arrived: Tensor
    finished: Tensor
    peak: Tensor | None = None
    arrival: Tensor | None = None

    def __getitem__(self, rows: Tensor | tuple[Tensor, ...]) -> "Progress":
        """Select days; or, if there is no peak, days and vehicles."""
        tensors = {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **{name: x[rows] for name, x in tensors.items()})  # type: ignore[arg-type]

    def check(self, days: Days) -> None:
        """Refuse progress that cannot belong to `days`."""
        if not (isinstance(self.step, int) and 0 <= self.step < days.steps):
            raise InputError(f"step is {self.step!r}; give a step in 0..{days.steps - 1}")
        for name in ("delivered", "arrived", "finished", "peak", "arrival"):
            value = getattr(self, name)
            shape = days.energy.shape[:1] if name == "peak" else days.energy.shape
            if value is None and name in ("peak", "arrival"):
                continue
            if not isinstance(value, Tensor) or (value.shape, value.device) != (shape, days.device):
                raise InputError(
                    f"{name} must be a tensor of shape {tuple(shape)} on device {days.device}"
                )
            if name in ("arrived", "finished") and value.dtype != torch.bool:
                raise InputError(f"{name} has dtype {value.dtype}; give torch.bool")
        valid = self.delivered.isfinite() & (self.delivered >= 0)
        checks = [("delivered", self.delivered, valid, "give a finite, non-negative number of kWh")]
        if self.arrival is not None:
            valid = self.arrival.isfinite() | ~self.arrived
            checks.append(("arrival", self.arrival, valid, "give the hour at which it plugged in"))
        require_all(checks)


class Expectation(NamedTuple):
    """One stay for each vehicle, in hours, and the kWh that it has yet to take; all (B, N).

    One time in ten it leaves before `early_departure`.
    """

    arrival: Tensor
    departure: Tensor
    energy: Tensor
    early_departure: Tensor


@dataclass(frozen=True, eq=False)
class Outlook:
    """`K` weighted visits that each vehicle might make.

    Attributes:
        arrival: (B, N, K) hours, ascending along `K`.
        departure: (B, N, K) hours.
        energy: (B, N, K) kWh.
        weights: (B, N, K), not negative; all zero for padding.
        level: (B, N) the quantile of arrival to expect: ½, except that vehicles which cannot be
            told apart are spread out, since they will not all come at once.
        live_features: the days' features end in the columns that re-planning fills.
    """

    arrival: Tensor
    departure: Tensor
    energy: Tensor
    weights: Tensor
    level: Tensor
    live_features: bool = False

    @classmethod
    def of(cls, expected: Days) -> "Outlook":
        """One visit a vehicle: its expected stay, as an unbroken interval, and need."""
        presence = expected.presence
        arrival = arrival_hours(presence, expected.step_hours).unsqueeze(-1)
        stay = expected.step_hours * presence.sum(-1, keepdim=True)
        level = torch.full_like(expected.energy, 0.5)
        weights = (stay > 0).to(stay.dtype)
        return cls(arrival, arrival + stay, expected.energy.unsqueeze(-1), weights, level)

    def __getitem__(self, index: Tensor | slice | tuple[Tensor | slice, ...]) -> "Outlook":
        """Select days, or days and vehicles."""
        names = ("arrival", "departure", "energy", "weights", "level")
        return replace(self, **{name: getattr(self, name)[index] for name in names})

    def expect(self, progress: Progress | None = None, step_hours: float = 1.0) -> Expectation:
        """The median stay and the mean need among the visits that `progress` leaves possible."""
        now = 0.0 if progress is None else progress.step * step_hours
        arrival = self._arrival(now, progress)
        delay = arrival.unsqueeze(-1) - self.arrival
        weights = self.weights / (1 + (delay / _ARRIVAL_BANDWIDTH_HOURS).square()).square()

        since = arrival.clamp(min=now).unsqueeze(-1)
        departures = self.departure + _DEPARTURE_PER_ARRIVAL * delay
        departures, staying = _beyond(departures, since, _OUTSTAY_HOURS, weights)
        departures, order = departures.sort(stable=True)
        staying = staying.gather(-1, order)
        early, departure = (_quantile(departures, staying, level) for level in (0.1, 0.5))

        taken = 0.0 if progress is None else progress.delivered.unsqueeze(-1)
        needs, wanting = _beyond(self.energy, taken, _EXTRA_ENERGY_SHARE * taken, weights)
        total = wanting.sum(-1)
        energy = (wanting * (needs - taken)).sum(-1) / total.masked_fill(total == 0, 1)

        gone = total == 0 if progress is None else (total == 0) | progress.finished
        early, departure = torch.where(gone, arrival, torch.stack([early, departure]))
        return Expectation(arrival, departure, energy.masked_fill(gone, 0), early)

    def _arrival(self, now: float, progress: Progress | None) -> Tensor:
        awaited = _quantile(
            *_beyond(self.arrival, now, _LATE_HOURS, self.weights, True), self.level
        )
        if progress is None:
            return awaited
        seen = progress.arrival
        if seen is None:
            seen = _quantile(self.arrival, self.weights, self.level)
        return torch.where(progress.arrived, seen.clamp(max=now), awaited)


def outlook_for(expected: Days, outlook: Outlook | None) -> Outlook:
    """`outlook`, if it belongs to these days; without one, their expected stays and needs."""
    if outlook is None:
        return Outlook.of(expected)
    if outlook.level.shape != expected.energy.shape:
        raise InputError(
            f"outlook is for {tuple(outlook.level.shape)} days and vehicles but expected has "
            f"{tuple(expected.energy.shape)}; take both from the same batch"
        )
    if outlook.level.device != expected.device:
        raise InputError(
            f"outlook is on device {outlook.level.device} but expected is on {expected.device}; "
            "make the batch on that device"
        )
    return outlook


def stay_presence(arrival: Tensor, departure: Tensor, steps: int, step_hours: float) -> Tensor:
    """(..., T) share of each step that lies between `arrival` and `departure` (...), in hours."""
    edges = torch.arange(steps, dtype=arrival.dtype, device=arrival.device)
    come = ((arrival / step_hours).unsqueeze(-1) - edges).clamp(0, 1)
    gone = ((departure / step_hours).unsqueeze(-1) - edges).clamp(0, 1)
    return (gone - come).clamp(min=0)


def arrival_hours(presence: Tensor, step_hours: float) -> Tensor:
    """(...) hours at which the stays `presence` (..., T) begin, read from their first step only."""
    first = (presence > 0).to(torch.uint8).argmax(-1, keepdim=True)
    return step_hours * (first + 1 - presence.gather(-1, first)).squeeze(-1)


def _beyond(
    values: Tensor,
    seen: Tensor | float,
    extra: Tensor | float,
    weights: Tensor,
    inclusive: bool = False,
) -> tuple[Tensor, Tensor]:
    """Values and weights, given that the truth lies beyond `seen`."""
    possible = values >= seen if inclusive else values > seen + 1e-6
    return (
        torch.where(possible, values, seen + extra),
        torch.where(possible, weights, _CONTRADICTED_WEIGHT * weights),
    )


def _quantile(values: Tensor, weights: Tensor, level: Tensor | float) -> Tensor:
    """The first of `values` (..., K) at which the weights reach `level` of their sum."""
    reached = weights.cumsum(-1)
    index = (reached < (level * reached[..., -1]).unsqueeze(-1)).sum(-1, keepdim=True)
    return values.gather(-1, index.clamp(max=values.shape[-1] - 1)).squeeze(-1)
