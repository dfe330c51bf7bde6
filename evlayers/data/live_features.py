"""Live features: how a day has gone so far, for the networks that compute set parameters.

They are the last columns of the days' features, of order one, and zero in a day-ahead plan.
"""

import torch
from torch import Tensor

from evlayers.data.beliefs import Expectation, Progress
from evlayers.days import Days

LIVE_DAY_FEATURES = ("elapsed", "fleet_arrived", "fleet_finished", "fleet_delivered", "headroom")
LIVE_VEHICLE_FEATURES = (
    *LIVE_DAY_FEATURES,
    "plugged_in",
    "delivered",
    "need_change",
    "arrival_change",
    "departure_change",
    "urgency",
    "departure_doubt",
)
_TYPICAL_HOURS = 4.0


def fleet_totals(progress: Progress, prior: Expectation) -> Tensor:
    """(B, 4) how many vehicles are listed, have arrived and have finished, and the kWh so far."""
    listed = prior.departure > prior.arrival
    counts = torch.stack([listed, progress.arrived & listed, progress.finished & listed], -1)
    return torch.cat([counts.sum(1), progress.delivered.sum(1, keepdim=True)], -1)


def live_features(
    revised: Days, progress: Progress, prior: Expectation, belief: Expectation, totals: Tensor
) -> tuple[Tensor, Tensor]:
    """(B, ·) for the days and (B, N, ·) for the vehicles, in the order of the names above.

    `prior` is what was expected before the day, and `belief` what is expected now. They may lack
    vehicles that have finished, which `totals`, from `fleet_totals`, still counts.
    """
    hours = revised.step_hours
    listed, arrived, finished, delivered = totals.unbind(-1)
    fleet = listed.clamp(min=1)
    total = progress.delivered + belief.energy
    stay = (hours * revised.presence.sum(-1)).clamp(min=hours)
    rate = (belief.energy / stay).to(revised.dtype)
    even_peak = (rate.unsqueeze(1) @ revised.presence).amax((1, 2))
    spare = torch.zeros_like(fleet)
    if progress.peak is not None:
        spare = (progress.peak - revised.base_loads()[:, progress.step]).clamp(min=0)
    day = [
        torch.full_like(fleet, progress.step / revised.steps),
        arrived / fleet,
        finished / fleet,
        _share(delivered, delivered + belief.energy.sum(-1)),
        _share(spare, spare + even_peak),
    ]
    vehicle = [
        progress.arrived & ~progress.finished,
        _share(progress.delivered, total),
        2 * _share(total - prior.energy, total + prior.energy),
        torch.tanh((belief.arrival - prior.arrival) / _TYPICAL_HOURS),
        torch.tanh((belief.departure - prior.departure) / _TYPICAL_HOURS),
        torch.exp(stay / -_TYPICAL_HOURS),
        2 * torch.tanh((belief.departure - belief.early_departure) / _TYPICAL_HOURS),
    ]
    of_days = torch.stack(day, -1)
    shared = of_days.unsqueeze(1).expand(*total.shape, -1)
    of_vehicles = torch.cat([shared, torch.stack(vehicle, -1)], -1)
    return of_days, of_vehicles * (prior.departure > prior.arrival).unsqueeze(-1)


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return part / whole.clamp(min=1e-3)
