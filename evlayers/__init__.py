"""Differentiable robust optimisation layers for electric-vehicle charging."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from evlayers import losses
    from evlayers.days import Days
    from evlayers.errors import InputError, SolveError
    from evlayers.layer import ChargingLayer
    from evlayers.outcome import Outcome, replay
    from evlayers.plan import Costs, Plan, Status
    from evlayers.sets import energy, presence, price
    from evlayers.sets.parameters import Context

__version__ = "0.1.0"

__all__ = [
    "ChargingLayer",
    "Context",
    "Costs",
    "Days",
    "InputError",
    "Outcome",
    "Plan",
    "SolveError",
    "Status",
    "energy",
    "losses",
    "presence",
    "price",
    "replay",
]

# Names load on first use, so that `evlayers --help` does not wait for torch.
_MODULES = {
    "energy": "sets.energy",
    "losses": "losses",
    "presence": "sets.presence",
    "price": "sets.price",
}
_HOMES = {
    "ChargingLayer": "layer",
    "Context": "sets.parameters",
    "Costs": "plan",
    "Days": "days",
    "InputError": "errors",
    "Outcome": "outcome",
    "Plan": "plan",
    "SolveError": "errors",
    "Status": "plan",
    "replay": "outcome",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"evlayers.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"evlayers.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'evlayers' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
