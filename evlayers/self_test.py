"""Every kernel on a few fixed days, forward and backward, against PyTorch's operators.

`python -m evlayers.self_test cuda:0` is a device's trial; a pass is kept in the user's cache.
"""

import copy
import math
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import torch
from torch import Tensor

import evlayers as ev
from evlayers import kernels
from evlayers.dayahead.outlook import Outlook, stay_presence
from evlayers.dayahead.replanning import revise
from evlayers.forecast.scenarios import draw
from evlayers.kernels import cuda, first_use
from evlayers.sets.base import Stays
from evlayers.sets.presence.refunds import refunded
from evlayers.site.intake import Intake
from evlayers.site.serving import Plugged

# Of a result's largest entry. Rounding leaves about 1e-9; one wrong step leaves far more.
AGREEMENT = 1e-5


class DisagreementError(Exception):
    """A kernel's result is not the reference's."""


def require_agreement(target: kernels.Target, place: torch.device) -> float:
    """The largest relative difference between kernels on `place` and operators on the CPU."""
    # A new thread has none of the caller's modes, such as `no_grad` or `autocast`.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_compare, _Unchecked(target), place).result()


class _Unchecked:
    """Hides a device, or the check of each answer would put the CPU's in its place."""

    def __init__(self, target: kernels.Target) -> None:
        if isinstance(target, cuda.Device):
            target = copy.copy(target)
            target.most_blocks = 2  # so that one of them takes a second day
        self.launch = target.launch


def _compare(target: kernels.Target, place: torch.device) -> float:
    worst = 0.0
    for name, case in _CASES.items():
        found, wanted = _run(case, target, place), _run(case, None, torch.device("cpu"))
        for ours, theirs in zip(found, wanted, strict=True):
            difference = float((ours - theirs).abs().max() / theirs.abs().max())
            if not difference <= AGREEMENT:
                raise DisagreementError(f"{name} differ from the reference by {difference:.0e}")
            worst = max(worst, difference)
    return worst


def _run(
    case: Callable[[Tensor], list[Tensor]], target: kernels.Target | None, place: torch.device
) -> list[Tensor]:
    """A case's results, and the gradient of a mixture of them in its numbers."""
    numbers = _scattered(6, 3, 12).to(place).requires_grad_()
    with kernels.using(target), torch.autograd.set_multithreading_enabled(False):
        results = case(numbers)
        loss = torch.stack([(x * _scattered(*x.shape).to(place)).sum() for x in results]).sum()
        results += torch.autograd.grad(loss, numbers)
    return [x.detach().cpu() for x in results]


def _scattered(*shape: int) -> Tensor:
    """Fixed numbers in (0, 1), which leave the user's random state alone."""
    count = torch.arange(1, math.prod(shape) + 1, dtype=torch.float64, device="cpu")
    return (count.square() * math.sqrt(2)).frac().view(shape)


def sample_days(count: int, vehicles: int, steps: int) -> ev.Days:
    """Generated working days under a site limit, on the CPU."""
    come, stay, need = _scattered(3, count, vehicles)
    presence = stay_presence(5 + 7 * come, 9 + 7 * come + 7 * stay, steps, 24 / steps)
    price = 0.05 + 0.05 * _scattered(count, steps)
    return ev.Days(price, presence, 4 + 16 * need, 7.0, 1.5 * vehicles, step_hours=24 / steps)


def _planned(numbers: Tensor, circuits: ev.Circuits | None = None, **model: object) -> list[Tensor]:
    days = sample_days(3, 12, 12).to(numbers.device)
    days = days.replace(price=days.price + 0.02 * numbers[0], energy=days.energy + numbers[1])
    layer = ev.ChargingLayer(shortfall_price=0.3, smoothing=0.01, tolerance=1e-6, **model)  # type: ignore[arg-type]
    plan = layer.to(numbers.device)(days.replace(circuits=circuits))
    return [plan.power, plan.objective, ev.replay(plan, days).cost]


def _robust_plans(numbers: Tensor) -> list[Tensor]:
    stays = ev.presence.KL(ev.presence.Shifts(departure=(-1.5, 0, 1.5)), gamma=0.1)
    return _planned(numbers, price=ev.price.Ball(0.02), presence=stays, demand_charge=0.1)


