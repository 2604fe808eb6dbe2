from pathlib import Path

import pytest

from . import rows
from .attention import contenders, growth, results, suite, tables

_RESULTS = results.Results()
_TABLES = []
_MEMORY_ROWS = []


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


def _memory_file(config):
    return config.getoption("--results").with_name("memory.jsonl")


@pytest.fixture(scope="session")
def record_memory(pytestconfig):
    """Returns a function that records a row of the proof, and returns that row."""
    _memory_file(pytestconfig).unlink(missing_ok=True)
    origin = rows.origin(results.environment()["hardware"], contenders.DEVICE)

    def record(row):
        _MEMORY_ROWS.append(row)
        rows.append(_memory_file(pytestconfig), row | origin)
        return row

    return record


@pytest.fixture
def rivals(request, case):
    """Returns the selected cases that take turns with this one, and can run here."""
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
    if curves := growth.curves(_MEMORY_ROWS):
        terminalreporter.section("what was proved")
        terminalreporter.line(f"The rows are in {_memory_file(config)}\n")
        terminalreporter.line(f"{growth.as_table(curves)}\n")
        if contenders.DEVICE == "cpu":
            terminalreporter.line("There is no GPU here, so nothing was proved of one.")
        device = "the GPU" if contenders.DEVICE == "cuda" else "the CPU"
        hardware = results.environment()["hardware"]
        terminalreporter.line(growth.verdict(curves, f"{device} ({hardware})"))
    return outcome
