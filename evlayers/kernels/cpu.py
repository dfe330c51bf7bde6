"""The kernels on the CPU: a team of one thread for each day, and days shared among threads."""

import ctypes
import site
import tempfile
import warnings
from array import array
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any

import torch

from evlayers._utils.processes import free_cores
from evlayers.kernels import build
from evlayers.kernels.arguments import NEXT_DAY, STOP, Arguments

# PyTorch spreads an operator over its threads above this many elements.
_GRAIN = 32_768
# Below this, starting a thread takes longer than the work that it would take over.
_WORTH_A_THREAD = 8192
# Above this a launch can take a second, which is too long to leave Ctrl-C unanswered.
_LONG = 1 << 20


class Library:
    """A built variant of the kernels."""

    def __init__(self, path: Path) -> None:
        self.path, self._code = path, ctypes.CDLL(str(path))
        self._functions: dict[str, Any] = {}

    def function(self, name: str) -> Any:
        """An exported function. Its arguments and its result are words."""
        if name not in self._functions:
            found = self._functions[name] = getattr(self._code, name)
            found.argtypes, found.restype = (ctypes.c_int64,) * 2, ctypes.c_int64
        return self._functions[name]

    def launch(self, name: str, arguments: Arguments, days: int, effort: int) -> None:
        words = arguments.packed(self.function(f"{name}_size")(0, 0), days)
        work, address = self.function(name), words.buffer_info()[0]
        own = torch.get_num_threads()
        most = free_cores() if effort > _GRAIN else own
        threads = min(most, days) if effort > _WORTH_A_THREAD else 1
        if effort > _LONG:
            _interruptibly(work, words, threads)
        elif threads == 1:
            work(address, 0)
        elif effort > _GRAIN and threads <= own and (start_team := _openmp()):
            # After a large operator PyTorch's own threads spin for milliseconds, and new ones
            # would compete with them. Small batches leave them asleep, which keeps a forked
            # process as safe here as it is in PyTorch.
            start_team(work, address, threads, 0)
        else:
            with ThreadPoolExecutor(threads - 1) as pool:
                for _ in range(threads - 1):
                    pool.submit(work, address, 0)
                work(address, 0)
        if words[NEXT_DAY] < days:
            raise MemoryError(f"there is no memory for one day of the kernel '{name}'")


def _interruptibly(work: Any, words: "array[int]", threads: int) -> None:
    """Leave the work to other threads, since only one that is in Python handles signals."""
    with ThreadPoolExecutor(threads) as pool:
        try:
            running = {pool.submit(work, words.buffer_info()[0], 0) for _ in range(threads)}
            while running:  # on Windows, no signal ends a wait
                running = wait(running, timeout=0.1).not_done
        finally:
            words[STOP] = 1


@cache
def library() -> Library | None:
    """The installed build, or else one in the user's cache, which is made on first use."""
    # PyTorch's own verdict on the processor; ATEN_CPU_CAPABILITY=avx2 or default lowers both.
    capability = torch.backends.cpu.get_cpu_capability().lower()
    variant = capability if capability in build.VARIANTS else "baseline"
    name, folder = build.library_name(variant), build.cache_folder()
    # In a clone, Python may have imported the source in place of the installed copy.
    installed = (Path(entry, "evlayers", "kernels", name) for entry in site.getsitepackages())
    for path in (Path(__file__).parent / name, *installed, folder / name):
        try:
            return Library(path)
        except OSError:
            continue  # missing, damaged, or made for another system
    try:
        try:
            return Library(build.build(variant, folder))
        except OSError:  # the cache cannot be written to, so every process compiles
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
                return Library(build.build(variant, Path(scratch)))
    except (build.BuildError, OSError) as error:
        warnings.warn(
            f"the kernels are not built, and cannot be ({error}), so evlayers runs on PyTorch "
            "alone, which is far slower; install it with pip, or run 'pip install ziglang'",
            stacklevel=2,
        )
        return None


@cache
def _openmp() -> Callable[..., None] | None:
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    start.restype = None
    return start
