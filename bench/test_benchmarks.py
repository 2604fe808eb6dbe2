import statistics
import time

import pytest

from . import contenders, models, peak, suite

SECONDS = 0.7  # spent on each case, in three rounds at least


def may_not_fit(case):
    """Whether 100 tensors of the output's size, which is more than any peer needs, would not."""
    return 100 * 4 * case.batch * case.heads * case.length * case.dim > peak.available_bytes()


def test_time(benchmark, case, result, rounds_so_far):
    benchmark.group, benchmark.name = case.problem, case.setting
    if may_not_fit(case) and peak.peak_bytes(case) is None:  # tried in a process that may die
        result.note = peak.DOES_NOT_FIT
        pytest.skip(result.note)
    with contenders.prepared(case) as step:
        if case.contender == "plain-compiled":
            step()
        start = time.perf_counter()
        first = step()
        rounds = min(max(3, round(SECONDS / (time.perf_counter() - start))), 1000)
        assert first.detach().sum().isfinite()
        del first
        benchmark.pedantic(lambda: step() is None, rounds=rounds)
        if case == suite.MODEL:
            result.note = f"attention takes {models.attention_share(step):.1%} of the step"
    rounds_so_far[case] += benchmark.stats["data"]
    result.median_ms = 1e3 * statistics.median(rounds_so_far[case])
    result.fastest_ms = 1e3 * min(rounds_so_far[case])


def test_memory(benchmark, case, result):
    benchmark.group = "memory: these times are a process's life; see peak_mib in the results"
    size = benchmark.pedantic(peak.peak_bytes, (case,))
    if size is None:
        result.note = peak.DOES_NOT_FIT
    else:
        assert size > 0
        result.peak_mib = benchmark.extra_info["peak_mib"] = size / 2**20
