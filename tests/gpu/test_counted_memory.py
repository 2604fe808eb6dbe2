"""The counter of GPU memory against real runs."""

import gc
import itertools
import sys
from unittest import mock

import pytest
import torch

from bench.attention import contenders, growth, results, suite
from bench.attention.case import Case
from bench.gpu import memory
from bench.gpu.counter import count
from support import stand_in, targets

pytestmark = pytest.mark.skipif(
    targets.GPU or sys.platform != "linux", reason="on a card, memory is measured"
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
@pytest.mark.slow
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


@pytest.mark.parametrize("name", growth.OURS)
def test_what_the_gpu_launchers_allocate_would_pass_the_proof(name):
    for backend in ["triton"] if "blocks" in name else memory.BACKENDS:
        case = growth.OURS[name].but(backend=backend)
        assert not growth.objection({x: count(case.but(length=x)).peak for x in growth.LENGTHS})
