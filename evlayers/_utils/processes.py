"""Independent pieces of work on every core. A simulation's small operators keep only one busy."""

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

_work: Callable[[int], Any]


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
    """As `mapped`, with the workers under way while the caller does what must not be forked."""
    count = min(torch.get_num_threads(), len(items))
    if count < 2 or not _can_fork(device):
        yield map(function, items)
        return
    others = set(multiprocessing.active_children())
    context, work = multiprocessing.get_context("fork"), lambda n: function(items[n])
    with ProcessPoolExecutor(count, context, _begin, (work,)) as pool:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            # Python warns of forking beside threads. The workers take none of their locks.
            futures = [pool.submit(_run, number) for number in range(len(items))]
        workers = set(multiprocessing.active_children()) - others
        try:
            yield map(_received, futures)
        except BrokenProcessPool:
            raise MemoryError("a worker was killed; set OMP_NUM_THREADS=1 to use none") from None
        finally:
            if not all(future.done() for future in futures):
                for worker in workers:
                    worker.kill()


def _received(future: Future[bytes]) -> Any:
    result, told = pickle.loads(future.result())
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
    # The parent's threads are not forked, and an operator that waited for them would hang.
    torch.set_num_threads(1)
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
    with warnings.catch_warnings(record=True) as told:
        return pickle.dumps((_work(number), [each.message for each in told]))
