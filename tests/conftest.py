import functools
import gc
import os
from collections import Counter
from pathlib import Path

import pytest
import torch

from probsparse.core import backends
from support import remote, targets


def pytest_configure():
    gc.set_threshold(100_000)  # with torch and transformers loaded, each full collection is slow
    if not targets.GPU:
        os.environ["TRITON_INTERPRET"] = "1"
    if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
        torch.set_num_threads(1)
        os.environ["OMP_NUM_THREADS"] = "1"
    if command := os.environ.get("PROBSPARSE_REMOTE_CORE"):
        backends.cpu.core = functools.cache(lambda: remote.Core(command))


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        mark = item.get_closest_marker("slow_on")
        if mark and item.callspec.params["target"] in mark.args:
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=targets.NAMES)
def target(request):
    with targets.activate(request.param) as active:
        yield active


@pytest.fixture
def threads():
    """Call it to set torch's thread count for the rest of the test."""
    previous = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(previous)


@pytest.fixture
def fresh_choice():
    """Forgets which backends loaded and were chosen."""
    loaders = [backends.cpu.core, backends.cuda.core]
    caches = [x for x in (*vars(backends).values(), *loaders) if hasattr(x, "cache_clear")]
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.fixture
def data_dir():
    if not os.environ.get("YFORMER_DATA"):
        pytest.skip("YFORMER_DATA is not set")
    return Path(os.environ["YFORMER_DATA"])


def pytest_terminal_summary(terminalreporter):
    """Counts the outcomes that tests have recorded."""
    reports = [x for kind in ("passed", "skipped") for x in terminalreporter.stats.get(kind, [])]
    outcomes = Counter(x for report in reports for _, x in getattr(report, "user_properties", []))
    for outcome, count in outcomes.most_common():
        terminalreporter.line(f"model types, {outcome}: {count}")
