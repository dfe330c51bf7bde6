"""Evaluation as a site would live it: training again as days go by."""

import numpy as np

from evlayers.calibration.daily.results import Evaluation
from evlayers.calibration.evaluation import evaluate_days, held_out_days
from evlayers.calibration.inputs import complete
from evlayers.calibration.saved.run import Run
from evlayers.calibration.training import Progress, quiet, train
from evlayers.data.readers import Prices, Sessions
from evlayers.errors import InputError


def walk_forward(
    run: Run,
    sessions: Sessions | None = None,
    prices: Prices | None = None,
    *,
    folds: int,
    sharing: bool | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Cut the test days into `folds` blocks, and judge each by a run trained on the days before it.

    The first block uses `run` itself. For the others, the baselines are tuned again too.
    """
    sessions, prices = complete(run.config, sessions, prices)
    days = held_out_days(run, sessions, prices)
    if not 1 <= folds <= len(days):
        raise InputError(
            f"folds (--walk-forward) is {folds}; for {len(days)} test days give 1 to {len(days)}"
        )
    parts: list[Evaluation] = []

    def in_fold(stage: str, done: int, total: int, detail: str = "") -> None:
        (progress or quiet)(f"block {len(parts) + 1} of {folds}: {stage}", done, total, detail)

    for rows in np.array_split(np.arange(len(days)), folds):
        if parts:
            first = days.dates[rows[0]]
            if sessions.frame["arrival"].min().date() >= run.split.validation_from:
                raise InputError(
                    "walking forward trains again, so it needs the earlier sessions too; give the "
                    "files that the run was trained on together with the new ones"
                )
            config = run.config.updated({"split": {"test_from": first}})
            run_then = train(config, sessions, prices, device=run.device, progress=in_fold)
        else:
            run_then = run
        block = days[rows].scaled(run_then.scaling)
        parts.append(evaluate_days(run_then, block, sharing, in_fold))
    return Evaluation.joined(parts)
