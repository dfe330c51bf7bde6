"""Counting the operators that code launches."""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
# Their result, or its shape, has to reach the host.
_WAITING = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal}
_WAITING |= {aten._unique2, aten._linalg_check_errors}


def waits(func, args):
    """Whether the host has to wait for this operator."""
    masked = func.overloadpacket in (aten.index, aten.index_put, aten.index_put_) and any(
        index is not None and index.dtype == torch.bool for index in args[1]
    )
    return masked or func.overloadpacket in _WAITING


class Launches(TorchDispatchMode):
    """Counts operators, those that wait for the device, and the devices of their results."""

    def __init__(self):
        super().__init__()
        self.counts, self.waits, self.devices = Counter(), 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[func] += 1
        self.waits += waits(func, args)
        result = func(*args, **(kwargs or {}))
        found = [value for value in tree_leaves(result) if isinstance(value, torch.Tensor)]
        self.devices |= {value.device.type for value in found if value.ndim}
        return result
