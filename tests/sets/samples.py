"""Small seeded days."""

import numpy as np
import torch

import evlayers as ev

STEPS = 6


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def window(start, end, steps):
    """The share of each step that lies between two times, which are counted in steps."""
    edges = np.arange(steps)
    return np.clip(
        np.minimum(edges + 1, end[..., None]) - np.maximum(edges, start[..., None]), 0, 1
    )


def sample(seed=0, days=2, vehicles=3, steps=STEPS, lowest_price=-0.05, whole_steps=False):
    """Days on which both limits bind now and then."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(0, 0.3 * steps, (days, vehicles))
    end = rng.uniform(0.7 * steps, steps, (days, vehicles))
    presence = window(*(np.round([start, end]) if whole_steps else (start, end)), steps)
    hours = 0.5
    return ev.Days(
        price=double(rng.uniform(lowest_price, 0.3, (days, steps))),
        presence=double(presence),
        energy=double(hours * presence.sum(-1) * rng.uniform(0.8, 2.2, (days, vehicles))),
        max_power=double(rng.uniform(3, 5, (days, vehicles))),
        site_limit=double(vehicles * rng.uniform(2.2, 3.2, (days, steps)) + 1),
        base_load=double(rng.uniform(0, 1, (days, steps))),
        step_hours=hours,
    )


def shifted(days, arrival, departure):
    """(B, N, K, T) stays without gaps, moved by these hours, one vehicle at a time."""
    presence = days.presence.detach().numpy()
    moves = np.array([(a, d) for a in arrival for d in departure]) / days.step_hours
    result = np.zeros((*presence.shape[:2], len(moves), days.steps))
    for place in np.ndindex(presence.shape[:2]):
        if (there := np.flatnonzero(presence[place])).size:
            start = there[0] + 1 - presence[place][there[0]]
            end = there[-1] + presence[place][there[-1]]
            result[place] = window(start + moves[:, 0], end + moves[:, 1], days.steps)
    return double(result)


def textbook(**changes):
    """Four steps and three vehicles, whose optima are known."""
    presence = [[0, 1, 1, 0], [0, 0, 1, 1], [1, 1, 0, 0]]
    days = ev.Days(double([[26, 25, 20, 29]]), double([presence]), double([[12, 17, 19]]))
    return days.replace(**changes)


def with_vehicles(days, order):
    """The vehicles in a new order, with padding wherever it says None."""
    index = [days.vehicles if vehicle is None else vehicle for vehicle in order]

    def arrange(tensor):
        return torch.cat([tensor, torch.zeros_like(tensor[:, :1])], 1)[:, index]

    names = "presence", "energy", "max_power"
    return days.replace(**{name: arrange(getattr(days, name)) for name in names})
