"""Cars at their stations, as tensors."""

import numpy as np
import torch
from torch import Tensor

from evlayers.circuits import Circuits
from evlayers.data.wiring import Wiring


def circuits_at(wiring: Wiring, places: Tensor, present: Tensor) -> Circuits | None:
    """The circuits of cars at `places` (B, N), with limits (B, M, 1); None if the site has none.

    Cars that are not `present` (B, N) are padding.
    """
    if not len(wiring.limits):
        return None

    def of_cars(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values.T, device=places.device)[places].mT * present[:, None]

    limits = torch.as_tensor(wiring.limits, device=places.device)[:, None]
    angles = None if wiring.angles is None else of_cars(wiring.angles)
    return Circuits(of_cars(wiring.weights), limits.expand(len(places), -1, 1), angles)
