"""A site's stations and circuits, as arrays."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

UNLISTED = -1
_NOISE_KW = 1e-6


class Station(NamedTuple):
    """A charger.

    Attributes:
        kw: the most that it passes.
        volts: across one phase; None if it is not known.
        min_amps: it signals 0 or at least this.
        step_amps: and only multiples of this; 0 for any current.
        only_amps: or only these, in rising order, if there are any.
    """

    kw: float
    direct: bool = False
    phases: int = 1
    volts: float | None = None
    min_amps: float = 0.0
    step_amps: float = 0.0
    only_amps: tuple[float, ...] = ()

    @property
    def kw_per_amp(self) -> float:
        """0 if the voltage is not known."""
        return (self.volts or 0.0) * self.phases / 1000

    def at_most(self, kw: float) -> float:
        """The largest kW that it can signal, up to `kw`."""
        kw, unit = min(kw, self.kw), self.kw_per_amp
        if self.only_amps:
            return max((unit * x for x in self.only_amps if unit * x <= kw + _NOISE_KW), default=0)
        if step := self.step_amps * unit:
            kw = step * math.floor((kw + _NOISE_KW) / step)
        return max(kw, self.min_amps * unit) if kw >= self.min_amps * unit - _NOISE_KW else 0.0

    def at_least(self, kw: float) -> float:
        """The smallest kW that it can signal, from `kw` on; or else its largest."""
        if not (self.min_amps or self.step_amps or self.only_amps):
            return self.kw if kw >= self.kw else kw if kw > 0 else 0.0
        kw, unit = max(kw, self.min_amps * self.kw_per_amp), self.kw_per_amp
        if self.only_amps:
            kw = min((unit * x for x in self.only_amps if unit * x >= kw - _NOISE_KW), default=kw)
        elif step := self.step_amps * unit:
            kw = step * math.ceil((kw - _NOISE_KW) / step)
        return self.at_most(kw)


@dataclass(frozen=True, eq=False)
class Wiring:
    """`K` stations under `M` limits, each `|Σ_k phasors[m, k]·kW[k]| ≤ limits[m]`.

    What is indexed by station has one more entry, `UNLISTED`, for a car whose station is not known.
    That car counts against every limit, by at least as much as it could at any station.

    Attributes:
        ids: of the `K` stations.
        stations: `K + 1`.
        names: of the limits.
        phasors: (M, K) complex: 1 on a feeder in kW, and amps a kW on a line.
        limits: (M,).
    """

    ids: tuple[str, ...]
    stations: tuple[Station, ...]
    names: tuple[str, ...]
    phasors: np.ndarray
    limits: np.ndarray

    @classmethod
    def alike(cls, station: Station) -> "Wiring":
        """Any number of one kind of station, on no circuit."""
        return cls((), (station,), (), np.zeros((0, 0), complex), np.zeros(0))

    def places(self, stations: Iterable[object]) -> np.ndarray:
        """(n,) the index of each station, by its id."""
        return np.array([self._places.get(name, UNLISTED) for name in stations], dtype=int)

    def station(self, name: object) -> Station:
        return self.stations[self._places.get(name, UNLISTED)]

    @cached_property
    def power(self) -> np.ndarray:
        """(K + 1,) kW."""
        return np.array([station.kw for station in self.stations], dtype=float)

    @cached_property
    def minimum(self) -> np.ndarray:
        """(K + 1,) kW of the smallest current."""
        return np.array([each.at_least(each.step_amps * each.kw_per_amp) for each in self.stations])

    @cached_property
    def columns(self) -> np.ndarray:
        """(M, K + 1) the phasors, each limit's turned so that they lie evenly about angle 0."""
        turned = np.zeros((len(self.limits), len(self.stations)), complex)
        for row, phasors in zip(turned, self.phasors, strict=True):
            if phasors.any():
                angles = np.sort(np.angle(phasors[phasors != 0]))
                gaps = np.diff(angles, prepend=angles[-1] - 2 * np.pi)
                half = np.pi - gaps.max() / 2
                row[:-1] = phasors * np.exp(-1j * (angles[gaps.argmax()] + half))
                # Its projection on any sum of the others is as long as the longest of them.
                row[-1] = np.abs(phasors).max() / max(np.cos(half), 0.1)
        return turned.real + 1j * turned.imag * (np.abs(turned.imag) > 1e-9 * np.abs(turned))

    @cached_property
    def weights(self) -> np.ndarray:
        """(M, K + 1), as in `Circuits`."""
        return np.abs(self.columns)

    @cached_property
    def angles(self) -> np.ndarray | None:
        """(M, K + 1) degrees, as in `Circuits`; None if each limit's currents are in phase."""
        angles = np.angle(self.columns, deg=True).round(9) * (self.weights > 0)
        return angles if angles.any() else None

    @cached_property
    def _places(self) -> dict[object, int]:
        return {name: place for place, name in enumerate(self.ids)}
