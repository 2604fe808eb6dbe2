"""Measures how long the host takes to queue a call.

The calls run on tiny CPU tensors and on `null_driver`. So the times include torch's own CPU
operations on those, and leave out the driver. Where there is a card, they run on that.
"""

import contextlib
import statistics
import time
from collections.abc import Callable, Sequence

import torch

from probsparse.core import backends

from ..attention import contenders
from ..attention.case import LAYERS, Case
from . import null_driver

_ROUNDS, _CALLS = 15, 20


def _tiny(case: Case) -> Case:
    """A case with the same operations and launches. A CPU's dropout would be many of them."""
    if case.contender in ("sdpa", "multihead"):
        case = case.but(dropout=0.0, backend="")
    if case.contender in LAYERS or not case.backend:  # their products do run, and must not count
        return case.but(batch=1, heads=1, length=4, dim=16, dtype="float32")
    return case.but(batch=1, heads=1, length=48 if case.length <= 1024 else 1040)


def _step(case: Case) -> Callable[[], float]:
    on_a_card = contenders.DEVICE == "cuda"
    step = contenders.prepare(case, "cuda:0" if on_a_card else "cpu")  # neither waits for a GPU
    installed = backends.use_backend if on_a_card else null_driver.installed

    def microseconds() -> float:
        with installed(case.backend) if case.backend else contextlib.nullcontext():
            step()
            start = time.perf_counter()
            for _ in range(_CALLS):
                step()
            return (time.perf_counter() - start) / _CALLS * 1e6

    return microseconds


def microseconds(cases: Sequence[Case]) -> dict[Case, float]:
    """The cases take turns, and each time is the median of its rounds."""

    def parts(case: Case) -> list[tuple[Case, int]]:
        if case.contender != "layer":
            return [(_tiny(case), 1)]
        function = case.but(contender="probsparse")  # a long sequence has more launches
        return [(_tiny(case), 1), (_tiny(function), 1), (_tiny(function.but(length=1)), -1)]

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    steps = {x: _step(x) for x in {x for case in cases for x, _ in parts(case)}}
    rounds = [{x: step() for x, step in steps.items()} for _ in range(_ROUNDS)]
    torch.set_num_threads(threads)
    median = {x: statistics.median(times[x] for times in rounds) for x in steps}
    return {case: sum(median[x] * sign for x, sign in parts(case)) for case in cases}
