"""What to expect of each vehicle, given what has been seen of the day so far.

Times are hours from the start of the day.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from evlayers.days import Days
from evlayers.devices import require_all
from evlayers.errors import InputError

# A visit that the day has contradicted is pushed ahead by these amounts, and keeps a little weight
# so that something is still expected once all of a vehicle's visits are contradicted.
_LATE_HOURS = 0.5
_OUTSTAY_HOURS = 1.0
_EXTRA_ENERGY_SHARE = 0.5
_CONTRADICTED_WEIGHT = 0.02
_SLACK = 1e-6  # hours or kWh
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

    def of(self, places: Tensor) -> "Progress":
        """The vehicles at `places` among the `B·N`, in that shape. The peak stays as it is."""
        tensors = {name: x for name, x in vars(self).items() if getattr(x, "ndim", 0) == 2}
        return replace(self, **{name: x.take(places) for name, x in tensors.items()})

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
        return Beliefs(self).expect(progress, step_hours)


class Beliefs:
    """An outlook whose visits are sorted once, so that it can be asked again and again."""

    def __init__(self, outlook: Outlook) -> None:
        # A later arrival moves all departures alike, so their order never changes.
        leaving = outlook.departure - _DEPARTURE_PER_ARRIVAL * outlook.arrival
        leaving, order = leaving.sort(stable=True)
        rest = (x.gather(-1, order) for x in (outlook.arrival, outlook.energy, outlook.weights))
        self._visits = torch.stack([outlook.arrival, outlook.weights.cumsum(-1), leaving, *rest])
        self._level = outlook.level
        self._departure_levels = leaving.new_tensor([0.1, 0.5])

    def expect(
        self, progress: Progress | None = None, step_hours: float = 1.0, among: Tensor | None = None
    ) -> Expectation:
        """As `Outlook.expect`. With `among`, `progress` is of those places among the `B·N`."""
        visits, level = self._visits, self._level
        if among is not None:
            visits = visits.flatten(1, -2).index_select(1, among.flatten())
            visits, level = visits.unflatten(1, among.shape), level.take(among)
        arrivals, reached, leaving, came, needs, weights = visits
        level = level.unsqueeze(-1)

        now = torch.full_like(level, 0.0 if progress is None else progress.step * step_hours)
        arrival = _quantile_beyond(arrivals, reached, now, now + _LATE_HOURS, level)
        if progress is not None:
            if progress.arrival is None:
                seen = arrivals.gather(-1, torch.searchsorted(reached, level * reached[..., -1:]))
            else:
                seen = progress.arrival.unsqueeze(-1)
            arrival = torch.where(progress.arrived.unsqueeze(-1), seen.minimum(now), arrival)
        unlike = (arrival - came).div_(_ARRIVAL_BANDWIDTH_HOURS).square_().add_(1).square_()
        weights = weights / unlike
        reached = weights.cumsum(-1)

        since = arrival.maximum(now)
        leaving = leaving + _DEPARTURE_PER_ARRIVAL * arrival
        departures = _quantile_beyond(
            leaving, reached, since + _SLACK, since + _OUTSTAY_HOURS, self._departure_levels
        )

        whole = reached[..., -1]
        taken = torch.zeros_like(whole) if progress is None else progress.delivered
        wanting = weights.where(needs > (taken + _SLACK).unsqueeze(-1), 0.0)
        possible = wanting.sum(-1)
        doubted = _CONTRADICTED_WEIGHT * (whole - possible).clamp(min=0)
        energy = (wanting * needs).sum(-1) - taken * (possible - _EXTRA_ENERGY_SHARE * doubted)

        gone = whole == 0 if progress is None else (whole == 0) | progress.finished
        energy = energy.masked_fill(gone, 0) / (possible + doubted).masked_fill(gone, 1)
        early, departure = torch.where(gone.unsqueeze(-1), arrival, departures).unbind(-1)
        return Expectation(arrival.squeeze(-1), departure, energy, early)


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
    come = ((arrival / step_hours).unsqueeze(-1) - edges).clamp_(0, 1)
    gone = ((departure / step_hours).unsqueeze(-1) - edges).clamp_(0, 1)
    return (gone - come).clamp_(min=0)


def arrival_hours(presence: Tensor, step_hours: float) -> Tensor:
    """(...) hours at which the stays `presence` (..., T) begin, read from their first step only."""
    first = (presence > 0).to(torch.uint8).argmax(-1, keepdim=True)
    return step_hours * (first + 1 - presence.gather(-1, first)).squeeze(-1)


def _quantile_beyond(
    values: Tensor, reached: Tensor, seen: Tensor, instead: Tensor, levels: Tensor
) -> Tensor:
    """(..., L) quantiles of ascending `values` (..., K), whose weights add up to `reached`.

    Values below `seen` (..., 1) are contradicted: they count as `instead`, and for little.
    """
    values, reached = pad(values, (0, 1), value=math.inf), reached.contiguous()
    contradicted = torch.searchsorted(values, seen)
    lost = reached.gather(-1, (contradicted - 1).clamp(min=0)) * (contradicted > 0)
    kept = _CONTRADICTED_WEIGHT * lost
    target = lost + levels * (reached[..., -1:] - lost + kept)
    # The kept weight lies before the quantile, after it, or on it.
    soon, late = (
        values.gather(-1, torch.searchsorted(reached, x)) for x in (target - kept, target)
    )
    return instead.clamp(soon, late)
