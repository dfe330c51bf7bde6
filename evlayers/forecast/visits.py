"""The forecaster: a predictive distribution over a car's whole visit.

Each past visit stands for a logistic mixture component in `log(1 + hours)` and `log(1 + kWh)`. Its
tails are heavy, so something is still expected of a car that has outstayed every visit on record.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from evlayers._utils.activations import Tanh
from evlayers.forecast import memory

# The last axis of a mixture (..., M, 5), whose components are in order of stay.
CENTRE, SCALE, LOG_WEIGHT = slice(0, 2), slice(2, 4), 4
_USUAL_SCALE = (0.05, 0.12)
_DECLARED_SCALE = 0.02
_USUAL_TRUST = 0.3  # the share of a change in declarations that the outcome follows


class Forecaster(nn.Module):
    """From past visits like this one, (..., M, F), to a mixture of `M` components, (..., M, 5).

    A component is the centres and scales of `log(1 + hours)` and `log(1 + kWh)`, and a log-weight.
    Untrained, it keeps the past visits' own weights. Its network re-weights, moves and widens them.

    Args:
        hidden: units of the network.
        outside: the number of outside features, which follow the 40 of each past visit.
        network: takes the usual one's place: from all features to 7 corrections, on the last axis
            and in float32. Zeros correct nothing.
    """

    def __init__(
        self, hidden: int = 32, outside: int = 0, network: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.inputs = memory.COLUMNS + outside if network is None else None
        last = nn.Linear(hidden or memory.COLUMNS + outside, 7)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        first = [nn.Linear(memory.COLUMNS + outside, hidden), Tanh()] if hidden else []
        self.network: nn.Module = nn.Sequential(*first, last) if network is None else network

    def forward(self, analogues: Tensor) -> Tensor:
        analogues = analogues[..., : self.inputs]
        visits, prior = analogues[..., :2], analogues[..., memory.LOG_WEIGHT, None]
        gaps = analogues[..., memory.DECLARED_STAY_GAP : memory.DECLARED_NEED_GAP + 1]
        centred = [visits - 2.2, prior.clamp(min=-8) / 2 + 2, analogues[..., 3:].clamp(-4, 4)]
        weight, shift, trust, width = self.network(torch.cat(centred, -1)).split([1, 2, 2, 2], -1)
        centre = visits + 0.3 * shift + (_USUAL_TRUST + 0.5 * trust) * gaps
        scale = width.clamp(-3, 3).exp() * width.new_tensor(_USUAL_SCALE)
        prospects = torch.cat([centre, scale, (prior + weight).log_softmax(-2)], -1).double()
        order = centre[..., :1].argsort(dim=-2, stable=True)
        return prospects.gather(-2, order.expand_as(prospects))

    def fingerprint(self) -> bytes | None:
        """Equal only where forecasts are; None with a user's network, or while it learns."""
        parameters = list(self.parameters())
        learns = torch.is_grad_enabled() and any(each.requires_grad for each in parameters)
        if learns or self.inputs is None:
            return None
        weights = nn.utils.parameters_to_vector(parameters)
        return f"{self.network}{weights.device}".encode() + weights.numpy(force=True).tobytes()


class Declarations(nn.Module):
    """A forecast that believes the driver, and takes the site's median for what is not declared."""

    def forward(self, analogues: Tensor) -> Tensor:
        centre = analogues[..., :1, :2].double()
        return torch.cat([centre, 0 * centre + _DECLARED_SCALE, 0 * centre[..., :1]], -1)


def no_prospects(device: torch.device) -> Tensor:
    """(1, 5), for the padding of a site without cars."""
    return torch.tensor([[0, 0, *_USUAL_SCALE, 0]], dtype=torch.float64, device=device)


def with_need(prospects: Tensor, kwh: float) -> Tensor:
    """The same stays, for a car whose need is known."""
    return _with_known(prospects, memory.NEED, kwh)


def with_stay(prospects: Tensor, hours: float) -> Tensor:
    """The same needs, for a car whose stay is known."""
    return _with_known(prospects, memory.STAY, hours)


def _with_known(prospects: Tensor, which: int, value: float) -> Tensor:
    known = prospects.clone()
    known[..., CENTRE][..., which] = math.log1p(value)
    known[..., SCALE][..., which] = _DECLARED_SCALE
    return known


def log_likelihood(prospects: Tensor, visits: Tensor) -> Tensor:
    """(...) of `visits` (..., 2), in hours and kWh."""
    scale = prospects[..., SCALE]
    apart = (visits.log1p().unsqueeze(-2) - prospects[..., CENTRE]) / scale
    density = (logsigmoid(apart) + logsigmoid(-apart) - scale.log()).sum(-1)
    return (prospects[..., LOG_WEIGHT] + density).logsumexp(-1)
