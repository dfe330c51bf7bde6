"""Work that is spread over processes gives what one process gives, and leaves none behind."""

import multiprocessing
import os
import signal
import sys
import time
import warnings

import numpy as np
import pytest
import torch

import evlayers as ev
from evlayers._utils.processes import free_cores, mapped, started
from tests.control import sites

CPU = torch.device("cpu")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_results_and_warnings_come_back_in_order(two_threads):
    torch.ones(1 << 20).exp()  # starts the threads that a worker must not wait for

    def work(number):
        warnings.warn(f"of {number}", stacklevel=1)
        return os.getpid(), torch.full((1 << 20,), float(number)).exp().mean()

    with pytest.warns(UserWarning) as told:
        pids, values = zip(*mapped(work, range(4), CPU), strict=True)
    assert os.getpid() not in pids and np.allclose(values, np.exp(range(4)))
    assert [str(each.message) for each in told] == [f"of {n}" for n in range(4)]


def test_the_caller_works_beside_its_workers_and_takes_the_cores_that_they_leave(two_threads):
    meeting = multiprocessing.get_context("fork").Barrier(3, timeout=60)

    def work(_):
        meeting.wait()
        found = free_cores(), set(mapped(lambda _: os.getpid(), range(2), CPU)) == {os.getpid()}
        meeting.wait()
        return found

    with started(work, range(2), CPU) as results:
        assert work(None) == (1, True) and torch.get_num_threads() == 1
        assert list(results) == [(1, True)] * 2
        assert free_cores() == 2
    assert torch.get_num_threads() == 2


def refuse():
    raise ev.InputError("no")


@pytest.mark.parametrize(
    ("fail", "error"),
    [(refuse, ev.InputError), (lambda: os.kill(os.getpid(), signal.SIGKILL), MemoryError)],
)
def test_a_failure_stops_the_other_workers(two_threads, fail, error):
    with pytest.raises(error):
        list(mapped(lambda n: time.sleep(3600) if n else fail(), range(3), CPU))
    assert not multiprocessing.active_children()


@pytest.mark.filterwarnings("ignore")
def test_training_and_evaluation_do_not_depend_on_the_cores(request):
    alone = sites.evaluated().summary()["policies"]
    request.getfixturevalue("two_threads")
    run = ev.train(sites.config(), *sites.data())
    for name, policy in sites.trained().control.policies.items():
        assert run.control.policies[name].settings == policy.settings
    found = ev.evaluate(run, *sites.data()).summary()["policies"]
    assert list(found) == list(alone)
    for name, figures in alone.items():
        assert found[name]["total_cost"] == pytest.approx(figures["total_cost"], rel=1e-6)
