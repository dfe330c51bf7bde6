"""What is fitted by statistics before a planner learns from its costs."""

from copy import deepcopy

import numpy as np
import torch

from evlayers.control.prospects import Foresight, log_likelihood
from evlayers.control.timeline import Timeline

# Strong decay: a site has a few thousand visits, and narrow forecasts leave drivers short.
_STEPS, _BATCH, _RATE, _DECAY = 200, 256, 0.01, 1.5


def fit_foresight(
    timeline: Timeline, hidden: int, seed: int, device: torch.device
) -> tuple[Foresight, Foresight]:
    """A foresight that keeps the analogues' own weights, and one fitted by likelihood."""
    cars = timeline.cars
    visits = np.flatnonzero(~timeline.booking)
    outcomes = np.column_stack([cars.go - cars.come, cars.need])
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        plain = Foresight(hidden).to(device)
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


def price_spread(timeline: Timeline) -> list[float]:
    """Per kWh: of realised about published prices, and of those about what was usual before."""
    if timeline.facility.tariff is not None:
        return [0.0, 0.0]
    conditions = timeline.conditions
    steps = np.arange(timeline.steps.start, timeline.steps.stop)
    published = conditions.published.values[steps]
    guessed = conditions.published.expected(steps[:, None], steps[:, None])[:, 0]
    errors = conditions.price[steps] - published, published - guessed
    return [round(float(np.sqrt(np.mean(each**2))), 12) for each in errors]
