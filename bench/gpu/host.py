"""Measures how long the host takes to queue a call.

The calls run on tiny CPU tensors and on `null_driver`. So the times include torch's own CPU
operations on those, and leave out the driver. Where there is a card, they run on that.
"""

import contextlib
import statistics
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from probsparse.core import backends

from ..attention import contenders
from ..attention.case import LAYERS, Case
from . import null_driver

Key = TypeVar("Key")
_ROUNDS, _CALLS = 15, 20
DEVICE = "cuda:0" if contenders.DEVICE == "cuda" else "cpu"  # a step waits for neither


def _tiny(case: Case) -> Case:
    """A case with the same operations and launches. A CPU's dropout would be many of them."""
    if case.contender in ("sdpa", "multihead"):
        case = case.but(dropout=0.0, backend="")
    if case.contender in LAYERS or not case.backend:  # their products do run, and must not count
        return case.but(batch=1, heads=1, length=4, dim=16, dtype="float32")
    return case.but(batch=1, heads=1, length=48 if case.length <= 1024 else 1040)


def _step(case: Case) -> Callable[[], float]:
    return timer(contenders.prepare(case, DEVICE), case.backend)


def timer(step: Callable[[], object], backend: str) -> Callable[[], float]:
    installed = null_driver.installed if DEVICE == "cpu" else backends.use_backend

    def microseconds() -> float:
        with installed(backend) if backend else contextlib.nullcontext():
            step()
            start = time.perf_counter()
            for _ in range(_CALLS):
                step()
            return (time.perf_counter() - start) / _CALLS * 1e6

    return microseconds


def medians(timers: dict[Key, Callable[[], float]]) -> dict[Key, float]:
    """The timers take turns."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    rounds = [{x: run() for x, run in timers.items()} for _ in range(_ROUNDS)]
    torch.set_num_threads(threads)
    return {x: statistics.median(times[x] for times in rounds) for x in timers}


def microseconds(cases: Sequence[Case]) -> dict[Case, float]:
    def parts(case: Case) -> list[tuple[Case, int]]:
        if case.contender != "layer":
            return [(_tiny(case), 1)]
        function = case.but(contender="probsparse")  # a long sequence has more launches
        return [(_tiny(case), 1), (_tiny(function), 1), (_tiny(function.but(length=1)), -1)]

    median = medians({x: _step(x) for x in {x for case in cases for x, _ in parts(case)}})
    return {case: sum(median[x] * sign for x, sign in parts(case)) for case in cases}
