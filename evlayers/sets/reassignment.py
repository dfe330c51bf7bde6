"""Tells of an optimiser that was made before a parameter was replaced, and so cannot train it."""

import warnings
from functools import cache
from typing import Any

from torch import nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

# From each replaced tensor that something still holds, to its name and those that replaced it.
_replaced = WeakIdKeyDictionary()


def note_unseen(label: str, old: set[nn.Parameter], new: set[nn.Parameter]) -> None:
    """Warn at the next step of an optimiser that has one of `old` and not all of `new`."""
    if old and new:
        _watch_optimisers()
        _replaced.update(dict.fromkeys(old, (label, {id(tensor) for tensor in new})))


@cache
def _watch_optimisers() -> None:
    register_optimizer_step_pre_hook(_check)


def _check(optimiser: Optimizer, *_: Any) -> None:
    if not _replaced:
        return
    held = [tensor for group in optimiser.param_groups for tensor in group["params"]]
    stale = [_replaced.pop(tensor) for tensor in held if tensor in _replaced]
    for label in {label for label, new in stale if not new <= set(map(id, held))}:
        warnings.warn(
            f"{label} was given another shape, tensor or network after this optimiser was made, "
            "so it no longer learns; make the optimiser again",
            stacklevel=3,
        )
