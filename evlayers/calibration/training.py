"""Training for a site that runs on: tune the rules, then learn the planner."""

import datetime
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from evlayers._utils.processes import cores, mapped, one_thread, started
from evlayers._utils.seeding import seeded
from evlayers.calibration import format_2, sizing, supply
from evlayers.calibration import trial as search
from evlayers.calibration.criterion import Criterion, Tally
from evlayers.calibration.descent import Trainer
from evlayers.calibration.fitting import checked_forecaster, fit_forecaster, fit_prices
from evlayers.calibration.inputs import Split, split_days
from evlayers.calibration.job import Training
from evlayers.calibration.model import classical_layer, configured_layer
from evlayers.calibration.parameters import KINDS
from evlayers.calibration.policies import build_policy, terms_of
from evlayers.calibration.progress import Progress
from evlayers.calibration.records import Records, facility_of
from evlayers.calibration.search import Settings
from evlayers.calibration.trial import Trial, tune
from evlayers.config.file import Config
from evlayers.config.tables import ModelTable
from evlayers.control.decision import Policy
from evlayers.control.mpc import OWN_SETTINGS, PROMISED_START, SETTINGS, Terms
from evlayers.control.operation import Operation
from evlayers.control.promise import Promise, Sizing
from evlayers.control.rules import KINDS as RULE_KINDS
from evlayers.control.rules import RULES, Rule
from evlayers.data.history import History, in_order
from evlayers.data.readers.tariff import Hours
from evlayers.errors import InputError
from evlayers.forecast.arrivals import usual_load
from evlayers.forecast.outside import Outside
from evlayers.forecast.visits import Forecaster
from evlayers.simulation.closed_loop import simulate
from evlayers.simulation.costs import hindsight, service_loss, window_costs
from evlayers.simulation.samples import plug_ins
from evlayers.simulation.timeline import Timeline

# The first days, at most this many and this share, serve only as a past for the others.
_WARM_UP_DAYS, _WARM_UP_SHARE = 14, 0.2
_SEARCH_DAYS, _YEAR_DAYS, _SEASON_MONTHS = 91, 365, 3
_TRAINING_HOURS = 1.0
_LITTLE_TO_WIN = 0.02


