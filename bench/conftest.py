from collections import defaultdict
from pathlib import Path

import pytest

from . import contenders, ratios, results, suite

_RESULTS = defaultdict(results.Result)


def pytest_addoption(parser):
    parser.addoption("--sweep", action="store_true", help="every shape and peer")
    parser.addoption("--results", type=Path, default=Path("build/bench/results.csv"))


def pytest_generate_tests(metafunc):
    scope = metafunc.config.getoption("--sweep"), contenders.DEVICE == "cuda"
    memory = metafunc.function.__name__ == "test_memory"
    cases = list(dict.fromkeys(suite.memory(*scope))) if memory else suite.timed(*scope)
    metafunc.parametrize("case", cases, ids=str)


@pytest.fixture(scope="session")
def rounds_so_far():
    """Each case's times in seconds, pooled over the tests that time it."""
    return defaultdict(list)


@pytest.fixture
def result(case):
    if obstacle := contenders.obstacle(case):
        pytest.skip(obstacle)
    return _RESULTS[case]


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    if _RESULTS:
        results.write(_RESULTS, config.getoption("--results"))
        terminalreporter.section("ratios of medians")
        terminalreporter.line(ratios.table(_RESULTS))
        terminalreporter.line(f"Every figure is in {config.getoption('--results')}")
