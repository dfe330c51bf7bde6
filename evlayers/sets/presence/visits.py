"""Sets over whole visits, each a stay with a need and a shortfall of its own."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from evlayers._utils.devices import has_values
from evlayers.days import Days
from evlayers.errors import InputError
from evlayers.sets import estimates, kl
from evlayers.sets.base import Stays
from evlayers.sets.distributions import declare_weights, weights_on
from evlayers.sets.domains import Positive
from evlayers.sets.parameters import Value
from evlayers.sets.presence.refunds import refunded
from evlayers.sets.presence.scenarios import OverScenarios, Source, frequencies
from evlayers.sets.presence.shifts import Shifts, stay_errors
from evlayers.sets.regions import KLBall, Mixture, Region, WassersteinBall

_TINY = 1e-12


class Expected(OverScenarios):
    """The mean bill and the mean shortfall, with a shortfall for each scenario.

    A surplus in one scenario makes up for no lack in another, and one empty scenario does not
    make the plan give up on a vehicle.

    Args:
        scenarios: `Shifts`, or a tensor (N, K, T) or (B, N, K, T). By default the days' own,
            whose weights and needs are then multiplied by those given here.
        weights: (K,) probabilities, equal by default.
        need_factors: (K,) multiples of the need in each scenario; None for the same need in all.
    """

    def __init__(
        self,
        scenarios: Source = None,
        weights: Value | None = None,
        need_factors: Value | None = None,
    ) -> None:
        super().__init__(scenarios)
        declare_weights(self, weights, self.scenarios.count())
        if need_factors is not None:
            self.declare("need_factors", need_factors, Positive(), rank=1)

    @classmethod
    def fit(
        cls,
        expected: Days,
        actual: Days,
        *,
        shifts: Shifts | None = None,
        need_factors: bool = True,
    ) -> Self:
        """How often each shift was the nearest, and true over expected need when it was."""
        shifts = shifts or Shifts.fit(expected, actual)
        errors, came = stay_errors(expected, actual)
        shares = shifts.nearest(errors)
        factors = None
        if need_factors:
            # Like the frequencies, the ratios start from one imagined vehicle that was as expected.
            prior = estimates.needs(expected, actual)[0].mean()
            true, planned = (d.energy[came].detach().double() @ shares for d in (actual, expected))
            factors = (true + prior) / (planned + prior)
        return cls(shifts, frequencies(shares), factors).to(expected.device)

    def forward(self, days: Days) -> Stays:
        scenarios = self.scenarios(days)
        count = scenarios.shape[-2]
        factors = None
        if "need_factors" in self.quantities:
            factors = self.value("need_factors", days, (count,)).expand(scenarios.shape[:-1])
        if self.forecast and days.scenario_energy is not None:
            forecast = days.scenario_energy / days.energy.clamp(min=_TINY)[..., None]
            factors = forecast if factors is None else factors * forecast
        weights = weights_on(self, days, count, self._prior(days))
        return Stays(None, scenarios, Mixture(weights), need_factors=factors)


class Visits(Expected):
    """`Expected` over whole visits, each a stay with its need, that bills no more than the need.

    A full vehicle takes nothing more. What a visit is offered beyond its need is taken off its bill
    at the lowest price of its stay: exact at a flat price, and otherwise the closest convex bound
    of that form from above.

    With `gamma` or `radius` it is distributionally robust: each vehicle costs the worst mean of its
    visits' losses, each the bill plus the price of what is lacking.

    Args:
        gamma: of the ball `KL(p‖weights) ≤ gamma` (Hu and Hong, 2013).
        radius: in hours, of a Wasserstein ball (Mohajerin Esfahani and Kuhn, 2018), which can reach
            a visit of weight zero. Two visits lie apart by the hours in which their stays differ,
            plus the difference of their needs in hours of charging.
    """

    def __init__(
        self,
        scenarios: Source = None,
        weights: Value | None = None,
        need_factors: Value | None = None,
        gamma: Value | None = None,
        *,
        radius: Value | None = None,
    ) -> None:
        super().__init__(scenarios, weights, need_factors)
        if gamma is not None and radius is not None:
            raise InputError("gamma and radius are the sizes of two kinds of ball; give one")
        for name, size in (("gamma", gamma), ("radius", radius)):
            if size is not None:
                self.declare(name, size, Positive(), rank=0)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("gamma", "radius") and name not in self.quantities:
            raise InputError(f"this Visits was made without {name}; make Visits(..., {name}=...)")
        super().__setattr__(name, value)

    @classmethod
    def fit(
        cls,
        expected: Days,
        actual: Days,
        *,
        shifts: Shifts | None = None,
        need_factors: bool = True,
    ) -> Self:
        """As `Expected.fit`, with each shift twice: for its smaller needs and its larger ones."""
        shifts = shifts or Shifts.fit(expected, actual)
        if not need_factors:
            return super().fit(expected, actual, shifts=shifts, need_factors=False)
        errors, came = stay_errors(expected, actual)
        true, planned = (days.energy[came].detach().double() for days in (actual, expected))
        order = (true / planned).nan_to_num(1.0).argsort()
        shares = shifts.nearest(errors)[order]
        lower = (shares.sum(0) / 2 - (shares.cumsum(0) - shares)).clamp(min=0).minimum(shares)
        halves = torch.stack([lower, shares - lower], -1).flatten(1)
        prior = estimates.needs(expected, actual)[0].mean()
        factors = (true[order] @ halves + prior) / (planned[order] @ halves + prior)
        twice = Shifts(shifts.arrival.detach(), shifts.departure.detach().repeat_interleave(2))
        return cls(twice, frequencies(halves), factors).to(expected.device)

    def forward(self, days: Days) -> Stays:
        stays = refunded(super().forward(days), days.price)
        return replace(stays, ambiguity=self._ball(days, stays))

    def _ball(self, days: Days, stays: Stays) -> Region | None:
        name = next((name for name in ("gamma", "radius") if name in self.quantities), None)
        if name is None:
            return None
        size = self.value(name, days)
        # The plain mean is several times as fast to solve. At zero, γ has no gradient.
        if has_values(size) and not size.any() and (name == "gamma" or not size.requires_grad):
            return None
        assert isinstance(stays.region, Mixture)
        if name == "gamma":
            return KLBall(stays.region.weights, size)
        return WassersteinBall(stays.region.weights, _distances(days, stays), size)


class Tilted(Visits):
    """`Visits` at the weights within `gamma` that are worst for each visit's need over its stay.

    Those do not answer to the plan, so this is no worst case. It is as fast as the plain mean.
    """

    def __init__(self, gamma: Value) -> None:
        super().__init__(gamma=gamma)

    @classmethod
    def fit(cls, *_: Any, **__: Any) -> Self:
        raise InputError("Tilted takes its scenarios from the controller; use Visits.fit")

    def forward(self, days: Days) -> Stays:
        if days.scenario_features is None:
            raise InputError("Tilted needs the scenario_features that the controller gives")
        stays = refunded(Expected.forward(self, days), days.price)
        assert isinstance(stays.region, Mixture)
        hardness, gamma = days.scenario_features[..., 0].detach(), self.value("gamma", days)
        weights = kl.tilted(stays.region.weights, hardness, gamma[..., None])
        return replace(stays, region=Mixture(weights))


def _distances(days: Days, stays: Stays) -> Tensor:
    """(B, N, K, K) hours. Without a charger's limit, a vehicle charges over its longest stay."""
    assert stays.directions is not None
    paths = stays.directions * days.hours()[:, None, None]
    if stays.need_factors is not None:
        limit, longest = days.charger_limits(), paths.detach().sum(-1).amax(-1)
        hours = (days.energy / limit.clamp(min=_TINY)).where(limit.isfinite(), longest)
        paths = torch.cat([paths, (stays.need_factors * hours[..., None])[..., None]], -1)
    return torch.cdist(paths, paths, p=1)
