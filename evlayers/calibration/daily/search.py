"""Tuning the baselines: a cap for each rule, and the radii of the classical sets."""

from collections.abc import Callable, Mapping
from functools import cache, partial

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from evlayers.calibration.criterion import Criterion
from evlayers.calibration.daily.fitting import Starts
from evlayers.calibration.daily.planner import Planner
from evlayers.calibration.daily.policies import Tally, Trial, operate, tally_plans
from evlayers.calibration.daily.sizing import sized
from evlayers.config.file import Config
from evlayers.data.sitedays import Batch
from evlayers.plan import Costs

# Multiples of the fitted radii. None is zero, since a radius of zero could not be learned.
_FACTORS = {
    "price": (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0),
    "gamma": (0.1, 1.0, 10.0, 100.0),
    "shifts": (0.25, 0.5, 1.0, 1.5),
    "energy": (0.01, 0.125, 0.25, 0.5, 1.0, 1.5),
}
# Needs are searched first, as they move the cost most.
_ORDER = ("energy", "price", "shifts", "gamma")
_CAP_PRECISION = 0.01


def tune_cap(name: str, days: Trial, costs: Costs, criterion: Criterion, top: float) -> float:
    """The kW, up to `top`, under which a rule has the least loss on these days."""

    def loss(cap: float) -> float:
        found = days.tally(lambda batch: Tally.of(operate(name, batch, costs, cap)))
        return float(criterion.score(found))

    options = {"xatol": _CAP_PRECISION * top}
    best = minimize_scalar(loss, bounds=(0, top), method="bounded", options=options)
    return float(best.x) if best.fun < loss(top) else top


def search_radii(
    config: Config,
    starts: Starts,
    training: Batch,
    validation: Trial,
    report: Callable[[int, int], None],
) -> dict[str, float]:
    """Factors on the fitted radii, of least loss on the validation days.

    From the classical fit, each factor in turn walks along its grid for as long as the loss falls,
    until none can move. `report` is told the plans tried, and an estimate of their final number.
    """
    criterion = Criterion(config.training, config.costs.shortfall_price)
    coverage, device = config.model.coverage, training.expected.device
    names = [name for name in _ORDER if _applies(name, coverage, starts)]

    estimate = sum(len(_FACTORS[name]) for name in names)

    def factors(places: tuple[int, ...]) -> dict[str, float]:
        return {name: _FACTORS[name][place] for name, place in zip(names, places, strict=True)}

    @cache
    def loss(places: tuple[int, ...]) -> float:
        planner = scaled_planner(config, starts, factors(places)).to(device)
        planner.layer.tolerance = config.training.tolerance
        done = loss.cache_info().currsize
        report(done, max(estimate, done + 1))
        with torch.no_grad(), sized(planner, coverage, training):
            run = partial(tally_plans, planner, config.replan_steps, config.site.sharing)
            found = validation.tally(run)
        return float(criterion.score(found))

    best, before = tuple(_FACTORS[name].index(1.0) for name in names), None
    while best != before:
        before = best
        for axis, name in enumerate(names):
            for step in (-1, 1):
                while 0 <= best[axis] + step < len(_FACTORS[name]):
                    moved = (*best[:axis], best[axis] + step, *best[axis + 1 :])
                    if not loss(moved) < loss(best):
                        break
                    best = moved
    report(estimate or 1, estimate or 1)
    return factors(best)


def scaled_planner(
    config: Config, starts: Starts, factors: Mapping[str, float], *, learning: bool = False
) -> Planner:
    """The planner whose radii are `factors` times those in `starts`."""
    scaled = {
        kind: {name: _scaled(kind, name, value, factors) for name, value in values.items()}
        for kind, values in starts.items()
    }
    planner = Planner(config, scaled, learning=learning)
    if planner.layer.price is not None:
        planner.layer.price.rescale(factors.get("price", 1.0))
    return planner


def _applies(name: str, coverage: float | None, starts: Starts) -> bool:
    if name == "price":
        return "price" in starts and coverage is None
    if name == "gamma":
        return any("gamma" in values for values in starts.values())
    return ("presence" if name == "shifts" else name) in starts


def _scaled(kind: str, name: str, value: Tensor, factors: Mapping[str, float]) -> Tensor:
    if name == "gamma":
        return value * factors.get("gamma", 1.0)
    if name in ("arrival", "departure"):
        return value * factors.get("shifts", 1.0)
    if kind != "energy" or name == "risk":
        return value
    factor = factors.get("energy", 1.0)
    # Bounds are multiples of the forecast, so they close in on 1.
    return value * factor if name == "sd" else value**factor
