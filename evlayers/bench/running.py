"""Running methods on a task, seed by seed."""

import json
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch

from evlayers import __version__
from evlayers._utils.files import replacing
from evlayers._utils.processes import cores, mapped, one_thread
from evlayers._utils.seeding import seeded
from evlayers.bench import tasks
from evlayers.bench.arena import Arena
from evlayers.bench.methods import METHODS, Method
from evlayers.bench.results import Attempt, Results
from evlayers.calibration import sizing
from evlayers.calibration.entrants import checked, require_new
from evlayers.calibration.progress import Progress, quiet
from evlayers.calibration.records import Records
from evlayers.control.decision import Policy
from evlayers.control.promise import Promise
from evlayers.control.rules import RULES, Rule
from evlayers.errors import InputError
from evlayers.forecast.visits import Forecaster
from evlayers.runs import storage
from evlayers.runs.identity import identity
from evlayers.runs.run import Run
from evlayers.runs.training import train
from evlayers.simulation.closed_loop import follow
from evlayers.simulation.costs import Ledger, hindsight, ledger
from evlayers.simulation.promised import Promised
from evlayers.simulation.windows import cut

USUAL = (*METHODS, "learned")
_TRAINED = (*RULES, "declared", "grid", "classical", "learned")
_CPU = torch.device("cpu")


