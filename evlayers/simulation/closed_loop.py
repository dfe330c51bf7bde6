"""Closed-loop simulation: the controller's decision, made for many windows at once."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from evlayers.control import storage
from evlayers.control.decision import Orders, Policy, Situation, budget, service_floor
from evlayers.control.facility import Facility
from evlayers.data.clock import INSTANT
from evlayers.forecast.conditions import Ahead
from evlayers.simulation.timeline import Timeline
from evlayers.simulation.windows import Windows
from evlayers.site.placing import at_risk
from evlayers.site.serving import Plugged

# kWh and kW. A car this close to its need is full, and states this close are the same.
FULL, _SAME = 1e-6, 1e-3
# A battery's states are the same within this share of its capacity. The rest is paid for.
_SAME_SHARE = 2e-3
_BEGUN_KWH = 0.1


class Start(NamedTuple):
    """How windows begin: kWh `delivered` (B, N), the `peaks` (B, C) kW reached so far, and the kWh
    `stored` (B,) in any battery, which is otherwise half full."""

    delivered: Tensor
    peaks: Tensor
    stored: Tensor | None = None

    def of(self, rows: Tensor) -> "Start":
        stored = None if self.stored is None else self.stored[rows]
        return Start(self.delivered[rows], self.peaks[rows], stored)


class Trajectory(NamedTuple):
    """What windows came to.

    Attributes:
        energy: (B, S) kWh drawn by the cars and the battery.
        delivered: (B, N) kWh by the window's end.
        caps: (B, C) kW, the policy's own at the window's start.
        failures: (B,) decisions for which no plan was found.
        wear: (B, S) money for the battery's.
        stored: (B, 2) kWh in the battery as the window begins and ends.
        begun: (B, N) the time of the decision under which each car first drew; else infinity.
    """

    energy: Tensor
    delivered: Tensor
    caps: Tensor
    failures: Tensor
    wear: Tensor
    stored: Tensor
    begun: Tensor


class Course(NamedTuple):
    """What a timeline came to: kWh in each step (S,) and for each entry (n,), and how it went.

    `wear` (S,) is money for the battery.
    """

    energy: np.ndarray
    delivered: np.ndarray
    failures: np.ndarray
    start: Start | None = None
    wear: np.ndarray | float = 0.0
    begun: np.ndarray | None = None


class _Asked(NamedTuple):
    """A decision that awaits its orders: `rows` of the windows, and `cars` in them."""

    rows: Tensor
    cars: tuple[Tensor, Tensor]
    situation: Situation


class ClosedLoop:
    """Windows under way, a decision at a time. Differentiable.

    A situation tells who is there and who is full, and never a departure or a need.

    Attributes:
        decision: the one that is next to be made.
        energy: (B, S) kWh that the cars and the battery have drawn in each step.
        wear: (B, S) money for the battery's.
        stored: (B,) kWh in the battery, and stored_before: as the windows began.
        delivered: (B, N) kWh that each has had.
    """

    def begin(
        self,
        timeline: Timeline,
        windows: Windows,
        start: Start,
        forecaster: nn.Module,
        caps: Tensor | None = None,
    ) -> None:
        """`caps` (B, C) are the policy's own, if it has any."""
        self.timeline, self.windows, self.decision = timeline, windows, 0
        self.delivered, self._reached, stored = start
        self.stored = self.stored_before = (
            _half_full(timeline, windows) if stored is None else stored
        )
        self.wear = torch.zeros_like(windows.price)
        plain = [charge.plain for charge in timeline.facility.bill.charges]
        self._plain = torch.tensor(plain, dtype=torch.bool, device=self.wear.device)
        self.energy, self._failures = (
            torch.zeros_like(windows.price),
            torch.zeros_like(windows.first),
        )
        self._prospects, self._forecast = timeline.prospects(forecaster, windows.entries)
        self._caps = torch.zeros_like(start.peaks) if caps is None else caps
        self._period = windows.period[:, 0].clone()
        self._begun = torch.full_like(windows.need, torch.inf)
        self._asked: _Asked | None = None

    def observe(self, *, every_window: bool = False) -> Situation | None:
        """The next moment at which a car draws, in the windows where one does; None at the end.

        With a battery it is the next moment in any window.
        """
        w, facility, self._asked = self.windows, self.timeline.facility, None
        for decision in range(self.decision, w.edges.shape[1]):
            edges = w.edges[:, decision]
            now = edges[:, :1] + INSTANT
            here = (w.come <= now) & (w.go > now) & (edges[:, -1:] > now)
            drawing = here & ~w.booking & (self.delivered < w.need - FULL)
            due = drawing if facility.battery is None else edges[:, -1:] > now
            (rows,) = due.any(1).nonzero(as_tuple=True)
            if len(rows):
                break
        else:
            self.decision = w.edges.shape[1]
            return None
        rows = torch.arange(len(w), device=rows.device) if every_window else rows
        known = drawing | (here & w.booking)
        most = max(int(known[rows].sum(1).max()), 1)
        cars = rows[:, None], (~known[rows]).to(torch.uint8).argsort(stable=True)[:, :most]
        drawing, before = drawing[cars], self.delivered[cars]
        # A meter shows what a car can draw once it has begun.
        power = w.draws[cars].where(before > 0, w.power[cars])
        situation = Situation(
            drawing,
            known[cars] & ~drawing,
            (edges[rows, :1] - w.due[cars]) * known[cars],
            before,
            power,
            self._prospects.index_select(0, self._forecast[cars].flatten()).unflatten(
                0, before.shape
            ),
            Ahead(*(each[rows, decision] for each in w.ahead)),
            w.targets[rows, decision],
            self._peaks(rows, w.step[rows, decision, 0]),
            facility.limit,
            at_risk(facility.wiring, w.place[cars], power * drawing),
            battery=facility.battery,
            stored=None if facility.battery is None else self.stored[rows],
        )
        self.decision, self._asked = decision, _Asked(rows, cars, situation)
        # The floor that a controller puts under every cap.
        building = w.building[rows, w.step[rows, decision, 0]]
        floor = service_floor(situation, building.minimum(situation.ahead.building[:, 0]))
        return replace(situation, peaks=situation.peaks.where(situation.peaks >= floor, floor))

    def apply(self, orders: Orders) -> None:
        """Carry out the orders for what `observe` gave, until the next decision."""
        assert self._asked is not None
        (rows, cars, seen), w, facility = self._asked, self.windows, self.timeline.facility
        edges, steps = w.edges[rows, self.decision], w.step[rows, self.decision]
        of_steps = rows[:, None], steps
        active, building = w.active[of_steps], w.building[of_steps]
        there = torch.minimum(w.go[cars][..., None], edges[:, None]).diff()
        hours, need = edges.diff(), w.need[cars]
        plugged = Plugged(hours, there, w.draws[cars], facility.intake, seen.circuits)
        left = (need - seen.delivered) * seen.drawing
        if (stored := seen.stored) is None:
            total = hours * budget(orders, active.transpose(0, 1), building.T, facility.limit).T
            left, drawn = plugged.serve(orders.claim, orders.ceiling, orders.rank, left, total)
        else:
            left, drawn, stored, worn = _with_battery(
                facility, plugged, orders, left, stored, active, building
            )
            self.stored = self.stored.index_put((rows,), stored)
            self.wear = self.wear.index_put(of_steps, worn, accumulate=True)
        after = torch.where(seen.drawing, need - left, seen.delivered)
        self.delivered = self.delivered.index_put(cars, after)
        begins = (after >= _BEGUN_KWH) & (seen.delivered < _BEGUN_KWH)
        self._begun[cars] = edges[:, :1].where(begins, self._begun[cars])
        self.energy = self.energy.index_put(of_steps, drawn, accumulate=True)

        load = self.energy[of_steps] / facility.clock.step_hours + building
        counted = active & self._plain & (hours > 0)[..., None]
        if facility.battery is not None:  # which may yet take back some of a step's energy
            ends = (edges[:, 1:] / facility.clock.step_hours + INSTANT) % 1 < 2 * INSTANT
            counted = counted & ends[..., None]
        load = (load[..., None] * counted).amax(1)
        # A load that merely keeps to the cap would tie with it by rounding, and take its gradient.
        risen = load.where(load > self._caps[rows].detach() + _SAME, load.detach() - _SAME)
        self._reached = self._reached.index_put((rows,), seen.peaks.maximum(risen))
        self._period[rows] = w.period[rows, steps[:, 0]]
        self._failures[rows] += ~orders.planned
        self.decision += 1

    def trajectory(self) -> Trajectory:
        stored = torch.stack([self.stored_before, self.stored], 1)
        return Trajectory(
            self.energy, self.delivered, self._caps, self._failures, self.wear, stored, self._begun
        )

    def _paid_for(self, rows: Tensor, step: Tensor) -> Tensor:
        """(B, C) kW by the window's earlier days, where `step` (B,) begins a day; else 0."""
        w, conditions = self.windows, self.timeline.conditions
        found = np.zeros((len(rows), len(self._plain)))
        for place, (row, count) in enumerate(zip(rows.tolist(), step.tolist(), strict=True)):
            first = self.timeline.steps.start + int(w.first[row])
            if count and np.diff(conditions.calendar.day[first + count - 1 :][:2, 0]):
                load = self.energy[row] / conditions.clock.step_hours + w.building[row]
                calendar = conditions.calendar.of(slice(first, first + count + 1))
                kw = load[: count + 1].detach().cpu().numpy()
                found[place] = conditions.bill.paid_for(calendar, kw, np.array([count]))[0]
        return w.price.new_tensor(found)

    def _peaks(self, rows: Tensor, step: Tensor) -> Tensor:
        """(B, C) kW reached before `step` (B,), by the building also while no car drew."""
        w = self.windows
        periods = w.period[rows, step]
        reached = self._reached[rows].where(self._period[rows] == periods, 0.0)
        if self.timeline.facility.battery is not None:  # which has decisions at every step
            return reached if self._plain.all() else reached.maximum(self._paid_for(rows, step))
        alone = w.alone[rows, step]
        return reached.where(reached >= alone, alone)


