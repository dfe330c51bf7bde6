"""A running controller's part in a promise: it corrects the size, and refits the forecaster."""

import datetime
import math
from copy import deepcopy
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import nn

from evlayers.control import refitting
from evlayers.control.decision import Policy
from evlayers.control.operation import Operation
from evlayers.control.past import VisitLog, visits_in
from evlayers.control.promise import CORRECTION_DAYS, MOST_SIZE, Correction
from evlayers.forecast.drift import drift
from evlayers.forecast.outside import Outside
from evlayers.site.hindsight import Cars

_RECENT_HOURS = 28 * 24


class Keeping:
    """Without a promise, it only tells of drift."""

    def __init__(self, operation: Operation, log: VisitLog, policy: str) -> None:
        self._operation, self._log, self._policy = operation, log, policy
        promise = operation.promise
        self._correction = None if promise is None else Correction(promise, policy)
        self._fitted_visits = promise.fitted_visits if promise else 0
        self._forecaster: nn.Module | None = None
        self._began = self._corrected = self._now = math.inf
        self._visits = self._unfilled = 0

    def switch(self, policy: str) -> None:
        self._policy = policy
        if self._correction is not None:
            self._correction.sizing = self._correction.promise.sizing(policy)

    def acting(self, policy: Policy) -> Policy:
        """`policy` at the present size, and with the present forecaster."""
        if self._correction is None or self._policy == "uncontrolled":
            return policy
        sized = self._correction.sized(policy)
        if self._forecaster is not None and self._policy in refitting.SHARING:
            sized.foresight = self._forecaster
        return sized

    def advance(self, now: float, outside: Outside | None) -> bool:
        """Whether `acting` has changed."""
        clock, self._now = self._operation.facility.clock, now
        # Either may lie ahead, at the start and after a clock's error.
        self._began, self._corrected = min(self._began, now), min(self._corrected, now)
        if self._correction is None:
            return False
        date = clock.time(now).date()
        date = date.replace(day=max(day for day in CORRECTION_DAYS if day <= date.day))
        if clock.midnight(date) <= self._corrected:
            return False
        served = self._log.served(self._corrected, now)
        self._correction.update(date, len(served), served.count(False))
        self._visits, self._unfilled = (
            self._visits + len(served),
            self._unfilled + served.count(False),
        )
        self._corrected = now
        self._refit(date, outside)
        return True

    def status(self) -> dict[str, Any]:
        facility, found = self._operation.facility, dict[str, Any](drift="")
        if math.isfinite(self._now):
            hours = min(self._now - self._began, _RECENT_HOURS)
            recent = self._log.cars(facility, self._now - hours)
            found["drift"] = drift(self._past, self._operation.trained_until, recent, hours)
        if (correction := self._correction) is not None:
            short = correction.sizing.short_of_unfilled * self._unfilled
            found["promise"] = {
                "full_share": correction.promise.full_share,
                "served": 1 - short / self._visits if self._visits else None,
                "size": correction.size,
                "uncontrolled": correction.size >= MOST_SIZE,
            }
        return found

    def to_state(self) -> dict[str, Any]:
        weights = self._forecaster and {
            k: v.tolist() for k, v in self._forecaster.state_dict().items()
        }
        times = [t if math.isfinite(t) else None for t in (self._began, self._corrected, self._now)]
        return {
            "times": times,
            "counts": [self._visits, self._unfilled],
            "correction": self._correction and self._correction.to_state(),
            "forecaster": weights and {"weights": weights, "visits": self._fitted_visits},
            "trained": self._trained(),
        }

    def load_state(self, state: dict[str, Any]) -> None:
        self._began, self._corrected, self._now = (t or math.inf for t in state["times"])
        self._visits, self._unfilled = state["counts"]
        # A run that was trained anew brings its own size and forecaster.
        if self._correction is None or state["trained"] != self._trained():
            return
        self._correction.load_state(state["correction"])
        if saved := state["forecaster"]:
            self._forecaster = deepcopy(self._operation.policies["learned"].foresight)
            own = self._forecaster.state_dict()
            self._forecaster.load_state_dict(
                {k: torch.tensor(v, dtype=own[k].dtype) for k, v in saved["weights"].items()}
            )
            self._fitted_visits = saved["visits"]

    @cached_property
    def _past(self) -> Cars:
        return visits_in(self._operation.facility, self._operation.visits)

    def _trained(self) -> list[float] | None:
        promise = self._operation.promise
        return [promise.full_share, promise.price, promise.fitted_visits] if promise else None

    def _refit(self, date: datetime.date, outside: Outside | None) -> None:
        operation, seen = self._operation, self._log.frame(self._operation.facility.clock)
        past = operation.visits[self._past.go <= self._began]
        if refitting.is_due(date, len(past) + len(seen), self._fitted_visits):
            log = pd.concat([each for each in (past, seen) if len(each)], ignore_index=True)
            start = self._forecaster or operation.policies["learned"].foresight
            self._forecaster = refitting.refitted(start, operation.facility, log, outside)
            self._fitted_visits = len(log)
