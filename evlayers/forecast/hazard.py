"""When cars leave: departures for each hour that a car was there to leave in, by the local clock.

Every past visit counts here, whenever it began, where an analogue stands for one like arrival.
"""

import numpy as np

from evlayers.data.clock import is_weekend

FEATURES = 8
_WEEK, _AHEAD = 168, 96
# For each hour of the week: itself, and its hour of a workday or of a free day.
_OF_WEEK = np.arange(_WEEK)
_OF_DAY = _OF_WEEK % 24 + 24 * is_weekend(_OF_WEEK)
_USUAL_RATE, _RECENCY = 0.06, 0.97


def leaving_rates(local: float, site: np.ndarray, own: np.ndarray) -> np.ndarray:
    """(3, 96) departures an hour from `local` on: the site's, the driver's, and on that weekday.

    Each leans on the one before, as far as its own hours are few.

    Args:
        site, own: (n, 2) past visits' local arrival and stay in hours, latest first.
    """
    hours, age = (np.floor(local) + np.arange(-1, _AHEAD + 1)).astype(int), np.arange(len(own))
    rates = [np.full(_AHEAD, _USUAL_RATE)]
    for visits, weights, kinds, blur, leaning in (
        (site, np.ones(len(site)), _OF_DAY, 0.3, 2.0),
        (own, _RECENCY**age, _OF_DAY, 0.3, 3.0),
        (own, _RECENCY ** (0.3 * age), _OF_WEEK, 0.7, 4.0),
    ):
        left, there = (
            np.convolve(np.bincount(kinds, each)[kinds[hours % _WEEK]], [blur, 1, blur], "valid")
            for each in _counts(visits, weights)
        )
        rates.append((left + leaning * rates[-1]) / (there + leaning))
    return np.stack(rates[1:])


def describe(local: float, rates: np.ndarray, stays: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(M, FEATURES) how well `stays` (M,) in hours, which have `weights`, agree with `rates`."""
    start = local % 1
    hour = (start + stays).clip(max=_AHEAD - 1e-6)
    at = hour.astype(int)
    ending = np.log(rates[:, at])
    passed = rates.cumsum(1)[:, at] - (at + 1 - hour) * rates[:, at] - start * rates[:, :1]
    width = 0.3 + 0.05 * stays.clip(max=30)
    apart = (stays[:, None] - stays) / width[:, None]
    crowd = np.log(np.exp(-(apart**2) / 2) @ weights / (2.5 * width) + 1e-4)
    columns = [
        ending[0] + 2.5,
        *(ending[1:] - ending[:-1]),
        passed[0] - 1,
        *(passed[1:] - passed[:-1]),
        crowd / 2 + 1.5,
        (ending[-1] - passed[-1] - crowd) / 2,
    ]
    return np.array(columns).T


def _counts(visits: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(168,) departures, and hours plugged in, in each hour of the week."""
    come, stay = visits.T
    times = np.stack([come + np.minimum(stay, _AHEAD), come])
    whole = np.floor(times)
    weeks = whole.astype(int) // _WEEK
    hours, parts = whole.astype(int) - _WEEK * weeks, times - whole
    left = np.bincount(hours[0], weights * (stay < _AHEAD), _WEEK)
    # How much of each hour of its week had passed as they went, less that as they came.
    signed = np.concatenate([weights, -weights])
    passed, within = (np.bincount(hours.ravel(), signed * x, _WEEK) for x in (1, parts.ravel()))
    return left, weights @ (weeks[0] - weeks[1]) - passed.cumsum() + within
