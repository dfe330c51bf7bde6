"""C++ kernels, written once for a team of threads, and launched on the CPU or on a CUDA device.

`source/entries.cpp` lists them. `launch` runs one on every day of a batch.
"""

import os
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from evlayers.kernels import cpu, cuda
from evlayers.kernels.arguments import Arguments

__all__ = ["Arguments", "available", "launch"]


def available(like: Tensor) -> bool:
    """Whether kernels can work on this tensor: it is plain, and no one is tracing operators."""
    if type(like) is not Tensor or is_in_torch_dispatch_mode():
        return False
    if os.environ.get("EVLAYERS_KERNELS") == "0":
        return False
    if like.is_cpu:
        return cpu.library() is not None
    return like.is_cuda and cuda.device(like.device.index) is not None


def launch(name: str, arguments: Arguments, days: int, like: Tensor, effort: int) -> None:
    """Run a kernel on the device of `like`, which must be `available`.

    `effort` is about how many numbers it works through; a small launch stays on one CPU thread.
    """
    target: Any = cpu.library() if like.is_cpu else cuda.device(like.device.index)
    target.launch(name, arguments, days, effort)
