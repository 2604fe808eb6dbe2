"""Times cases in turns, so that the machine's drift falls on all of them alike."""

import contextlib
import statistics
import time
from collections.abc import Sequence

import torch
import torch._dynamo

from . import contenders
from .case import Case

_SECONDS = 0.8  # for each case, where the fewest rounds do not take longer
_LONG = 15  # seconds; such a call outlasts the drift, so its first run is its only one


# Each compiled case of a race is one more graph of the same function, and none may fall back.
@torch._dynamo.config.patch(cache_size_limit=64)
def run(cases: Sequence[Case], fewest_rounds: int) -> dict[Case, list[float]]:
    """Returns the seconds that each call took. A case that runs out of GPU memory is left out."""
    torch.compiler.reset()
    steps, first = {}, {}
    for case in cases:
        with contenders.settings(case), contextlib.suppress(torch.OutOfMemoryError):
            step = contenders.prepare(case)
            compiles = case.compiled or case.contender in ("plain-compiled", "flex")
            if compiles or contenders.DEVICE == "cuda":
                step()  # which compiles
            start = time.perf_counter()
            if not step().detach().sum(dtype=torch.float32).isfinite():
                raise ArithmeticError(f"{case} gave a result that is not finite")
            first[case], steps[case] = time.perf_counter() - start, step

    turn = min(max(max(first.values(), default=0) / 10, 0.02), 0.2)
    times: dict[Case, list[float]] = {case: [x] if x > _LONG else [] for case, x in first.items()}
    cases = [case for case in first if not times[case]]
    order = sorted(cases, key=lambda x: (x.contender, x.causal, x.factor, x.setting, x.backward))
    rounds, deadline = 0, time.perf_counter() + _SECONDS * len(cases)
    while cases and (
        rounds < fewest_rounds
        or time.perf_counter() < deadline
        or (rounds < 3 * fewest_rounds and _contradict(times))
    ):
        for previous, case in zip([order[-1], *order], order, strict=False):
            with contenders.settings(case), contextlib.suppress(torch.OutOfMemoryError):
                # A call feels what a rival left in the caches, and how long ago memory was used.
                if first[case] < 0.5 or case.contender != previous.contender:
                    steps[case]()
                times[case] += _calls(steps[case], turn)
        rounds += 1
    return {case: x for case, x in times.items() if x}


def _contradict(times: dict[Case, list[float]]) -> bool:
    """Tells whether noise still has a forward pass slower than the same with its backward pass."""
    medians = {case: statistics.median(x) for case, x in times.items() if x}
    return any(x > medians.get(case.but(backward=True), x) for case, x in medians.items())


def _calls(step: contenders.Step, seconds: float) -> list[float]:
    times: list[float] = []
    stop = time.perf_counter() + seconds
    while (start := time.perf_counter()) < stop or not times:
        step()
        times.append(time.perf_counter() - start)
    return times
