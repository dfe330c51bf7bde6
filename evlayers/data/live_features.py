"""Live features: how a day has gone so far, for the networks that compute set parameters.

They are the last columns of the days' features, of order one, and zero in a day-ahead plan.
"""

import torch
from torch import Tensor

from evlayers.data.outlook import Expectation, Progress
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


def live_features(
    revised: Days, progress: Progress, prior: Expectation, belief: Expectation
) -> tuple[Tensor, Tensor]:
    """(B, ·) for the days and (B, N, ·) for the vehicles, in the order of the names above.

    `prior` is what was expected before the day, and `belief` what is expected now.
    """
    hours = revised.step_hours
    listed = prior.departure > prior.arrival
    fleet = listed.sum(-1).clamp(min=1).to(revised.dtype)
    total = progress.delivered + belief.energy
    stay = (hours * revised.presence.sum(-1)).clamp(min=hours)
    even_peak = ((belief.energy / stay).unsqueeze(-1) * revised.presence).sum(1).amax(-1)
    spare = torch.zeros_like(fleet)
    if progress.peak is not None:
        spare = (progress.peak - revised.base_loads()[:, progress.step]).clamp(min=0)
    day = [
        torch.full_like(fleet, progress.step / revised.steps),
        (progress.arrived & listed).sum(-1) / fleet,
        (progress.finished & listed).sum(-1) / fleet,
        _share(progress.delivered.sum(-1), total.sum(-1)),
        _share(spare, spare + even_peak),
    ]
    vehicle = [
        *(column.unsqueeze(-1).expand_as(total) for column in day),
        (progress.arrived & ~progress.finished).to(revised.dtype),
        _share(progress.delivered, total),
        2 * _share(total - prior.energy, total + prior.energy),
        torch.tanh((belief.arrival - prior.arrival) / _TYPICAL_HOURS),
        torch.tanh((belief.departure - prior.departure) / _TYPICAL_HOURS),
        torch.exp(-stay / _TYPICAL_HOURS),
        2 * torch.tanh((belief.departure - belief.early_departure) / _TYPICAL_HOURS),
    ]
    return torch.stack(day, -1), torch.stack(vehicle, -1) * listed.unsqueeze(-1)


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return part / whole.clamp(min=1e-3)
