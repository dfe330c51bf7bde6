"""How large an error is, measured by a set: the least factor by which the set must grow."""

import numpy as np
import torch
from torch import Tensor

from evlayers.sets.regions import Box, Region, UnitBall

# An error counts as outside a flat ellipsoid if this share of it is left unexplained.
_OFF_PLANE = 1e-6


def gauge(directions: Tensor | None, region: Region, errors: Tensor) -> Tensor:
    """(B,) `min s` such that `errors` (B, T) is `s·Σ_k u_k·directions[k]` for a `u` in `region`."""
    if directions is None and isinstance(region, Box):
        sizes = errors.abs() / region.radius.where(region.radius > 0, 1.0)
        return sizes.where((region.radius > 0) | (errors == 0), torch.inf).amax(-1)
    if directions is not None and isinstance(region, UnitBall):
        weights = errors[:, None] @ torch.linalg.pinv(directions, rtol=1e-12)
        missed = ((weights @ directions)[:, 0] - errors).norm(dim=-1)
        inside = missed <= _OFF_PLANE * errors.norm(dim=-1)
        return weights[:, 0].norm(dim=-1).where(inside, torch.inf)
    return _by_duality(directions, region, errors)


def _by_duality(directions: Tensor | None, region: Region, errors: Tensor) -> Tensor:
    """`max eᵀx` over `σ(x) ≤ 1`, which needs only the counterpart. On the CPU, with no gradient."""
    import cvxpy as cp

    def of_day(tensor: Tensor, day: int) -> np.ndarray:
        return tensor.detach().expand(len(errors), *tensor.shape[1:])[day].cpu().numpy()

    sizes = []
    for day in range(len(errors)):
        error = of_day(errors, day)
        unit = np.abs(error).max() or 1.0
        rows = np.eye(len(error)) if directions is None else of_day(directions, day)
        load = cp.Variable((1, len(error)))
        data = {name: cp.Constant(of_day(x, day)[None]) for name, x in region.tensors().items()}
        bound, constraints = region.counterpart(load @ (rows / unit).T, dict(data))
        problem = cp.Problem(cp.Maximize(load[0] @ (error / unit)), [bound <= 1, *constraints])
        sizes.append(max(problem.solve(solver=cp.CLARABEL), 0.0))
    return errors.new_tensor(sizes)
