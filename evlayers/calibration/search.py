"""Coordinate search over a few settings, each on a grid of values."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

Settings = dict[str, float]
Grids = Mapping[str, Sequence[float]]


def coordinate_search(
    loss: Callable[[Settings], float],
    start: Settings,
    grids: Grids,
    *,
    rounds: int | None = None,
    least_gain: float = 0.0,
    least_amount: float = 0.0,
    exhaustive: Collection[str] = (),
) -> Settings:
    """Move each setting in turn along its grid, forwards first, while the loss falls.

    Args:
        rounds: over all settings; by default until none moves.
        least_gain: the share of the loss that a move must save, and least_amount: the amount.
        exhaustive: settings with several local minima, whose whole grid is tried.
    """
    losses: dict[tuple[float, ...], float] = {}

    def of(settings: Settings) -> float:
        key = tuple(settings.values())
        if key not in losses:
            losses[key] = loss(settings)
        return losses[key]

    best = dict(start)
    for _ in itertools.count() if rounds is None else range(rounds):
        first = best
        for name, grid in grids.items():
            before, here = best, int(np.abs(np.array(grid) - best[name]).argmin())
            for values in (grid[here + 1 :], grid[:here][::-1]):
                for value in values:
                    least = max(least_gain * abs(of(best)), least_amount)
                    if of(best | {name: value}) < of(best) - least:
                        best = best | {name: value}
                    elif name not in exhaustive:
                        break
                if best is not before and name not in exhaustive:
                    break
        if best is first:
            break
    return best
