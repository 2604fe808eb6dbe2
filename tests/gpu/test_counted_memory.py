"""The counter of GPU memory against real runs, and the page that a run on a card ends with."""

import gc
import itertools
import sys
from unittest import mock

import pytest
import torch

from bench.attention import contenders, peak, race, results, suite
from bench.attention.case import Case
from bench.gpu import memory, page
from bench.gpu.counter import Counter, count
from support import card, stand_in, targets

pytestmark = pytest.mark.skipif(
    targets.GPU or sys.platform != "linux", reason="on a card, the benchmark's page compares them"
)


@pytest.fixture(autouse=True)
def _cuda_launchers():
    with stand_in.imported(stand_in.load()[0]):
        yield


def allocators_peak(step):
    gc.collect()  # or what an earlier run left is freed during this one
    with torch.profiler.profile(profile_memory=True) as profile:
        step()
    events = [x for x in profile.profiler.kineto_results.events() if x.name() == "[memory]"]
    events.sort(key=lambda x: x.start_ns())
    return max(itertools.accumulate(x.nbytes() for x in events))


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(
    ("contender", "backend"),
    [
        ("probsparse", "triton"),
        ("probsparse", "cuda"),
        ("probsparse-informer", "cuda"),
        ("layer", "cuda"),
        ("materialised", ""),
        ("neuralforecast", ""),
    ],
)
def test_the_count_is_what_the_cpus_allocator_sees(contender, backend, backward):
    from triton.runtime.interpreter import GridExecutor

    case = Case(contender, 1, 1100, 1 + 3 * (contender == "layer"), 32, backward=backward)
    if reason := contenders.obstacle(case):
        pytest.skip(reason)
    with (
        targets.activate(backend or "reference"),
        mock.patch.object(GridExecutor, "_init_args_hst", lambda _, *given: given),
        mock.patch.object(GridExecutor, "_restore_args_dev"),
    ):
        measured = allocators_peak(contenders.prepare(case))
    # The interpreter keeps a workspace a little longer, and torch's ops make copies within.
    unseen = 0.07 if contender == "neuralforecast" else 0.04
    assert count(case.but(backend=backend)).peak == pytest.approx(measured, rel=unseen)


@pytest.mark.parametrize("backend", memory.BACKENDS)
def test_the_standard_variant_is_linear_and_counts_its_workspace(backend):
    case = suite.SCALING.but(backend=backend)
    points = memory.curve(case)
    assert 0.95 < results.slope(points) <= 1.05
    assert 4 * 1024 < points[1 << 20] < 4.1 * 1024  # the output and three gradients, and a little
    length = memory.longest(case, 8)
    assert 0.9 * (8 << 30) < sum(count(case.but(length=length))) <= 8 << 30


@pytest.mark.usefixtures("fresh_choice")
def test_the_page_of_a_card_has_a_row_for_what_runs_out_of_memory(monkeypatch):
    like = Case("probsparse", 1, 40, 1, 8)
    rows = [like.but(backend="cuda"), like.but(contender="sdpa")]
    cases, prepare = [*rows, like.but(contender="stream")], contenders.prepare

    def greedy(case, *rest):
        if case.contender == "sdpa":
            raise torch.OutOfMemoryError
        return prepare(case, *rest)

    monkeypatch.setattr(suite, "on_the_page", lambda: {like: rows})
    monkeypatch.setattr(contenders, "DEVICE", "cuda")
    monkeypatch.setattr(contenders, "prepare", greedy)
    monkeypatch.setattr(race, "_SECONDS", 0)
    counted, dense = count(rows[0]), like.but(contender="materialised")
    expected = count(dense).peak
    with card.installed((7, 5)), mock.patch("bench.gpu.page.count", lambda _: counted):
        assert peak.available_bytes() == 8 << 30
        times = race.run(cases, 1)
        with Counter("cpu") as allocator:
            statistics = {
                "reset_peak_memory_stats": lambda: setattr(allocator, "peak", allocator.held),
                "memory_allocated": lambda: allocator.held,
                "max_memory_allocated": lambda: allocator.peak,
            }
            with mock.patch.multiple(torch.cuda, **statistics):
                assert peak.measure(dense) == expected
        found = {x: results.Result(1e3 * min(y), peak_mib=5) for x, y in times.items()}
        found |= {x: results.Result(note=peak.DOES_NOT_FIT) for x in cases if x not in times}
        text = page.page(results.Results(found))
    assert "a stand-in, sm_75" in text
    assert "cuda:0: matches the reference" in text
    (ours,), (theirs,) = (
        [x for x in text.splitlines() if y in x] for y in (", CUDA C++ |", "SDPA")
    )
    assert "%" in ours
    assert "does not fit" in theirs


def test_a_card_runs_every_row_of_its_page():
    scope = suite.Scope(sweep=False, gpu=True, baseline="")
    rows = {
        x.but(backward=y)
        for cases in suite.on_the_page().values()
        for x in cases
        for y in suite.BOTH
    }
    assert rows <= set(suite.timed(scope)) & suite.weighed(scope)