def _with_battery(
    facility: Facility,
    plugged: Plugged,
    orders: Orders,
    left: Tensor,
    stored: Tensor,
    active: Tensor,
    building: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """As `Plugged.serve`, with the battery's kWh; and what it then holds, and its wear (B, J)."""
    battery, drawn, worn = facility.battery, [], []
    assert battery is not None
    for part, length in enumerate(plugged.hours.unbind(1)):
        others = building[:, part] - storage.lent(
            battery, orders, stored, facility.clock.step_hours
        )
        total = length * budget(orders, active[:, part], others, facility.limit)
        given = orders.claim, orders.ceiling, orders.rank, left, total[:, None]
        left, cars = plugged.during(part).serve(*given)
        others = building[:, part] + cars[:, 0] / length.clamp(min=INSTANT)
        beside = others, active[:, part], facility.limits, length
        kw = storage.set_point(battery, orders, stored, *beside)
        stored = battery.after(kw, stored, length)
        drawn.append(cars[:, 0] + kw * length)
        worn.append(battery.wear_per_kwh * (-kw * length).relu())
    return left, torch.stack(drawn, 1), stored, torch.stack(worn, 1)


def simulate(policy: Policy, timeline: Timeline, windows: Windows, start: Start) -> Trajectory:
    """Run each window from `start`. Differentiable."""
    # Once it has freed so large a block, glibc keeps the memory of each decision's tensors for the
    # next. Faulting it in anew takes an eighth of the time.
    np.empty(30 << 20, np.uint8)
    loop, caps = ClosedLoop(), policy.caps(windows.targets[:, 0], start.peaks)
    loop.begin(timeline, windows, start, policy.foresight, caps)
    while (situation := loop.observe()) is not None:
        loop.apply(policy(situation))
    return loop.trajectory()


@torch.no_grad()
def follow(
    policy: Policy,
    timeline: Timeline,
    windows: Windows,
    guess: Start | None = None,
    passes: int | None = None,
) -> Course:
    """Run a whole timeline, with the result of running it from first to last.

    All windows run at once, each from a guess at how it begins. Those whose guess proves wrong run
    again, until none does; or for at most `passes`, which gives an estimate.
    """
    whole = torch.ones_like(windows.first, dtype=torch.bool)
    return _settled(
        policy, timeline, windows, whole, _completed(guess, timeline, windows), None, passes
    )[0]


@torch.no_grad()
def follow_in_stages(
    stages: Sequence[float],
    policy_at: Callable[[float, Course | None], Policy],
    timeline: Timeline,
    windows: Windows,
    guess: Start | None = None,
) -> Course:
    """As `follow`, with a new policy at each of the times `stages`, made from the course so far.

    Windows must begin at those times, the first of which is the timeline's start.
    """
    guess, begins = _completed(guess, timeline, windows), windows.edges[:, 0, 0] + INSTANT
    course = found = None
    for begin, end in zip(stages, [*stages[1:], math.inf], strict=True):
        among = (begins >= begin) & (begins < end)
        if course is not None and course.start is not None:
            # The first window's start is known, and its peaks are a good guess for the others.
            first = among.nonzero()[:1, 0]
            guess = _taken(guess, course.start, first)._replace(peaks=course.start.peaks)
        course, found = _settled(policy_at(begin, course), timeline, windows, among, guess, found)
    assert course is not None
    return course


def _completed(guess: Start | None, timeline: Timeline, windows: Windows) -> Start:
    if guess is None:
        so_far = (windows.edges[:, 0, :1] - windows.come).clamp(min=0) * windows.draws
        guess = Start(so_far.minimum(windows.need), torch.zeros_like(windows.share[:, 0]))
    return guess._replace(stored=_half_full(timeline, windows)) if guess.stored is None else guess


def _taken(start: Start, other: Start, rows: Tensor) -> Start:
    pairs: Any = zip(start, other, strict=True)
    return Start(*(old.index_put((rows,), new[rows]) for old, new in pairs))


def _settled(
    policy: Policy,
    timeline: Timeline,
    windows: Windows,
    among: Tensor,
    start: Start,
    found: Trajectory | None,
    passes: int | None = None,
) -> tuple[Course, Trajectory]:
    """Run the windows `among` (B,) until each begins as the one before it ends."""
    (rows,), battery = among.nonzero(as_tuple=True), timeline.facility.battery
    for done in itertools.count(1):
        again = simulate(policy, timeline, windows[rows], start.of(rows))
        found = found or Trajectory(*(x.new_zeros(len(windows), *x.shape[1:]) for x in again))
        found = Trajectory(*(a.index_put((rows,), b) for a, b in zip(found, again, strict=True)))
        course, true = _joined(timeline, windows, found)
        wrong = ((true.delivered - start.delivered).abs() > _SAME).any(1)
        if battery is not None and true.stored is not None:
            wrong |= (true.stored - found.stored[:, 0]).abs() > _SAME_SHARE * battery.kwh
        wrong = among & (wrong | _matters(policy, windows, start.peaks, true.peaks))
        if done == passes or not wrong.any():
            break
        if done > 2 and passes is None:
            # One that follows a wrong window would mostly run for nothing.
            wrong[1:] &= ~wrong[:-1].clone()
        (rows,) = wrong.nonzero(as_tuple=True)
        start = _taken(start, true, rows)
    assert found is not None
    return course._replace(start=true), found


def _half_full(timeline: Timeline, windows: Windows) -> Tensor:
    battery = timeline.facility.battery
    return torch.full_like(windows.cheap_price, battery.level(0.5) if battery else 0.0)


def _matters(policy: Policy, windows: Windows, guessed: Tensor, true: Tensor) -> Tensor:
    """(B,) whether the true peaks would give other caps than the guessed ones."""
    caps = [policy.caps(windows.targets[:, 0], each).clamp(max=1e12) for each in (guessed, true)]
    return ((caps[0] - caps[1]).abs() > _SAME).any(1)


def _joined(timeline: Timeline, windows: Windows, found: Trajectory) -> tuple[Course, Start]:
    """The windows end to end, and the start that each one's forerunners leave it."""
    conditions, steps = timeline.conditions, timeline.steps
    energy = found.energy[windows.inside].cpu().numpy()
    entries, ends = windows.entries.cpu().numpy(), found.delivered.cpu().numpy()
    delivered, carried = np.zeros(len(timeline.rows) + 1), np.zeros_like(ends)
    for window, cars in enumerate(entries):
        carried[window], delivered[cars] = delivered[cars] * (cars >= 0), ends[window]

    calendar = conditions.calendar.of(steps)
    load = energy / conditions.clock.step_hours + conditions.building.values[steps]
    first = windows.first.cpu().numpy()
    so_far = conditions.bill.paid_for(calendar, load, first)
    failures = np.zeros(len(energy), dtype=int)
    failures[first] = found.failures.cpu().numpy()
    stored = torch.cat([_half_full(timeline, windows)[:1], found.stored[:-1, 1]])
    wear = found.wear[windows.inside].cpu().numpy()
    # No window gains by starting with more than it was left.
    wear[first] += ((found.stored[:, 0] - stored) * conditions.price[steps].mean()).cpu().numpy()
    delivered_by, peaks = (torch.as_tensor(x, device=stored.device) for x in (carried, so_far))
    begun = np.full(len(delivered), np.inf)
    np.minimum.at(begun, entries, found.begun.cpu().numpy())
    course = Course(energy, delivered[:-1], failures, wear=wear, begun=begun[:-1])
    return course, Start(delivered_by, peaks, stored)
