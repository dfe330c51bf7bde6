"""A device that holds values, and refuses what CUDA would: mixed devices, and `.numpy()`.

    def job(device): ...  # at the top level of a module; returns what JSON can hold
    assert on_simulated_device(job) == pytest.approx(job(torch.device("cpu")))

PyTorch cannot forget a device, so the job runs in a process of its own. The arithmetic is the
CPU's, and so are the kernels: this shows that every tensor is in the right place, and counts what
a device would be asked to do. It says nothing of speed.
"""

import json
import os
import subprocess
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from evlayers import kernels
from tests.launches import waits

NAME = "simulated"
aten = torch.ops.aten
# As on CUDA, these take the host's tensors: as the source of a copy, or as indices.
_COPIES = {aten._to_copy, aten.copy_}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_ALLOCATING = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten._unsafe_view}

# Of the device: "operators", of which "free" only view or reserve memory; "kernels"; and "waits".
asked = Counter()


def on_simulated_device(job):
    """What `job(device)` returns. If it fails, so does this, with its traceback."""
    import pytest

    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this PyTorch has no devices written in Python")
    command = [sys.executable, "-m", __name__, job.__module__, job.__name__]
    paths = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, env=paths, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


class Resident(torch.Tensor):
    """A tensor on the device. `values` is its memory."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = values.shape, values.stride(), values.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=f"{NAME}:0")
        tensor.values = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    def tolist(self):
        asked["waits"] += 1
        return self.values.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError(f"can't convert a {NAME} tensor to numpy; use Tensor.cpu() first")
        return self.values.numpy(force=True).copy()

    def __repr__(self):
        return f"{self.values} on {NAME}"


def _mapped(change, value):
    if isinstance(value, list | tuple):
        return type(value)(_mapped(change, part) for part in value)
    return change(value) if isinstance(value, torch.Tensor) else value


def _run(func, args, kwargs):
    residents, strangers = {}, []

    def unwrap(tensor):
        if isinstance(tensor, Resident):
            residents[id(tensor.values)] = tensor
            return tensor.values
        strangers.append(tensor)
        return tensor

    plain = _mapped(unwrap, args)
    options = {name: _mapped(unwrap, value) for name, value in kwargs.items()}
    packet, target = func.overloadpacket, options.get("device")
    if residents and packet not in _COPIES:
        indices = args[1] if packet in _INDEXING and isinstance(args[0], Resident) else ()
        written = func._schema.is_mutable and isinstance(args[0], torch.Tensor)
        for tensor in strangers:
            scalar = tensor.ndim == 0 and not (written and tensor is args[0])
            if not (scalar or any(tensor is index for index in indices)):
                raise RuntimeError(f"{func} was given tensors on both {NAME} and the CPU")
    resident = bool(residents) if target is None else target.type == NAME
    if resident and target is not None:
        options["device"] = torch.device("cpu")
    if resident or residents:
        free = func.is_view or packet in _ALLOCATING
        asked.update(operators=1, free=free, waits=waits(func, args) or not resident)
    result = func(*plain, **options)
    if func._schema.is_mutable and result is plain[0]:
        return args[0]
    if not resident:
        return result
    if func._schema.is_mutable:
        return _mapped(lambda x: residents[id(x)] if id(x) in residents else Resident(x), result)
    return _mapped(Resident, result)


class _Operators(TorchDispatchMode):
    """Catches the operators that make a tensor from none."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Uploads(TorchFunctionMode):
    """Catches what goes from Python's or NumPy's memory to the device past all operators."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.Tensor.new_tensor:
            func, kwargs = torch.tensor, {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            args = args[1:]
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") is not None:
            device = kwargs.pop("device")
            return func(*args, **kwargs).to(device)
        if func is torch.Tensor.__getitem__:
            args = args[0], _indices(args[1])
        return func(*args, **kwargs)


def _indices(index):
    if isinstance(index, list):
        return torch.tensor(index, dtype=None if index else torch.long)
    return tuple(map(_indices, index)) if isinstance(index, tuple) else index


def _available(like):
    return os.environ.get("EVLAYERS_KERNELS") != "0"


def _launch(name, arguments, days, like, effort):
    resident = isinstance(like, Resident)
    if any(isinstance(x, Resident) != resident for x in arguments.tensors.values()):
        raise RuntimeError(f"the kernel '{name}' was given tensors on both {NAME} and the CPU")
    if resident:
        asked["kernels"] += 1
        for word, tensor in arguments.tensors.items():
            arguments.words[word] = tensor.values.data_ptr()
    kernels.cpu.library().launch(name, arguments, days, effort)


_AS_ON_CUDA = {
    "available": _available,
    "launch": _launch,
    "needs_checking": lambda like: isinstance(like, Resident),
}


@contextmanager
def simulated_device() -> Iterator[torch.device]:
    """For use once in a process. `EVLAYERS_KERNELS=0` still leaves it all to operators."""
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    torch.autograd.set_multithreading_enabled(False)
    warnings.filterwarnings("error", "a plan from the CUDA kernel")
    with patch.multiple(kernels, **_AS_ON_CUDA), _Operators(), _Uploads():
        yield torch.device(NAME, 0)


if __name__ == "__main__":
    job = getattr(import_module(sys.argv[1]), sys.argv[2])
    with import_module(__spec__.name).simulated_device() as device:
        print(json.dumps(job(device)))
