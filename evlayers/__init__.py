"""Differentiable robust optimisation layers for electric-vehicle charging."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from evlayers import bench, datasets, losses, operators
    from evlayers.calibration import conformal
    from evlayers.calibration.daily.scheduling import schedule
    from evlayers.calibration.evaluation import evaluate
    from evlayers.calibration.saved.run import Run
    from evlayers.calibration.saved.storage import load_run, save_run
    from evlayers.calibration.training import train
    from evlayers.calibration.walk_forward import walk_forward
    from evlayers.circuits import Circuits
    from evlayers.config.file import load_config
    from evlayers.control.controller import Controller
    from evlayers.control.replanning import replan, roll
    from evlayers.control.top_up import top_up
    from evlayers.data.beliefs import Progress
    from evlayers.data.build import build_days
    from evlayers.data.features import Scaling
    from evlayers.data.generator import generate
    from evlayers.data.readers import read_load, read_prices, read_sessions
    from evlayers.data.site import Site
    from evlayers.days import Days
    from evlayers.errors import InputError, SolveError
    from evlayers.layer import ChargingLayer
    from evlayers.plan import Costs, MarginalPrices, Plan, Status
    from evlayers.sets import energy, presence, price
    from evlayers.sets.parameters import Context
    from evlayers.simulation.replay import Outcome, replay

__version__ = "0.2.0"

__all__ = [
    "ChargingLayer",
    "Circuits",
    "Context",
    "Controller",
    "Costs",
    "Days",
    "InputError",
    "MarginalPrices",
    "Outcome",
    "Plan",
    "Progress",
    "Run",
    "Scaling",
    "Site",
    "SolveError",
    "Status",
    "bench",
    "build_days",
    "conformal",
    "datasets",
    "energy",
    "evaluate",
    "generate",
    "load_config",
    "load_run",
    "losses",
    "operators",
    "presence",
    "price",
    "read_load",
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
    "bench": "bench",
    "conformal": "calibration.conformal",
    "datasets": "datasets",
    "energy": "sets.energy",
    "losses": "losses",
    "operators": "operators",
    "presence": "sets.presence",
    "price": "sets.price",
}
_HOMES = {
    "ChargingLayer": "layer",
    "Circuits": "circuits",
    "Context": "sets.parameters",
    "Controller": "control.controller",
    "Costs": "plan",
    "Days": "days",
    "InputError": "errors",
    "MarginalPrices": "plan",
    "Outcome": "simulation.replay",
    "Plan": "plan",
    "Progress": "data.beliefs",
    "Run": "calibration.saved.run",
    "Scaling": "data.features",
    "Site": "data.site",
    "SolveError": "errors",
    "Status": "plan",
    "build_days": "data.build",
    "evaluate": "calibration.evaluation",
    "generate": "data.generator",
    "load_config": "config.file",
    "load_run": "calibration.saved.storage",
    "read_load": "data.readers",
    "read_prices": "data.readers",
    "read_sessions": "data.readers",
    "replan": "control.replanning",
    "replay": "simulation.replay",
    "roll": "control.replanning",
    "save_run": "calibration.saved.storage",
    "schedule": "calibration.daily.scheduling",
    "top_up": "control.top_up",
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