def _wired_plans(numbers: Tensor) -> list[Tensor]:
    line = torch.arange(12, device=numbers.device, dtype=torch.float64) % 3
    weights = torch.stack([line != 0, line != 1]).double()
    circuits = ev.Circuits(weights, line.new_full((2,), 8.0), 120 * line)
    return _planned(numbers, circuits, battery=ev.Battery(20, 5, 0.9, 0.01))


def _real_plans(numbers: Tensor) -> list[Tensor]:
    """Several warps of vehicles, 150 kB of shared memory, and the default tolerance."""
    days = sample_days(3, 50, 96).to(numbers.device)
    days = days.replace(price=days.price + 0.02 * numbers[0].repeat(1, 8))
    layer = ev.ChargingLayer(ev.price.Ball(0.02), shortfall_price=0.3, smoothing=0.01)
    plan = layer.to(numbers.device)(days)
    return [plan.power, plan.objective, ev.replay(plan, days).cost]


def _expectations(numbers: Tensor) -> list[Tensor]:
    come, stay, need, weights = _scattered(4, 3, 12, 5).to(numbers.device)
    arrival, level, came = (12 * come).sort().values, numbers[2].detach(), 14 * numbers[3].detach()
    outlook = Outlook(arrival, arrival + 8 * stay, 20 * need, weights, level)
    return list(outlook.expect(ev.Progress(9, 15 * numbers[4], came < 9, came < 2, arrival=came)))


def _visits(numbers: Tensor) -> list[Tensor]:
    prospects = _scattered(3, 12, 9, 5).to(numbers.device) * numbers.new_tensor([3, 3, 1, 1, 2])
    return list(draw(prospects + numbers[2, ..., None, None], 4 * numbers[0], 4 * numbers[1], 8))


def _served(numbers: Tensor) -> list[Tensor]:
    """Orders that are carried out, with and without ranks, and the refunds of some stays."""
    claim, ceiling, left, price, draws, rank = numbers
    there, total = _scattered(3, 12, 2).to(numbers.device), 3 * price[:, :2]
    cars = Plugged(there.amax(1), there, draws.detach(), Intake())
    with torch.no_grad():
        ranked = cars.serve(claim / 4, ceiling, rank, left, total)
    stays = Stays(None, (_scattered(3, 12, 4, 12).to(numbers.device) - 0.5).relu())
    refund = refunded(stays, price).refund
    assert refund is not None
    return [*cars.serve(claim, ceiling, None, left, total), ranked[0] * left, refund]


def _rules(numbers: Tensor) -> list[Tensor]:
    days, costs = sample_days(3, 12, 12).to(numbers.device), ev.Costs()
    ranked = ev.operators.least_laxity(days, days, costs, 9.0).power
    return [numbers[0, ..., None] * ranked, ev.operators.constant_cap(days, costs, 9.0).power]


def _revised_days(numbers: Tensor) -> list[Tensor]:
    """Their live features, and a plan for them that is topped up."""
    days = sample_days(3, 12, 12).to(numbers.device)
    days = days.replace(vehicle_features=days.presence, day_features=days.price)
    came, outlook = 14 * numbers[0].detach(), replace(Outlook.of(days), live_features=True)
    progress = ev.Progress(5, 5 * numbers[1], came < 10, came < 2, 12 + 4 * numbers[2, :, 0], came)
    days = revise(days, progress, outlook)
    layer = ev.ChargingLayer(demand_charge=0.1, shortfall_price=0.3, smoothing=0.01, tolerance=1e-6)
    assert days.day_features is not None and days.vehicle_features is not None
    return [days.day_features, days.vehicle_features, ev.top_up(layer(days), days).power]


_CASES = {
    "robust plans": _robust_plans,
    "plans under circuits": _wired_plans,
    "expected stays": _expectations,
    "drawn visits": _visits,
    "served orders": _served,
    "rules": _rules,
    "revised days": _revised_days,
    "plans of real size": _real_plans,
}


def main(name: str) -> int:
    """Try a device's kernels, and print what is wrong with them."""
    try:
        place = torch.device(name)
        require_agreement(cuda.Device(place), place)
    except Exception as error:  # whatever it is, it is the finding
        print(str(error) or type(error).__name__)
        return 1
    first_use.record_pass(place)
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:] or ["cuda:0"]))