@one_thread()
def train_control(given: Training) -> dict[str, Any]:
    """What `train` does for a config with a [control] table."""
    config, device, progress, resume = given.config, given.device, given.progress, given.resume
    assert config.control is not None
    progress("reading the past", 0, 1)
    records = _records(given)
    if config.service and records.log.empty:
        raise InputError("[service] is a promise to drivers; give sessions, or remove that table")
    split, training, validation, recent = trials(config, records, device)
    progress("reading the past", 1, 1)
    if resume is None:
        _tell_if_little_to_win(validation)
    promise = sizing.promise_of(config)
    best_share = sizing.tell_if_out_of_reach(promise, recent.timeline, device) if promise else 1.0

    past, seed = training.timeline, config.training.seed
    with seeded(seed):
        outside = 0 if records.outside is None else len(records.outside.names)
        plain: nn.Module = Forecaster(config.model.hidden_units, outside).to(device)
    if given.forecaster is not None:
        plain = checked_forecaster(deepcopy(given.forecaster).to(device), past, device)
    # Once all is chosen, the validation days, which are the latest, can be learned from too.
    with ThreadPoolExecutor(2) as pool:
        both = given.forecaster is None and device.type == "cpu" and cores() > 1
        fitted, latest = (pool.map if both else map)(
            lambda lines: fit_forecaster(plain, seed, *lines), [[past], [past, validation.timeline]]
        )
    terms, first = _terms(given, past, fitted)

    def build(name: str, settings: Settings, foresight: nn.Module = fitted) -> Policy:
        # A user's forecaster may mean nothing until it is fitted.
        if name == "grid":
            foresight = plain if given.forecaster is None else fitted
        own = classical if name == "classical" else terms
        return build_policy(config, name, settings, deepcopy(foresight), own).to(device)

    _try_once(build("grid", first), past, device)
    if promise is not None:
        layer = classical_layer(config, build("learned", first), past)  # type: ignore[arg-type]
        classical = terms_of(config, layer, terms.prices, terms.newcomers)
        first = first | PROMISED_START
        recent.promise = promise
        promise = sizing.priced(promise, partial(build, "cheap_hours"), recent, best_share)
        training.promise = validation.promise = recent.promise = promise
    settings = dict(resume[0]["tuned"]) if resume else {}
    with _tuning(build, first, recent, settings, progress):
        grid = build("grid", settings["grid"])
        start = build("learned", settings["learned"])
        if promise is None:
            start = grid if validation.prefers(grid, start) else start
        else:
            # The forecaster stays a likelihood fit, as the controller will fit it again.
            start.foresight.requires_grad_(False)
        trainer = Trainer(start, WindowTask(training, validation), training.criterion)
        if resume is not None:
            old = format_2.holds_planner(resume[1], "planner")
            trainer.load_state(
                resume[0], format_2.checkpoint(start, resume[1]) if old else resume[1]
            )
        kept = {"tuned": dict(settings), "begun_in_format_2": terms.allowance_as_load}
        trainer.finish(progress, given.checkpoint, given.made_from | kept, given.callback)
        # The best of many epochs is ahead by luck alone, unless it is ahead by far.
        holds = trainer.best_epoch > 0 and validation.prefers(trainer.best, start)
    if failed := sum(point.failed_days for point in trainer.curve):
        warnings.warn(
            f"on {failed} of the days tried in all epochs some plan was not found, and a safe rule "
            "stood in; those days gave no gradient",
            stacklevel=3,
        )

    until = records.facility.clock.midnight(split.test_from)
    policies = {name: build(name, each, latest) for name, each in settings.items()}
    refitted = deepcopy(grid) if start is grid else policies["learned"]
    policies["learned"] = trainer.best if holds else refitted
    if promise is not None:
        held_out = {name: build(name, each) for name, each in settings.items()}
        held_out["learned"] = trainer.best if holds else start
        promise = _sized(promise, held_out, validation.timeline, device, progress)
        if best_share >= promise.full_share:
            sizing.tell_if_unproven(promise, config.control.policy, validation.timeline)
        ended = records.facility.clock.hours(records.log["departure"]) <= until
        promise = replace(promise, fitted_visits=int(ended.sum()))
        policies["learned"].foresight = deepcopy(latest)
    history = History.of(given.sessions, given.prices)
    visits = in_order(records.log[[*history.visits, "station"]])
    operation = Operation(
        records.facility,
        policies,
        config.control.policy,
        visits,
        records.signals,
        device,
        records.outside,
        tuple(name for name in ("layer", "forecaster") if getattr(given, name) is not None),
        promise,
        until,
    )
    caps = _latest_cap(config, policies["learned"], records, recent.timeline.dates[-1], device)
    return {
        "caps": caps,
        "split": split,
        "curve": trainer.curve,
        "best_epoch": trainer.best_epoch if holds else 0,
        "history": history,
        "control": operation,
    }


def _records(given: Training) -> Records:
    records = Records.of(given.config, given.sessions, given.prices)
    if given.features is None:
        return records
    with warnings.catch_warnings(action="ignore"):  # `trials` tells of the split
        split = split_of(given.config, records.dates)[0]
    clock = records.facility.clock
    outside = Outside.fit(clock, given.features, clock.midnight(split.validation_from))
    return replace(records, outside=outside)