@one_thread()
def run(
    task: str,
    methods: Sequence[str] = USUAL,
    *,
    entries: Mapping[str, Method] | None = None,
    seeds: int = 3,
    keep: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Results:
    """Train and test methods on a task. Settings are searched with seed 0, and shared by the rest.

    Args:
        task: one of `TASKS`.
        methods: of `METHODS`, and of the policies that `train` makes.
        entries: your own, by name; each is given an `Arena`, and returns a policy.
        seeds: how many, from 0.
        keep: a folder for finished work, which a later call does not repeat. Entries always run.
        progress: told of each stage as it advances.
    """
    known, entries, progress = (*METHODS, *_TRAINED), dict(entries or {}), progress or quiet
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    for name in methods:
        if name not in known:
            raise InputError(f"there is no method {name!r}; give any of {', '.join(known)}")
    require_new(entries, known)
    for name, entry in entries.items():
        if isinstance(entry, Policy) or not callable(entry):
            raise InputError(f"entry {name!r} must be a function from an Arena to a policy")
    if not (methods or entries):
        raise InputError("there is nothing to run; give methods or entries")
    if not isinstance(seeds, int) or seeds < 1:
        raise InputError(f"seeds is {seeds!r}; give how many to run, 1 or more")

    if "classical" in methods and tasks.find(task).config().service is None:
        raise InputError(f"the method 'classical' needs a task with a promise, which {task} is not")
    bench = _Bench(tasks.find(task), None if keep is None else Path(keep, task))
    attempts: dict[str, list[Attempt]] = {name: [] for name in (*methods, *entries)}

    def attempted(seed: int, progress: Progress = quiet) -> tuple[list[Attempt], dict[str, Any]]:
        found: list[Attempt] = []
        for name in attempts:
            progress(f"{task}, seed {seed}", len(found), len(attempts), name)
            found.append(bench.attempt(name, seed, entries.get(name)))
        return found, bench.done

    # Entries may keep notes. Tiers' solver and a GPU's autograd wait for threads that a fork loses.
    here = entries or bench.tiered or torch.cuda.device_count() or cores() == 1 or seeds == 2
    first, later = (range(seeds), range(0)) if here else (range(1), range(1, seeds))
    results = chain((attempted(n, progress) for n in first), mapped(attempted, later, _CPU))
    for seed, (found, done) in enumerate(results):
        bench.add(done)
        for own, attempt in zip(attempts.values(), found, strict=True):
            own.append(attempt)
        progress(f"{task}, seed {seed}", len(attempts), len(attempts))
    worst = bench.test(Rule(Forecaster(0), {}), None).costs
    best = bench.costs(ledger(bench.timeline, hindsight(bench.timeline)))
    return Results(task, bench.timeline.dates, np.array(worst), best, attempts, bench.chosen)


class _Bench:
    """A task's data, and the work that is done on it."""

    def __init__(self, task: tasks.Task, folder: Path | None) -> None:
        self._folder, self.done = folder, _kept(folder)
        self._config, sessions, prices = task.load()
        self._data = sessions, prices
        self.tiered = any(charge.tiers for charge in self._config.bill.demand)
        self.chosen: dict[str, dict[str, float]] = dict(self.done["chosen"])
        first = self._config.split.test_from
        assert first is not None
        self.timeline = Records.of(self._config, *self._data).timeline(first, None, tell=False)
        self._windows = cut(self.timeline, _CPU, months=True)
        self._run, self._arena = lru_cache(1)(self._train), lru_cache(1)(self._enter)

    def attempt(self, name: str, seed: int, entry: Method | None) -> Attempt:
        key = f"{name} {seed}"
        if entry is None and key in self.done["attempts"]:
            return Attempt(*self.done["attempts"][key])
        if method := entry or METHODS.get(name):
            arena, before = self._arena(seed), set(self.chosen)
            with seeded(seed):
                began = _seconds()
                policy = checked(name, method(arena))
            found = self.test(policy, _seconds() - began, seed)
            if entry is not None:
                return found
            self.done["chosen"] |= {k: v for k, v in self.chosen.items() if k not in before}
        else:
            control = self._run(seed).control
            assert control is not None
            seconds = self.done["seconds"].get(str(seed)) if name == "learned" else None
            found = self.test(control.policy(name), seconds, seed)
        self.done["attempts"][key] = found
        self._save()
        return found

    def add(self, done: dict[str, Any]) -> None:
        """The work of another process."""
        for part in ("seconds", "attempts"):
            self.done[part] |= done[part]
        self._save()

    def test(
        self, policy: Policy, training_seconds: float | None, seed: int | None = None
    ) -> Attempt:
        """Under a promise, a policy of that `seed` is sized and corrected; none is fitted again."""
        promise = None if seed is None else self._promise(policy, seed)
        began = _seconds()
        if promise is None:
            course = follow(policy, self.timeline, self._windows)
        else:
            course = Promised(self.timeline, promise, _CPU).follow("tested", policy)
        days, seconds = ledger(self.timeline, course), _seconds() - began
        unmet, costs = float(days.unmet.sum() / days.need.sum()), self.costs(days).tolist()
        bill = float(days.bill.sum())
        return Attempt(costs, unmet, training_seconds, seconds, bill, sizing.served(days))

    def costs(self, days: Ledger) -> np.ndarray:
        if self._config.service is None:
            return days.cost
        return days.lagrangian(self.done["chosen"]["promise"]["price"])

    def _promise(self, policy: Policy, seed: int) -> Promise | None:
        if self._config.service is None:
            return None
        control = self._run(seed).control
        assert control is not None and control.promise is not None
        promise = control.promise
        if own := [name for name, each in control.policies.items() if each is policy]:
            size = promise.sizing(own[0])
        else:
            days = sizing.HeldOut(self._arena(seed).validation.timeline, control.device)
            size = days.sizing(policy, promise, promise.sizing("learned").size)
        return replace(promise, sizings={"tested": size})

    def _train(self, seed: int) -> Run:
        place = self._folder and self._folder / f"seed-{seed}"
        if place and str(seed) in self.done["seconds"] and storage.holds_run(place):
            return storage.load_run(place)
        config, tuned = self._config.updated({"training": {"seed": seed}}), self.done["tuned"]
        # A checkpoint from before the first epoch, which holds only what was searched.
        facts: dict[str, Any] = identity(config, *self._data) | {"tuned": tuned, "curve": []}
        began = _seconds()
        trained = train(config, *self._data, resume=(facts, {}) if tuned else None)
        self.done["seconds"][str(seed)] = _seconds() - began
        assert trained.control is not None
        policies = trained.control.policies.items()
        self.done["tuned"] = tuned or {name: each.settings for name, each in policies}
        if promise := trained.control.promise:
            self.done["chosen"].setdefault("promise", {"price": promise.price})
        if place:
            storage.save_run(trained, place, overwrite=True)
            self._save()
        return trained

    def _enter(self, seed: int) -> Arena:
        arena = Arena(self._run(seed), *self._data)
        arena.chosen = self.chosen
        return arena

    def _save(self) -> None:
        if self._folder is not None:
            with replacing(self._folder / "done.json") as temporary:
                temporary.write_text(json.dumps(self.done), "utf-8")


def _seconds() -> float:
    """Of processor time, with that of the workers that have ended."""
    return time.process_time() + os.times().children_user + os.times().children_system


def _kept(folder: Path | None) -> dict[str, Any]:
    fresh = {"evlayers": __version__, "tuned": {}, "chosen": {}, "seconds": {}, "attempts": {}}
    if folder is None or not (path := folder / "done.json").exists():
        return fresh
    try:
        found = json.loads(path.read_bytes())
    except ValueError:
        found = None
    if not isinstance(found, dict) or set(found) != set(fresh) or found["evlayers"] != __version__:
        raise InputError(
            f"{path} is damaged, or from another release of evlayers; keep the work in another "
            f"folder, or delete {folder}"
        )
    return found
