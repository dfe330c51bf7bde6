"""Running one function on several cores at once."""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

# PyTorch spreads an operator over its threads above this many elements.
_GRAIN = 32_768
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _openmp() -> Callable[..., None] | None:
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = (_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return start


_START_TEAM = _openmp()


def run_together(work: Callable[[], None], threads: int, elements: int) -> None:
    """Call `work` on each of `threads` threads, for a batch whose tensors have `elements`.

    After a large operator PyTorch's own threads spin for milliseconds, and new ones would compete
    with them for the cores, so they get the work. Small batches leave them asleep, which keeps a
    forked process as safe here as it is in PyTorch.
    """
    if threads == 1:
        return work()
    failures: list[BaseException] = []

    def task(_: object = None) -> None:
        try:
            work()
        except BaseException as error:  # nothing can be raised through C
            failures.append(error)

    if _START_TEAM is not None and elements > _GRAIN:
        _START_TEAM(_Task(task), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(task)
            task()
    if failures:
        raise failures[0]
