"""Independent pieces of work on every core. A simulation's small operators keep only one busy."""

import gc
import mmap
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

# Added to a worker's niceness, so that a caller who works too has a core to itself.
_NICENESS = 3

_work: Callable[[int], Any]
_cores = 0  # that PyTorch has given up
_busy: Any = b""  # shared by all processes: a flag for each item, and the last for the caller


def cores() -> int:
    """As many as PyTorch has threads, or had before `one_thread`."""
    return _cores or torch.get_num_threads()


def free_cores() -> int:
    """This process's, and those that no worker needs now."""
    return max(cores() + 1 - max(sum(_busy[:]), 1), 1)


@contextmanager
def one_thread() -> Iterator[None]:
    """Leaves the cores to workers and kernels. Between small operators PyTorch's threads would only
    spin, which takes many times as long where anything else runs."""
    global _cores
    before, threads, _cores = _cores, torch.get_num_threads(), cores()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _cores = before
        torch.set_num_threads(threads)


def mapped(
    function: Callable[[Item], Result], items: Sequence[Item], device: torch.device
) -> Iterator[Result]:
    """As `map`, in as many forked processes as PyTorch has threads.

    Only results and warnings come back, so `function` must change nothing that is needed later.
    """
    with started(function, items, device) as results:
        yield from results


@contextmanager
def started(
    function: Callable[[Item], Result], items: Sequence[Item], device: torch.device
) -> Iterator[Iterator[Result]]:
    """As `mapped`, with the workers under way while the caller goes on."""
    global _busy
    count = min(cores(), len(items))
    if count < 2 or len(_busy) or not _can_fork(device):
        yield map(function, items)
        return
    others, futures, frozen = set(multiprocessing.active_children()), [], gc.get_freeze_count()
    context, work = multiprocessing.get_context("fork"), lambda n: function(items[n])
    # The parent's threads are not forked, and an operator that waited for them would hang.
    with one_thread(), ProcessPoolExecutor(count, context, _begin, (work,)) as pool:
        try:
            _busy = flags = mmap.mmap(-1, len(items) + 1)
            flags[-1] = True
            gc.freeze()  # or a collection, in any process, copies every page of these objects
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                # Python warns of forking beside threads. The workers take none of their locks.
                futures = [pool.submit(_run, number) for number in range(len(items))]
            workers = set(multiprocessing.active_children()) - others
            yield (_received(future, flags) for future in futures)
        except BrokenProcessPool:
            raise MemoryError("a worker was killed; set OMP_NUM_THREADS=1 to use none") from None
        finally:
            _busy = b""
            if not frozen:
                gc.unfreeze()
            if not all(future.done() for future in futures):
                for worker in workers:
                    worker.kill()


def _received(future: Future[bytes], flags: mmap.mmap) -> Any:
    flags[-1] = False
    result, told = pickle.loads(future.result())
    flags[-1] = True
    for message in told:
        warnings.warn(message, stacklevel=2)
    return result


def _can_fork(device: torch.device) -> bool:
    shared = torch.distributed.is_available() and torch.distributed.is_initialized()
    alone = not shared and not multiprocessing.current_process().daemon
    return sys.platform == "linux" and device.type == "cpu" and alone


def _begin(work: Callable[[int], Any]) -> None:
    global _work
    _work = work
    os.nice(_NICENESS)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """An orphan would keep the lock on a run's folder."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _run(number: int) -> bytes:
    """Pickled here, since multiprocessing would pass tensors as handles on this process."""
    _busy[number] = True
    try:
        with warnings.catch_warnings(record=True) as told:
            return pickle.dumps((_work(number), [each.message for each in told]))
    finally:
        _busy[number] = False
