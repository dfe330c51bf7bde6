"""From the currents that a plan wants to pilots that the chargers and their network allow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from evlayers.export.rounding import Floats

_NOISE_AMPS = 1e-6


@dataclass(frozen=True, eq=False)
class Network:
    """`N` stations under `M` limits, each on the magnitude of a sum of current phasors.

    Attributes:
        phasors: (M, N) complex weights.
        limits: (M,) amps.
        kilowatts_per_amp: (N,).
        allowed: for each station its pilots in amps, or the two ends of their range.
        continuous: (N,) bool; `allowed` is a range.
    """

    phasors: np.ndarray
    limits: Floats
    kilowatts_per_amp: Floats
    allowed: list[Floats]
    continuous: np.ndarray

    @classmethod
    def of(cls, infrastructure: Any) -> "Network":
        """From ACN-Sim's `InfrastructureInfo`."""
        weights = np.asarray(infrastructure.constraint_matrix, dtype=float)  # may hold objects
        return cls(
            weights * np.exp(1j * np.deg2rad(infrastructure.phases)),
            np.asarray(infrastructure.constraint_limits, dtype=float),
            np.asarray(infrastructure.voltages) / 1000,
            [np.asarray(pilots, dtype=float) for pilots in infrastructure.allowable_pilots],
            infrastructure.is_continuous,
        )

    def pilots(self, wanted: Floats, order: np.ndarray, ceiling: float) -> Floats:
        """(N,) amps: for each station in `order`, the most that is allowed up to `wanted` (N,).

        Every limit holds after each station's turn, and the total stays within `ceiling` kW.
        """
        pilots = np.zeros(len(wanted))
        flows = np.zeros(len(self.limits), dtype=complex)
        for station in order:
            spare = (ceiling - pilots @ self.kilowatts_per_amp) / self.kilowatts_per_amp[station]
            most = min(float(wanted[station]), float(spare), self._headroom(flows, station))
            pilots[station] = self._at_most(most, station)
            flows += pilots[station] * self.phasors[:, station]
        return pilots

    def _headroom(self, flows: np.ndarray, station: int) -> float:
        """The largest x with |flow + x·weight| ≤ limit in every row: a quadratic's upper root."""
        weights = self.phasors[:, station]
        rows = weights != 0
        shifted, radius = flows[rows] / weights[rows], self.limits[rows] / abs(weights[rows])
        roots = np.sqrt((radius**2 - shifted.imag**2).clip(min=0)) - shifted.real
        return float(roots.min(initial=np.inf))

    def _at_most(self, amps: float, station: int) -> float:
        allowed = self.allowed[station]
        if self.continuous[station]:
            return min(amps, allowed[-1]) if amps >= max(allowed[0], _NOISE_AMPS) else 0.0
        return float(allowed[allowed <= amps + _NOISE_AMPS].max(initial=0.0))


def share(offered: Floats, room: Floats, planned: float) -> Floats:
    """Each vehicle takes its offer, and what is left of `planned` goes out in proportion to room.

    This is one step of `replay`, in kW.
    """
    taken = np.minimum(offered, room)
    left = room - taken
    if left.sum() <= 0:
        return taken
    return taken + left * np.clip((planned - taken.sum()) / left.sum(), 0, 1)
