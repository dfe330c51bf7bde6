"""The interface between sets and backends.

A set turns days into a centre, some directions, and a region of weights on those directions.
Backends know regions and nothing of sets, so a new set over a known region runs on both.
"""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from evlayers.days import Days
from evlayers.sets.parameters import Parametrised
from evlayers.sets.regions import Region


@dataclass(frozen=True, eq=False)
class PriceErrors:
    """Price errors `Σ_k u_k·directions[k]` per kWh, for `u` in `region`.

    `directions` is (B or 1, K, T), or None for the identity.
    """

    directions: Tensor | None
    region: Region


@dataclass(frozen=True, eq=False)
class Stays:
    """Presence `centre + Σ_k u_k·directions[k]` of each vehicle, for `u` in `region`.

    Attributes:
        centre: (B, N, T), or None where the directions are whole scenarios.
        directions: (B, N, K, T), or None with `region` where presence is known.
        region: where the weights lie.
        bill: whose presence is billed: each vehicle's worst, the centre, or the worst weights
            common to the fleet.
        need_factors: (B, N, K) multiples of the need in each scenario of a `Mixture`.
    """

    centre: Tensor | None
    directions: Tensor | None = None
    region: Region | None = None
    bill: Literal["worst", "centre", "fleet"] = "worst"
    need_factors: Tensor | None = None

    def possible(self) -> Tensor:
        """(B, N, T) bool: some member of the set has the vehicle plugged in."""
        if self.directions is None:
            assert self.centre is not None
            return self.centre > 0
        if self.centre is None:
            return self.directions.detach().amax(-2) > 0
        return (self.centre > 0) | (self.directions != 0).any(-2)


class PriceSet(Parametrised):
    """A set of errors in the price forecast."""

    def forward(self, days: Days) -> PriceErrors:
        raise NotImplementedError


class PresenceSet(Parametrised):
    """A set of stays for each vehicle."""

    def forward(self, days: Days) -> Stays:
        raise NotImplementedError


class EnergySet(Parametrised):
    """A set of energy needs for each vehicle."""

    def forward(self, days: Days) -> Tensor:
        """(B, N) kWh to plan for; zero for padding."""
        raise NotImplementedError
