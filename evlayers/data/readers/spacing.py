"""How long each value holds, where a file gives only one time for it."""

import numpy as np
import pandas as pd

from evlayers.data.readers.stamps import HOUR, MINUTE, NO_SPAN, Spans, Times


def lengths(instants: Times, forwards: bool, step: np.timedelta64 | None) -> Spans | None:
    """The span from each time to the next one, or back to the last; None if nothing shows it.

    No value is stretched over a gap that has room for another step.

    Args:
        step: the longest that a value holds, if the user gave it.
    """
    known = ~np.isnat(instants)
    times, place = np.unique(instants[known], return_inverse=True)
    result = np.full(len(instants), NO_SPAN)
    if not known.any():
        return result
    direction = 1 if forwards else -1
    gaps = np.diff(times)[::direction]
    if step is not None:
        spans = np.append(np.minimum(step, gaps), step)
    elif len(gaps) and gaps.min() <= HOUR:
        steps = _usual_steps(gaps)
        # The outermost value holds up to where the others' steps would have a time.
        phases = abs(times - times[::direction][-1])[::direction][-25:] % steps[-1]
        usual, count = np.unique(phases, return_counts=True)
        outermost = steps[-1] - (usual[count.argmax()] if count.max() > len(phases) / 2 else 0)
        spans = np.append(np.where(gaps < 1.9 * steps[:-1], gaps, steps[:-1]), outermost)
    else:
        return None
    result[known] = spans[::direction][place]
    return result


def _usual_steps(gaps: Spans) -> Spans:
    """The step in force at each of n + 1 times, given the n gaps between them.

    A spacing is a step if it recurs and is at most an hour.
    """
    first = np.flatnonzero(np.append(True, gaps[1:] != gaps[:-1]))
    size, count = gaps[first], np.diff(np.append(first, len(gaps)))
    even = (size % (5 * MINUTE) == 0 * MINUTE) & (size <= HOUR)
    # Two wide gaps amid finer steps are two missing rows, not a change of step.
    amid_finer = np.zeros(len(size), dtype=bool)
    amid_finer[1:-1] = (np.maximum(size[:-2], size[2:]) < size[1:-1]) & even[:-2] & even[2:]
    # A market may cut one step into short pieces, which can be equal by chance.
    lasting = even | (size * count >= 15 * MINUTE)
    is_step = (size <= HOUR) & (count >= 2 + amid_finer) & lasting
    if not is_step.any():
        middle = np.sort(gaps[gaps <= HOUR])[((gaps <= HOUR).sum() - 1) // 2]
        is_step = size == (size[even].min() if (even & (size <= 4 * middle)).any() else middle)
    steps = pd.Series(np.where(is_step, size, NO_SPAN)).ffill().bfill().to_numpy()
    return np.append(np.repeat(steps, count), steps[-1])


def misfits(times: Times) -> int:
    """How many rows a reading leaves without a time of their own."""
    return len(times) - len(np.unique(times[~np.isnat(times)]))


def holes(times: Times, step: np.timedelta64) -> int:
    return int((np.diff(np.unique(times[~np.isnat(times)])) > step).sum())
