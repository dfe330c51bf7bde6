"""Evaluation as a site would live it: training again as days go by."""

import numpy as np

from evlayers.calibration.continuous.evaluation import evaluate_records, held_out
from evlayers.calibration.daily.results import Evaluation
from evlayers.calibration.evaluation import evaluate_days, held_out_days
from evlayers.calibration.inputs import complete
from evlayers.calibration.progress import Progress, quiet
from evlayers.calibration.saved.run import Run
from evlayers.calibration.training import train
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
    if run.control is None:
        days = held_out_days(run, sessions, prices)
        dates = days.dates
    else:
        records = held_out(run, sessions, prices)
        dates = [date for date in records.dates if date >= run.split.test_from]
    # A month's peak is one decision, so a site that runs on is cut where months begin.
    starts = [n for n, date in enumerate(dates) if run.control is None or n == 0 or date.day == 1]
    if not 1 <= folds <= len(starts):
        unit = "days" if run.control is None else "months"
        raise InputError(
            f"folds (--walk-forward) is {folds}; for {len(starts)} test {unit} give 1 to "
            f"{len(starts)}"
        )
    cuts = [int(rows[0]) for rows in np.array_split(starts, folds)]
    parts: list[Evaluation] = []

    def in_fold(stage: str, done: int, total: int, detail: str = "") -> None:
        (progress or quiet)(f"block {len(parts) + 1} of {folds}: {stage}", done, total, detail)

    for begin, end in zip(cuts, [*cuts[1:], None], strict=True):
        first, before = dates[begin], None if end is None else dates[end]
        if parts:
            if sessions.frame["arrival"].min().date() >= run.split.validation_from:
                raise InputError(
                    "walking forward trains again, so it needs the earlier sessions too; give the "
                    "files that the run was trained on together with the new ones"
                )
            config = run.config.updated({"split": {"test_from": first}})
            run_then = train(config, sessions, prices, device=run.device, progress=in_fold)
        else:
            run_then = run
        if run.control is None:
            block = days[begin:end].scaled(run_then.scaling)
            parts.append(evaluate_days(run_then, block, sharing, in_fold))
        else:
            parts.append(evaluate_records(run_then, records, sharing, in_fold, before=before))
    return type(parts[0]).joined(parts)
