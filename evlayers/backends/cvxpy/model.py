"""A CVXPY problem written straight from tensors, and solved by a `CvxpyLayer` that is reused."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch
from cvxpy.expressions.leaf import Leaf
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from evlayers.backends.cvxpy.solver import CheckedSolver
from evlayers.plan import Status

_CACHED_LAYERS = 64
_layers: OrderedDict[Hashable, CvxpyLayer] = OrderedDict()
_lock = threading.Lock()


class Model:
    """Collects constraints, and remembers the tensor behind each parameter."""

    def __init__(self) -> None:
        self.constraints: list[cp.Constraint] = []
        self._tensors: dict[int, Tensor] = {}

    def parameter(self, value: Tensor | float, nonneg: bool = False) -> cp.Parameter:
        tensor = torch.as_tensor(value, dtype=torch.float64)
        parameter = cp.Parameter(tuple(tensor.shape), nonneg=nonneg)
        parameter.save_value(tensor.detach().numpy())
        self._tensors[parameter.id] = tensor
        return parameter

    def require(self, *constraints: cp.Constraint) -> None:
        self.constraints += constraints

    def named(self, expression: cp.Expression) -> cp.Variable:
        """A variable equal to an affine expression. Unlike that, a parameter may multiply it."""
        variable = cp.Variable(expression.shape)
        self.require(variable == expression)
        return variable

    def above(self, expression: cp.Expression) -> cp.Variable:
        """A variable no less than a convex expression."""
        variable = cp.Variable(expression.shape)
        self.require(variable >= expression)
        return variable

    def minimise(
        self, objective: cp.Expression, outputs: Sequence[cp.Variable], tolerance: float
    ) -> tuple[Status, Sequence[Tensor]]:
        """The status, and the values of `outputs`: zeros with a zero gradient unless solved."""
        leaves: dict[int, tuple[int, Leaf]] = {}
        key = _structure([objective, self.constraints, list(outputs)], leaves)
        parameters = [leaf for _, leaf in leaves.values() if isinstance(leaf, cp.Parameter)]
        with _lock:
            if key not in _layers:
                problem = cp.Problem(cp.Minimize(objective), self.constraints)
                _layers[key] = CvxpyLayer(problem, parameters, list(outputs), CheckedSolver())
                if len(_layers) > _CACHED_LAYERS:
                    _layers.popitem(last=False)
            _layers.move_to_end(key)
            layer = _layers[key]
        status: list[Status] = []
        tensors = [self._tensors[parameter.id] for parameter in parameters]
        values = layer(*tensors, solver_args={"tolerance": tolerance, "report": status.append})
        # A tensor that this day does not use gets a zero gradient, as optimisers expect, not None.
        unused = (self._tensors[key] for key in self._tensors.keys() - leaves.keys())
        zero = sum(0 * tensor.sum() for tensor in unused if tensor.requires_grad)
        return status[0], [value + zero for value in values]


def _structure(node: Any, leaves: dict[int, tuple[int, Leaf]]) -> Hashable:
    """All that compiling depends on: the expression tree without its parameters' values.

    Reading it off the tree means that a function of the user's can never be served a stale layer.
    """
    if isinstance(node, cp.Variable | cp.Parameter):
        number, _ = leaves.setdefault(node.id, (len(leaves), node))
        return type(node), number, node.shape, _structure(list(node.attributes.values()), leaves)
    if isinstance(node, cp.Constant):
        return _structure(node.value, leaves)
    if isinstance(node, type):
        return node.__module__, node.__qualname__
    if hasattr(node, "get_data"):
        data = node.get_data() or []
        if isinstance(node, cp.Constraint):
            data = data[:-1]  # the last entry is its serial number
        return _structure([type(node), node.args, data], leaves)
    if isinstance(node, list | tuple):
        return tuple(_structure(item, leaves) for item in node)
    if scipy.sparse.issparse(node):
        entries = node.tocoo()
        return _structure([node.shape, entries.data, *entries.coords], leaves)
    if isinstance(node, np.ndarray):
        return node.shape, node.dtype.str, node.tobytes()
    return repr(node)