def _terms(given: Training, past: Timeline, forecaster: nn.Module) -> tuple[Terms, Settings]:
    """The planners' terms, and where the search starts. It leaves a user's sets as they are."""
    config, (facts, tensors) = given.config, given.resume or ({}, {})
    unbooked = past.cars.where(~np.isin(past.rows, past.rows[past.booking]))
    prices, newcomers = fit_prices(past), usual_load(unbooked, past.facility.clock)
    if facts.get("begun_in_format_2") or format_2.holds_planner(tensors, "planner"):
        return format_2.terms(config, prices, newcomers), SETTINGS
    if given.layer is None:
        layer, first = configured_layer(config, past, prices, forecaster)
    elif any(getattr(config.model, k) != getattr(ModelTable(), k) for k in (*KINDS, "backend")):
        raise InputError("both layer and [model] choose the sets or the backend; keep one")
    else:
        layer, first = given.layer, {name: SETTINGS[name] for name in OWN_SETTINGS}
    return terms_of(config, layer, prices, newcomers), first


@torch.no_grad()
def _try_once(planner: Policy, past: Timeline, device: torch.device) -> None:
    """A set that does not fit the horizon is refused now, and not after the rules are tuned."""
    if not len(past.rows):
        return
    situation = plug_ins(past, planner.foresight, np.flatnonzero(~past.booking)[:1], device)
    try:
        planner(situation)
    except InputError as error:
        blocks = situation.ahead.hours.shape[1]
        raise InputError(f"{error} (the controller's days have {blocks} steps)") from None


def trials(
    config: Config, records: Records, device: torch.device
) -> tuple[Split, Trial, Trial, Trial]:
    """The split, and of the days before the test the training, validation and latest ones.

    They are replayed under the seasons of three months later, since that is what is to come.
    """
    split, first = split_of(config, records.dates)
    # Without cars a bill turns on few days, and months side by side take little longer.
    days = _SEARCH_DAYS if len(records.log) else _YEAR_DAYS
    if records.log.empty:
        first = max(first, split.test_from - datetime.timedelta(days))
        first = min(first, split.validation_from - datetime.timedelta(1))
    coming = replace(records, facility=facility_of(_a_season_on(config)))
    past = coming.timeline(first, split.test_from, tell=False)
    criterion = Criterion(config.training, config.costs.shortfall_price).to(device)
    parts = past.between(None, split.validation_from), past.between(split.validation_from, None)
    # A promise is sized on the validation days, so no search may see them.
    searched = parts[0] if config.service else past
    latest = searched.between(searched.dates[-days:][0], None)
    if len(records.log) and not all(len(part.rows) for part in (*parts, latest)):
        raise InputError(
            f"no session lies within the training days, from {first}, or within the validation "
            f"days, from {split.validation_from}; give a longer history or change [split]"
        )
    validation, recent = (Trial(part, criterion, device) for part in (parts[1], latest))
    return split, Trial(parts[0], criterion, device, _TRAINING_HOURS), validation, recent


class WindowTask:
    """The `Task` of running windows of a day, each from a state that a site could be in."""

    floors = (0.0, 0.0)

    def __init__(self, training: Trial, validation: Trial) -> None:
        self._training, self.validate = training, validation.tally

    def __len__(self) -> int:
        return len(self._training.windows)

    def rehearse(self, planner: Policy, rows: np.ndarray) -> Tally:
        trial = self._training
        chosen = torch.as_tensor(rows, device=trial.windows.price.device)
        windows, start = trial.windows[chosen], trial.start.of(chosen)
        if trial.timeline.facility.battery is not None:
            # One day cannot show what later ones need: it has its target, and pays all of a rise.
            paid = planner.safe_rule().caps(windows.targets[:, 0], start.peaks)
            ahead = windows.ahead._replace(period_left=0 * windows.ahead.period_left)
            windows, start = replace(windows, ahead=ahead), start._replace(peaks=paid)
        found = simulate(trial.acting(planner), trial.timeline, windows, start)
        cost = window_costs(trial.timeline, windows, found)
        need = (windows.need - start.delivered).sum(1)
        unmet = ((windows.need - found.delivered) * (windows.later_room == 0)).sum(1)
        if trial.promise is not None:
            lack = (windows.need - found.delivered - windows.later_room).clamp(min=0)
            priced = trial.promise.price * service_loss(lack)
            cost = cost + (priced - trial.timeline.facility.bill.unmet_cost(lack)).sum(1)
        return Tally(cost, unmet, need, (found.failures == 0).to(cost))


