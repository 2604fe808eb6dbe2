from pathlib import Path

import pytest

from .attention import contenders, results, suite, tables
from .gpu import page

_RESULTS = results.Results()
_TABLES = []


def pytest_addoption(parser):
    parser.addoption("--sweep", action="store_true", help="every shape and peer")
    parser.addoption("--baseline", default="", help="a git revision of ours to run beside")
    parser.addoption("--results", type=Path, default=Path("build/bench/results.csv"))


def _scope(config):
    gpu = contenders.DEVICE == "cuda"
    return suite.Scope(config.getoption("--sweep"), gpu, config.getoption("--baseline"))


def pytest_generate_tests(metafunc):
    if "case" in metafunc.fixturenames:
        metafunc.parametrize("case", suite.timed(_scope(metafunc.config)), ids=str)


@pytest.fixture(scope="session")
def scope(pytestconfig):
    return _scope(pytestconfig)


@pytest.fixture
def more_tables():
    return _TABLES


@pytest.fixture
def rivals(request, case):
    """The selected cases that take turns with this one, and can run here."""
    selected = [
        x.callspec.params["case"] for x in request.session.items if "rivals" in x.fixturenames
    ]
    return tuple(x for x in selected if x.race == case.race and not contenders.obstacle(x))


@pytest.fixture
def result(case, pytestconfig):
    if obstacle := contenders.obstacle(case):
        pytest.skip(obstacle)
    yield _RESULTS.setdefault(case, results.Result())
    results.write(_RESULTS, pytestconfig.getoption("--results"))  # an interrupted run keeps them


@pytest.hookimpl(trylast=True, wrapper=True)
def pytest_terminal_summary(terminalreporter, config):
    outcome = yield  # ours come last
    if _RESULTS:
        terminalreporter.section("summary")
        terminalreporter.line(f"Every figure is in {config.getoption('--results')}\n")
        terminalreporter.line(tables.summary(_RESULTS))
    for text in _TABLES:
        terminalreporter.line(f"\n{text}")
    if _RESULTS and contenders.DEVICE == "cuda":
        terminalreporter.section("paste this into a bug report")
        terminalreporter.line(page.page(_RESULTS))
    return outcome
