"""What the sets' `fit` methods read from expected days and the days that happened."""

import math

from torch import Tensor

from evlayers.days import Days
from evlayers.errors import InputError
from evlayers.sets.checks import require_level


def require_paired(expected: Days, actual: Days, field: str) -> None:
    shapes = [tuple(getattr(days, field).shape) for days in (expected, actual)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"{field} has shape {shapes[0]} in expected but {shapes[1]} in actual; "
            "give the same days and vehicles, in the same order"
        )
    if len(expected) == 0:
        raise InputError("there are no days to fit to; give at least one")


def price_errors(expected: Days, actual: Days) -> Tensor:
    """(B, T) realised less forecast prices."""
    require_paired(expected, actual, "price")
    return (actual.price.double() - expected.price.double()).detach()


def needs(expected: Days, actual: Days) -> tuple[Tensor, Tensor]:
    """(M,) expected and true kWh of the vehicles that were expected to need something."""
    require_paired(expected, actual, "energy")
    counted = expected.energy > 0
    if not counted.any():
        raise InputError("no vehicle in expected has a need, so there is nothing to fit to")
    return expected.energy[counted].detach().double(), actual.energy[counted].detach().double()


def covering(sizes: Tensor, level: float) -> Tensor:
    """The least of `sizes` (M,) that a share `level` of them do not exceed."""
    require_level(level)
    return sizes.sort().values[math.ceil(level * len(sizes) - 1e-9) - 1]


def chi_squared(level: float, freedom: int) -> float:
    """The `level` quantile of the χ² law."""
    require_level(level)
    from scipy.special import chdtri

    return float(chdtri(freedom, 1 - level)) if freedom else 0.0


def wasserstein_radius(level: float, counts: Tensor, distances: Tensor) -> float:
    """A radius whose ball around frequencies `counts` (K,) holds the true ones with chance `level`.

    To first order a frequency's error is Gaussian, and all errors together lie in the χ² ellipsoid.
    No transport costs more than going through one hub; this is the most that that can cost there.
    """
    shares, samples = counts / counts.sum(), float(counts.sum())
    spread = (distances.square() @ shares).amin().sqrt()
    return float(spread) * math.sqrt(chi_squared(level, len(counts) - 1) / samples)


def kl_radius(level: float, scenarios: int, samples: int) -> float:
    """The `γ` whose ball around observed frequencies holds the true ones with chance `level`.

    Twice the number of samples times the divergence tends to a χ² law.
    """
    return chi_squared(level, scenarios - 1) / (2 * samples)