def split_of(config: Config, dates: list[datetime.date]) -> tuple[Split, datetime.date]:
    """The split, and the first training day. Unless its day is given, the test starts a month."""
    split = split_days(config, dates)
    if split.test_from != config.split.test_from and split.test_days:
        starts = [day for day in dates[len(dates) // 2 :] if day.day == 1 and day < dates[-1]]
        nearest = min(starts, key=lambda day: abs(day - split.test_from), default=None)
        if nearest and abs(nearest - split.test_from).days < split.test_days / 2:
            split = split_days(config.updated({"split": {"test_from": nearest}}), dates)
    return split, dates[min(_WARM_UP_DAYS, max(int(_WARM_UP_SHARE * split.training_days), 1))]


def _a_season_on(config: Config) -> Config:
    def moved(entries: Sequence[Hours]) -> list[dict[str, Any]]:
        return [
            entry.model_dump()
            | {"months": [(month - 1 - _SEASON_MONTHS) % 12 + 1 for month in entry.months]}
            for entry in entries
        ]

    tariff = config.tariff and {"periods": moved(config.tariff.periods)}
    fee = config.bill.grid_fee and {"periods": moved(config.bill.grid_fee.periods)}
    bill = {"demand": moved(config.bill.demand), "grid_fee": fee}
    return config.updated({"tariff": tariff, "bill": bill})


def _tell_if_little_to_win(validation: Trial) -> None:
    days = validation.tally(Rule(Forecaster(0), {}).to(validation.windows.price.device))
    worst = float(days.cost.mean())
    best = float(validation.tally_of(hindsight(validation.timeline)).cost.mean())
    if worst - best < _LITTLE_TO_WIN * abs(worst):
        warnings.warn(
            f"there is little to win here: on the validation days, even hindsight costs "
            f"{best:,.2f} a day, where uncontrolled charging costs {worst:,.2f}; check that the "
            "config has the site's real demand charge and prices",
            stacklevel=4,
        )


@contextmanager
def _tuning(
    build: Callable[[str, Settings], Policy],
    first: Settings,
    trial: Trial,
    found: dict[str, Settings],
    progress: Progress,
) -> Iterator[None]:
    """Adds the policies' settings that `found` lacks: the planners' at once, and the others' by the
    end of the block. Those that a policy shares with the one before start from there."""
    top = float(search.highest_load(trial))
    kw, above = np.linspace(0, top, 41)[1:].tolist(), search.high_prices(trial)
    rule_grids = {**search.RULE_GRIDS, "kw": kw, "above": above}
    starts = {**RULES, "declared": {k: SETTINGS[k] for k in (*OWN_SETTINGS, "need")}, "grid": first}
    if trial.promise is not None:
        starts["declared"] = starts["declared"] | PROMISED_START
        starts["classical"] = {name: SETTINGS[name] for name in OWN_SETTINGS} | PROMISED_START
    starts |= {"tuned_cap": {"kw": 0.7 * top}, "pause": RULES["pause"] | {"above": above[-1]}}
    starts = supply.with_baselines(starts, trial.timeline.facility)

    def tuned(name: str) -> Settings:
        start = starts[name]
        if "cap" in start and "least_laxity" in found:
            start = start | {"cap": found["least_laxity"]["cap"]}
        grids, rounds = (rule_grids, 2) if name in RULE_KINDS else (search.PLAN_GRIDS, 1)
        # A ball takes several times as long to solve, so it is tried on the fitted forecaster.
        # Under a promise, the penalty does what caution would.
        passed = ("gamma", "caution") if "penalty" in start else ("gamma",)
        grids = {key: values for key, values in grids.items() if key not in passed}
        start, grids = supply.narrowed(name, start, grids, found, trial.timeline)
        return tune(partial(build, name), start, grids, trial, rounds)

    @contextmanager
    def beside(stage: str, names: list[str]) -> Iterator[None]:
        names = [name for name in reversed(names) if name not in found]  # the slowest first
        with started(tuned, names, trial.device) as results:
            yield
            own: dict[str, Settings] = {}
            for name in names:
                progress(stage, len(own), len(names), name)
                own[name] = next(results)
        found.update(own)  # only now, so that none depends on which came first
        if names:
            progress(stage, len(names), len(names))

    names = list(starts)
    with beside("tuning the first rules", names[: names.index("least_laxity") + 1]):
        pass
    if "learned" not in found:
        progress("tuning the planner", 0, 2)
        found["grid"] = found.get("grid") or tuned("grid")
        progress("tuning the planner", 1, 2)
        found["learned"] = _retuned(partial(build, "learned"), build("grid", found["grid"]), trial)
        progress("tuning the planner", 2, 2)
    with beside("tuning baselines", names):
        yield
    for name in (*names, "learned"):  # in the order of reports
        found[name] = found.pop(name)


def _retuned(build: Callable[[Settings], Policy], grid: Any, trial: Trial) -> Settings:
    """A sharper forecaster waits longer, so whatever hedges against its errors is tuned again."""
    names = ("need", "haste", "gamma")
    if not len(trial.timeline.rows):
        return dict(grid.settings)
    if grid.terms.allowance_as_load:
        # A checkpoint of format 2 does not hold what its own rule for this found.
        names = ("haste",) * (trial.score(build(grid.settings)) > trial.score(grid))  # type: ignore[assignment]
    start = dict(grid.settings)
    if trial.promise is not None:
        # Its hedges begin anew: each is flat where another is too large, so none would come down.
        names = ("penalty", *names)  # type: ignore[assignment]
        start |= {name: (SETTINGS | PROMISED_START)[name] for name in names if name in start}
    grids = {name: search.PLAN_GRIDS[name] for name in names if name in search.PLAN_GRIDS}
    return tune(build, start, grids, trial, rounds=1)


def _sized(
    promise: Promise,
    policies: dict[str, Policy],
    timeline: Timeline,
    device: torch.device,
    progress: Progress,
) -> Promise:
    days, names = sizing.HeldOut(timeline, device), [n for n in policies if n != "uncontrolled"]
    progress("sizing for the promise", 0, len(names))
    rule = days.sizing(policies["least_laxity"], promise)

    def sized(name: str) -> Sizing:
        # Policies that were tuned at one price need about one size.
        return rule if name == "least_laxity" else days.sizing(policies[name], promise, rule.size)

    found = {}
    for name, size in zip(names[::-1], mapped(sized, names[::-1], device), strict=True):
        found[name] = size
        progress("sizing for the promise", len(found), len(names), name)
    sizings = {name: found[name] for name in names}
    return replace(promise, sizings=sizings, weekly_visits=days.weekly_visits)


def _latest_cap(
    config: Config, policy: Policy, records: Records, day: datetime.date, device: torch.device
) -> dict[str, float]:
    """The cap that day-ahead plans keep to: that of the charges on all hours of a month or year."""
    past = Timeline.of(records.facility, records.log, records.signals, [day])
    targets = torch.as_tensor(past.targets, device=device)
    caps = policy.caps(targets, torch.zeros_like(targets[..., 0]))[0].tolist()
    charges = zip(caps, past.facility.bill.charges, past.conditions.calendar.active.T, strict=True)
    cap = min((kw for kw, c, on in charges if c.per != "day" and on.all()), default=np.inf)
    least = max(past.facility.base_load) + config.site.charger_kw
    return {"learned": max(cap, least)} if np.isfinite(cap) else {}
