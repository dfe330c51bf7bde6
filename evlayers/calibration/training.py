"""The main job: fit a site's sets, tune the baselines, and train the layer."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from evlayers.calibration import distributed
from evlayers.calibration.daily.criterion import Criterion
from evlayers.calibration.daily.descent import Trainer
from evlayers.calibration.daily.fitting import fit_starts
from evlayers.calibration.daily.planner import Planner, costs_of
from evlayers.calibration.daily.policies import CAPPED, happened, operate
from evlayers.calibration.daily.search import scaled_planner, search_radii, tune_cap
from evlayers.calibration.daily.sizing import size_for_good
from evlayers.calibration.inputs import Split, complete, site_days, split_days
from evlayers.calibration.saved.identity import identity, require_same
from evlayers.calibration.saved.run import Run
from evlayers.calibration.saved.state import State
from evlayers.config.file import Config
from evlayers.data.features import Scaling
from evlayers.data.history import History
from evlayers.data.readers import Prices, Sessions
from evlayers.data.sitedays import Batch, SiteDays
from evlayers.devices import resolve_device
from evlayers.errors import InputError


class Progress(Protocol):
    def __call__(self, stage: str, done: int, total: int, detail: str = "") -> None: ...


def quiet(stage: str, done: int, total: int, detail: str = "") -> None:
    """Progress that goes nowhere."""


def train(
    config: Config,
    sessions: Sessions | None = None,
    prices: Prices | None = None,
    *,
    device: str | torch.device = "cpu",
    progress: Progress | None = None,
    checkpoint: Callable[[dict[str, Any], dict[str, Tensor]], None] | None = None,
    resume: State | None = None,
) -> Run:
    """Train on the days before the test days, which nothing here reads.

    Args:
        config: from `load_config`.
        sessions: from `read_sessions`; by default the config's files.
        prices: from `read_prices`; by default the config's files or tariff.
        device: where to plan and replay.
        progress: told of each stage as it advances.
        checkpoint: given facts and tensors after each epoch, in the leading process.
        resume: the last that `checkpoint` was given. The result is as if nothing had stopped.
    """
    device, progress = resolve_device(device), progress or quiet
    sessions, prices = complete(config, sessions, prices)
    made_from = identity(config, sessions, prices)
    if resume is not None:
        require_same(resume[0], made_from)
    days, history = site_days(config, sessions, prices), History.of(sessions, prices)
    split = split_days(config, days.dates)
    scaling = Scaling.fit(days.between(None, split.validation_from))
    coverage = config.model.coverage
    *parts, sizing = _parts(days.scaled(scaling), split, coverage)
    training, validation = (part.batch(device=device) for part in parts)
    starts = fit_starts(config, training.expected, happened(training))

    if resume is None:
        caps = _tune_caps(config, training, progress)
        report = partial(progress, "searching radii")
        grid = search_radii(config, starts, training, validation, report)
    else:
        caps, grid = resume[0]["caps"], resume[0]["grid"]

    factors = grid if config.training.start == "grid" else {}
    learner = scaled_planner(config, starts, factors, learning=True)
    trainer = Trainer(config, learner, training, validation)
    if resume is not None:
        trainer.load_state(*resume)
    while not trainer.finished:
        point = trainer.advance()
        if checkpoint is not None and distributed.is_leader():
            facts, tensors = trainer.to_state()
            checkpoint(facts | made_from | {"caps": caps, "grid": grid}, tensors)
        total = point.epoch if trainer.finished else config.training.epochs
        progress("training", point.epoch, total, f"validation loss {point.validation_loss:,.2f}")
    if failed := sum(point.failed_days for point in trainer.curve):
        warnings.warn(
            f"no plan was found for {failed} of the days tried in all epochs; they gave no "
            "gradient, and counted in validation as if nothing was offered",
            stacklevel=2,
        )

    layers = {
        "nominal": Planner(config, {}).to(device),
        "classical": Planner(config, starts).to(device),
        "grid": scaled_planner(config, starts, grid).to(device),
        "learned": trainer.best,
    }
    scores = {
        name: size_for_good(planner, coverage, sizing, device)
        for name, planner in layers.items()
        if coverage is not None and planner.layer.price is not None
    }
    curve, best = trainer.curve, trainer.best_epoch
    return Run(
        config, layers, caps, grid, split, curve, best, history, scaling, scores, device, made_from
    )


def _parts(
    days: SiteDays, split: Split, coverage: float | None
) -> tuple[SiteDays, SiteDays, SiteDays]:
    """Training days, validation days, and the days that do nothing but size the price set."""
    training, held_out, _ = days.split(split.validation_from, split.test_from)
    if coverage is None:
        return training, held_out, held_out[:0]
    needed = max(math.ceil(coverage / (1 - coverage) - 1e-9), 1)
    if min(len(training), len(held_out) // 2) < needed:
        raise InputError(
            f"model.price.coverage = {coverage:g} needs {needed} training and {2 * needed} "
            f"validation days, and there are {len(training)} and {len(held_out)}; lower it, or "
            "change split.validation_share"
        )
    return training, held_out[::2], held_out[1::2]


def _tune_caps(config: Config, days: Batch, progress: Progress) -> dict[str, float]:
    costs = costs_of(config.costs)
    criterion = Criterion(config.training, config.costs.shortfall_price)
    top = max(float(operate("uncontrolled", days, costs, None).peak.max()), config.site.charger_kw)
    caps: dict[str, float] = {}
    for name in CAPPED:
        progress("tuning caps", len(caps), len(CAPPED), name)
        caps[name] = tune_cap(name, days, costs, criterion, top)
    progress("tuning caps", len(caps), len(CAPPED))
    return caps
