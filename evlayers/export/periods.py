"""A limit for each step, as the few periods that a charger can store."""

import numpy as np

from evlayers.export.rounding import Floats


def merge_periods(limits: Floats, most: int) -> tuple[list[tuple[int, float]], Floats]:
    """Describe `limits` (T,) in at most `most` periods.

    Returns each period's first step and limit, and the (T,) limits that result. No limit rises,
    so the site limit still holds; among such periods, these give up the least.
    """
    starts = _changes(limits)
    if len(starts) > most:
        starts = starts[_best_cuts(limits[starts], starts, len(limits), most)]
        lengths = np.diff(starts, append=len(limits))
        limits = np.repeat(np.minimum.reduceat(limits, starts), lengths)
        starts = _changes(limits)
    return list(zip(starts.tolist(), limits[starts].tolist(), strict=True)), limits


def _changes(values: Floats) -> np.ndarray:
    return np.flatnonzero(np.diff(values, prepend=np.nan) != 0)


def _best_cuts(values: Floats, starts: np.ndarray, end: int, most: int) -> list[int]:
    """The periods that begin the best `most` groups, by dynamic programming."""
    count = len(values)
    ends = np.append(starts[1:], end)
    # kept[i, j] is the area under the lowest of periods i..j.
    upper = np.triu(np.ones((count, count), dtype=bool))
    lowest = np.minimum.accumulate(np.where(upper, values, values.max()), axis=1)
    kept = np.where(upper, lowest * (ends - starts[:, None]), -np.inf)

    best = np.append(0.0, np.full(count, -np.inf))  # by the number of periods covered
    choices = []
    for _ in range(most):
        totals = best[:-1, None] + kept
        choices.append(totals.argmax(0))
        best = np.append(-np.inf, totals.max(0))
    cuts = [count]
    for choice in reversed(choices):
        cuts.append(int(choice[cuts[-1] - 1]))
    return cuts[:0:-1]
