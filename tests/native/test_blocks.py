"""The CUDA build without a device: compiled by NVRTC, and run on host threads under sanitizers.

These take minutes and need g++, so they run only when asked for: `pytest -m cuda_build`.
"""

import re
import shutil
import sys
from contextlib import contextmanager

import pytest
import torch
from cases import Case, workdays
from hard_days import hard_batch

import evlayers as ev
from evlayers import kernels, self_test
from evlayers.kernels import cuda, driver, nvrtc
from tests.native import blocks
from tests.native.stand_in import KERNELS, StandIn
from tests.native.test_kernels import (
    assert_alike,
    native_rows,
    solved,
    with_a_battery,
    with_stairs,
)
from tests.sets.samples import sample
from tests.sets.table import close

pytestmark = [
    pytest.mark.cuda_build,
    pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="needs g++"),
    pytest.mark.filterwarnings("error:.*the CUDA kernel"),
]


@pytest.mark.parametrize(("major", "architecture"), [(12, "sm_80"), (13, "sm_90")])
def test_it_compiles_and_fits(major, architecture):
    image, log = nvrtc.Compiler(major).compile(architecture)
    entries = re.findall(r"entry function '(\w+)' for '(\w+)'", log)
    assert image.startswith(b"\x7fELF") and "warning" not in log
    assert sorted(entries) == [(name, architecture) for name in sorted(KERNELS)]
    registers, stacks, spills = (
        [int(figure) for figure in re.findall(pattern, log)]
        for pattern in (r"Used (\d+) reg", r"(\d+) bytes stack frame", r"(\d+) bytes spill")
    )
    assert 2 * max(registers) * nvrtc.BLOCK_THREADS <= 65536  # two blocks on a processor
    assert max(stacks) <= 2048 and max(spills) <= 256
    assert "smem" not in log  # the launch hands out all shared memory


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("blocks"), {}

    def program(sanitizer):
        if sanitizer not in found:
            found[sanitizer] = blocks.compiled(sanitizer, folder)
        return found[sanitizer]

    return program


@pytest.fixture
def on_blocks(programs, monkeypatch):
    """Sends kernels through the launch code to host threads. Blocks take several days each."""

    @contextmanager
    def running(threads=None, sanitizer="thread", **device):
        card = StandIn(monkeypatch, blocks.Blocks(programs(sanitizer), threads), **device)
        card.target = card.device()
        try:
            with kernels.using(card.target):
                yield card
        except driver.DriverError:
            raise card.error from None
        assert card.launches

    return running


def assert_as_the_reference(layer, days, *ways):
    layer.tolerance = 1e-6
    with kernels.using(None):
        wanted = solved(layer, days)
    for way in ways:
        with way:
            found = solved(layer, days)
        assert_alike(found, wanted, layer, days)


@native_rows
def test_every_set_matches_the_reference_without_a_race(row, on_blocks):
    days = sample(seed=3, days=2, vehicles=4)
    teams = (on_blocks(threads) for threads in (3, 4, 6))
    assert_as_the_reference(row.layer(days, "native"), days, *teams)


@pytest.mark.parametrize("name", ["known", "kl", "fleet"])
def test_so_does_a_battery(name, on_blocks):
    teams = on_blocks(3), on_blocks(6), on_blocks(4, "address")
    assert_as_the_reference(*with_a_battery(name), *teams)


@pytest.mark.parametrize("name", ["circuits", "one without"])
def test_so_do_stairs(name, on_blocks):
    assert_as_the_reference(*with_stairs(name), on_blocks(3), on_blocks(4, "address"))


def test_so_does_a_whole_block_on_a_day_of_real_size(on_blocks):
    days = workdays(1, 50, 96)
    layer = Case(days).layer()
    layer.smoothing = 1e-3
    assert_as_the_reference(layer, days, on_blocks())


def test_an_iteration_has_few_barriers(on_blocks):
    days, counts = workdays(1, 50, 96), []
    layer = Case(days).layer()
    for layer.tolerance in (1e-1, 1e-3):
        with torch.no_grad(), on_blocks(sanitizer="address") as card:
            iterations = int(layer(days).iterations)
        counts.append(torch.tensor([iterations, card.execute.barriers, card.execute.warp_barriers]))
    iterations, of_block, of_warp = (counts[1] - counts[0]).tolist()
    print(f"an iteration: {of_block / iterations:.0f}, and {of_warp / iterations:.0f} of one warp")
    assert 0 < of_block <= 150 * iterations


@pytest.mark.parametrize(("threads", "sanitizer"), [(6, "thread"), (3, "address")])
def test_the_trial_of_every_kernel_passes(threads, sanitizer, on_blocks, monkeypatch):
    if sanitizer == "thread":  # it has had such a day above
        monkeypatch.delitem(self_test._CASES, "plans of real size")
    with on_blocks(threads, sanitizer, processors=1) as card:
        self_test.require_agreement(card.target, torch.device("cpu"))


@pytest.mark.parametrize("sanitizer", ["thread", "address"])
@pytest.mark.parametrize(("vehicles", "steps"), [(3, 24), (24, 6)])  # the two Schur complements
def test_circuits_match(vehicles, steps, sanitizer, on_blocks):
    days, line = workdays(1, vehicles, steps), torch.arange(vehicles).double() % 3
    weights = torch.stack([line != 0, line != 1]).double()
    days = days.replace(circuits=ev.Circuits(weights, torch.full((2,), 0.8 * vehicles), 120 * line))
    layer = ev.ChargingLayer(ev.price.Ball(0.02), shortfall_price=0.3, smoothing=0.01)
    assert_as_the_reference(layer, days, on_blocks(4, sanitizer))


@pytest.mark.parametrize("shared", [163 << 10, 8 << 10, 2 << 10])  # two matrices, one, and none
def test_a_day_stays_within_whatever_shared_memory_there_is(shared, on_blocks):
    days = workdays(4, 6, 24)
    layer = Case(days, 0.3, kl=True).layer()
    layer.smoothing = 1e-3
    assert_as_the_reference(layer, days, on_blocks(2, "address", shared=shared))


@pytest.mark.parametrize("seed", [1, 3])
def test_hard_days_and_their_further_attempts(seed, on_blocks, monkeypatch):
    monkeypatch.setattr(cuda, "_WATCHED_EFFORT", 1)  # and in several launches
    batch = hard_batch(seed)
    with torch.no_grad():
        wanted = batch.layer(batch.days)
        with on_blocks(2, processors=1, watched=1):
            found = batch.layer(batch.days)
    assert found.status == wanted.status
    close(found.objective, wanted.objective, 1e-6)


def test_a_barrier_that_is_removed_is_caught(on_blocks):
    days, caught = workdays(1, 5, 12), 0
    layer = Case(days).layer()
    with on_blocks(3) as card:
        layer(days)
    places = range(10, card.execute.barriers, card.execute.barriers // 16)
    for place in places:
        try:
            with on_blocks(3) as card:
                card.execute.skipped = place
                layer(days)
        except blocks.SanitizerError as report:
            caught += "data race" in str(report)
    # Some barriers are there for other sets, or other sizes.
    assert caught >= len(places) / 2
