"""What is fitted by statistics before a planner learns from its costs."""

from copy import deepcopy
from typing import Any

import numpy as np
import torch

from evlayers.control.price_outlook import ECHOES, PriceFit, echoes
from evlayers.control.prospects import Foresight, log_likelihood
from evlayers.control.timeline import Timeline

# Strong decay: a site has a few thousand visits, and narrow forecasts leave drivers short.
_STEPS, _BATCH, _RATE, _DECAY = 200, 256, 0.01, 1.5
_PRICE_TIMES, _PRICE_BLOCKS, _PRICE_RIDGE = 30_000, 10, 30.0


def fit_foresight(
    timeline: Timeline, hidden: int, seed: int, device: torch.device, own: Any = None
) -> tuple[Foresight, Foresight]:
    """A foresight that keeps the analogues' own weights, and one fitted by likelihood.

    `own` is a network to take the place of the usual one.
    """
    cars = timeline.cars
    visits = np.flatnonzero(~timeline.booking)
    outcomes = np.column_stack([cars.go - cars.come, cars.need])
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        plain = Foresight(hidden).to(device)
    if own is not None:
        plain.network = own.to(device)
    fitted, random = deepcopy(plain), np.random.default_rng(seed)
    optimiser = torch.optim.AdamW(fitted.parameters(), _RATE, weight_decay=_DECAY)
    steps = min(_STEPS, len(visits) // 4)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.02, max(steps, 1))
    for rows in random.choice(visits, (steps, _BATCH)):
        analogues, seen = (
            torch.as_tensor(x[rows], device=device) for x in (timeline.analogues, outcomes)
        )
        optimiser.zero_grad()
        (-log_likelihood(fitted(analogues), seen).mean()).backward()
        optimiser.step()
        schedule.step()
    fitted.zero_grad()
    return plain, fitted


def fit_prices(timeline: Timeline) -> PriceFit:
    """The spreads, and by ridge regression how surprises carried on into the blocks ahead."""
    conditions, part, facility = timeline.conditions, timeline.steps, timeline.facility
    announced = facility.tariff is None and facility.published_at is not None
    strayed = (conditions.published.values - conditions.published.usual) * announced
    realised, guessed = (
        round(float(np.sqrt(np.mean(each[part] ** 2))), 12)
        for each in (conditions.surprise, strayed)
    )
    now = conditions.starts[part][:: max((part.stop - part.start) // _PRICE_TIMES, 1) | 1]
    edges = facility.horizon.edges(now)[:, : _PRICE_BLOCKS + 1]
    edges = edges[edges[:, -1] <= timeline.midnights[-1]]
    if not (realised and len(edges)):
        return PriceFit(realised, guessed)
    bounds = conditions.index(edges)
    came = np.diff(np.append(0, conditions.surprise.cumsum())[bounds]) / np.diff(bounds)
    seen, hours = (torch.as_tensor(x) for x in (conditions.recent(edges[:, 0]), np.diff(edges)))
    columns = echoes(seen, hours, realised).flatten(0, 1).numpy()
    ridge = _PRICE_RIDGE * realised**2 * np.eye(ECHOES)
    weights = np.linalg.solve(columns.T @ columns + ridge, columns.T @ came.ravel())
    return PriceFit(realised, guessed, tuple(weights.round(9).tolist()))
