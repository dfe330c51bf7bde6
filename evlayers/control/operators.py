"""Rule-based operators: what a site does without a plan.

Like a load manager, each reacts within the step to who is plugged in and drawing. A `cap` is in kW
for the whole site, base load included: a number or (B,). The site's limit and circuits hold too.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from evlayers.data.beliefs import Expectation
from evlayers.data.outlook import Outlook, outlook_for
from evlayers.days import Days
from evlayers.errors import InputError
from evlayers.plan import Costs
from evlayers.simulation.observer import Observer
from evlayers.simulation.replay import Outcome, Simulation, require_same_days
from evlayers.simulation.sharing import share_out

Cap = Tensor | float | None


def uncontrolled(actual: Days, costs: Costs) -> Outcome:
    """Everyone charges at once, sharing the site limit in proportion to what each can take."""
    return constant_cap(actual, costs, None)


def constant_cap(actual: Days, costs: Costs, cap: Cap) -> Outcome:
    """Uncontrolled charging under `cap`."""
    simulation = Simulation(actual)
    for budget in _budgets(actual, cap):
        room = simulation.room()
        simulation.take(share_out(room, room, None, budget, simulation.wires()))
    return simulation.outcome(costs)


def earliest_deadline(
    expected: Days, actual: Days, costs: Costs, cap: Cap = None, outlook: Outlook | None = None
) -> Outcome:
    """Under `cap`, serve first the vehicles that are expected to leave first."""
    return _by_priority(expected, actual, costs, cap, outlook, lambda belief, _: belief.departure)


def least_laxity(
    expected: Days, actual: Days, costs: Costs, cap: Cap = None, outlook: Outlook | None = None
) -> Outcome:
    """Under `cap`, serve first the vehicles that are expected to have the least time to spare."""

    def latest_start(belief: Expectation, limits: Tensor) -> Tensor:
        return belief.departure - belief.energy / limits

    return _by_priority(expected, actual, costs, cap, outlook, latest_start)


def _by_priority(
    expected: Days,
    actual: Days,
    costs: Costs,
    cap: Cap,
    outlook: Outlook | None,
    rank: Callable[[Expectation, Tensor], Tensor],
) -> Outcome:
    require_same_days(expected, actual)
    beliefs = outlook_for(expected, outlook).beliefs()
    simulation = Simulation(actual)
    observer = Observer(simulation)
    limits = expected.charger_limits().clamp(min=1e-9)
    for budget in _budgets(actual, cap):
        room, wires = simulation.room(), simulation.wires()
        scarce = room.sum(1, keepdim=True) > budget
        if wires is not None:
            loads = (wires.parts.abs() @ room[:, None, :, None]).norm(dim=(2, 3))
            scarce = scarce | (loads > wires.limit).any(1, keepdim=True)
        # Forecasts are dear, and only those who compete for too little power need one.
        rivals = ((room > 0) & scarce).flatten().nonzero()[:, 0]
        if not len(rivals):
            simulation.take(room)
            continue
        progress = observer.progress(with_peak=False).of(rivals)
        belief = beliefs.expect(progress, actual.step_hours, rivals)
        ranks = torch.zeros_like(room).put(rivals, rank(belief, limits.take(rivals)).to(room))
        simulation.take(share_out(torch.zeros_like(room), room, ranks, budget, wires))
    return simulation.outcome(costs)


def _budgets(actual: Days, cap: Cap) -> tuple[Tensor, ...]:
    """For each step, the (B, 1) kWh that vehicles may take together. Always finite."""
    limit = actual.site_limits()
    if isinstance(cap, Tensor):
        if cap.shape not in ((), (len(actual),)):
            raise InputError(f"cap has shape {tuple(cap.shape)}; give one number, or one a day")
        limit = limit.clamp(max=cap.reshape(-1, 1))
    elif cap is not None:
        if not cap >= 0:
            raise InputError(f"cap is {cap}; give 0 kW or more, or None for no cap")
        limit = limit.clamp(max=cap)
    budget = actual.step_hours * (limit - actual.base_loads()).clamp(min=0)
    return budget.clamp(max=2 * actual.energy.sum(1, keepdim=True)).unsqueeze(1).unbind(-1)
