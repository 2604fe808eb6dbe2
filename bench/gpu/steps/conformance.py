"""tests/conformance on each GPU backend, with a process for each core."""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import torch

from .visit import BACKENDS, LIBRARIES, ROOT, Visit

_TESTS = ("tests/conformance", "tests/gpu/test_training.py", "tests/gpu/test_real_card.py")
_REHEARSED = ("tests/conformance/test_stages.py", "test_attend_and_its_gradients and -0]")
_CHOSEN = {"triton": "triton", "cuda": "cuda and not triton"}
_MOST_WORKERS = 16  # processes that share the card


def run(visit: Visit) -> None:
    for backend in visit.backends():
        with visit.attempt(BACKENDS[backend]):
            run_tests(visit, BACKENDS[backend], backend)


def run_tests(
    visit: Visit, case: str, backend: str, first: Path = LIBRARIES, **variables: str
) -> None:
    """Runs the conformance tests on a backend.

    The compiled kernels in the folder `first` are found before any others.
    """
    # Each worker's context and tensors take about a gigabyte of the card's memory.
    workers = max(min(os.cpu_count() or 1, _MOST_WORKERS, torch.cuda.mem_get_info()[0] >> 30), 1)
    chosen = [*_TESTS, "-k", _CHOSEN[backend], f"-n{workers}", "--dist=worksteal"]
    if visit.rehearsal:
        chosen = [_REHEARSED[0], "-k", f"{_CHOSEN[backend]} and {_REHEARSED[1]}"]
    path = shlex.join([str(first), str(LIBRARIES), "tests", "."])
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.xml"
        options = [
            "-q",
            "--tb=short",
            "-p",
            "no:benchmark",
            "-o",
            f"pythonpath={path}",
            f"--junitxml={report}",
        ]
        command = [sys.executable, "-m", "pytest", *options, *chosen]
        status = subprocess.run(command, cwd=ROOT, env=os.environ | variables).returncode
        tests = list(ElementTree.parse(report).iter("testcase"))
    failed = [x.attrib["name"] for x in tests if x.findall("failure") or x.findall("error")]
    skipped = sum(bool(x.findall("skipped")) for x in tests)
    counts = {"passed": len(tests) - len(failed) - skipped, "skipped": skipped}
    if status or not counts["passed"]:
        why = f"{len(failed)} tests" if failed else f"pytest's status was {status}"
        visit.fail(case, why, **counts, output="\n".join(failed))
    else:
        visit.record(case, **counts, result="passed")
