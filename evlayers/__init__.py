"""Differentiable robust optimisation layers for electric-vehicle charging."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from evlayers import losses, operators
    from evlayers.calibration import conformal
    from evlayers.calibration.config import load_config
    from evlayers.calibration.evaluation import evaluate
    from evlayers.calibration.run import Run
    from evlayers.calibration.scheduling import schedule
    from evlayers.calibration.storage import load_run, save_run
    from evlayers.calibration.training import train
    from evlayers.calibration.walk_forward import walk_forward
    from evlayers.data.build import build_days
    from evlayers.data.features import Scaling
    from evlayers.data.generator import generate
    from evlayers.data.readers import read_prices, read_sessions
    from evlayers.data.site import Site
    from evlayers.days import Days
    from evlayers.errors import InputError, SolveError
    from evlayers.headroom import top_up
    from evlayers.layer import ChargingLayer
    from evlayers.outcome import Outcome, replay
    from evlayers.outlook import Progress
    from evlayers.plan import Costs, Plan, Status
    from evlayers.rolling import replan, roll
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
    "Progress",
    "Run",
    "Scaling",
    "Site",
    "SolveError",
    "Status",
    "build_days",
    "conformal",
    "energy",
    "evaluate",
    "generate",
    "load_config",
    "load_run",
    "losses",
    "operators",
    "presence",
    "price",
    "read_prices",
    "read_sessions",
    "replan",
    "replay",
    "roll",
    "save_run",
    "schedule",
    "top_up",
    "train",
    "walk_forward",
]

# Names load on first use, so that `evlayers --help` does not wait for torch.
_MODULES = {
    "conformal": "calibration.conformal",
    "energy": "sets.energy",
    "losses": "losses",
    "operators": "operators",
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
    "Progress": "outlook",
    "Run": "calibration.run",
    "Scaling": "data.features",
    "Site": "data.site",
    "SolveError": "errors",
    "Status": "plan",
    "build_days": "data.build",
    "evaluate": "calibration.evaluation",
    "generate": "data.generator",
    "load_config": "calibration.config",
    "load_run": "calibration.storage",
    "read_prices": "data.readers",
    "read_sessions": "data.readers",
    "replan": "rolling",
    "replay": "outcome",
    "roll": "rolling",
    "save_run": "calibration.storage",
    "schedule": "calibration.scheduling",
    "top_up": "headroom",
    "train": "calibration.training",
    "walk_forward": "calibration.walk_forward",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"evlayers.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"evlayers.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'evlayers' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
