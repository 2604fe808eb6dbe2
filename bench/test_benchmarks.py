import functools
import statistics

import pytest

from .attention import peak, race, suite
from .gpu import memory


class Stopwatch:
    """pytest-benchmark would time one case after another. They have taken turns instead, and as its
    timer this gives it the times from that race."""

    now = 0.0

    def read(self):
        return self.now

    def advance(self, times):
        self.now += next(times)


STOPWATCH = Stopwatch()


def fits(case):
    """Tells whether the case fits in memory.

    It is tried in a process that may die, unless there is room for more than any peer needs.
    """
    output = 4 * case.batch * case.length * case.width
    weights = 4 * case.batch * case.heads * case.length**2 * (case.contender == "huggingface")
    return 100 * output + 4 * weights < peak.available_bytes() or peak.peak_bytes(case) is not None


@functools.cache
def race_of(cases, rounds):
    return race.run([case for case in cases if fits(case)], rounds)


@pytest.mark.benchmark(timer=STOPWATCH.read)
def test_time(benchmark, case, result, rivals, scope):
    benchmark.group, benchmark.name = case.problem, case.setting
    times = race_of(rivals, 4 if scope.sweep else 3).get(case)
    if times is None:
        result.note = peak.DOES_NOT_FIT
        pytest.skip(result.note)
    benchmark.pedantic(STOPWATCH.advance, (iter(times),), rounds=len(times))
    result.median_ms, result.fastest_ms = 1e3 * statistics.median(times), 1e3 * min(times)
    if case in suite.weighed(scope) and (size := peak.peak_bytes(case)) is not None:
        result.peak_mib = benchmark.extra_info["peak_mib"] = size / 2**20


@pytest.mark.benchmark(group="counting GPU memory")
def test_counted_gpu_memory(benchmark, more_tables):
    more_tables.append(benchmark.pedantic(memory.tables, rounds=1))
