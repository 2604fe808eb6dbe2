"""Times a call by CUDA events, and finds the fastest of torch's fused kernels for it."""

import functools
import statistics
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from .visit import DEVICE, Visit

_FUSED = {
    "flash": SDPBackend.FLASH_ATTENTION,
    "cuDNN": SDPBackend.CUDNN_ATTENTION,
    "efficient": SDPBackend.EFFICIENT_ATTENTION,
}
_FLUSHED_BYTES = 256 << 20  # more than any card's cache holds
_HEAD_START_CLOCKS = 12_000_000  # about 6 ms, in which the host queues the whole call
_MOST_QUEUED = 16  # calls, whose launches the driver takes without a wait
_FEWEST_ROUNDS = 3  # so that there is a median
_MOST_ROUNDS = 25  # for the shortest calls
_ENOUGH_MS = 100  # After so long, no further round begins.


class Time(NamedTuple):
    device_ms: float
    host_ms: float

    @property
    def ms(self) -> float:
        """Returns the time of each call in a long run of them."""
        return max(self)


def measure(visit: Visit, call: Callable[[], object]) -> Time:
    call()  # which compiles
    device_ms = _median(visit, functools.partial(_on_the_device, visit, call))
    calls = 1 if visit.rehearsal else max(min(_MOST_QUEUED, int(_ENOUGH_MS / 10 / device_ms)), 1)
    return Time(device_ms, _median(visit, functools.partial(_on_the_host, call, calls)))


def _median(visit: Visit, timed: Callable[[], float]) -> float:
    began, found = time.perf_counter(), []
    for _ in visit.some(range(_MOST_ROUNDS)):
        found.append(timed())
        if len(found) >= _FEWEST_ROUNDS and 1e3 * (time.perf_counter() - began) > _ENOUGH_MS:
            break
    return statistics.median(found)


def _on_the_device(visit: Visit, call: Callable[[], object]) -> float:
    """Times one call from a cold cache, with all its launches queued before the first starts."""
    torch.zeros(1 if visit.rehearsal else _FLUSHED_BYTES, dtype=torch.int8, device=DEVICE)
    torch.cuda._sleep(_HEAD_START_CLOCKS)
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    start.record()
    call()
    end.record()
    end.synchronize()
    return float(start.elapsed_time(end))


def _on_the_host(call: Callable[[], object], calls: int) -> float:
    """Times the queueing of calls in a row, as in a model. After a wait, a host is much slower."""
    call()
    began = time.perf_counter()
    for _ in range(calls):
        call()
    ms = 1e3 * (time.perf_counter() - began) / calls
    torch.cuda.synchronize()
    return ms


def of_dense_kernels(visit: Visit, call: Callable[[], object]) -> dict[str, Time]:
    """Times the call under each of torch's fused kernels that takes it. There may be none, as for
    bfloat16 on an RTX 20."""
    times = {}
    for name, kernel in _FUSED.items():
        with sdpa_kernel(kernel), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch says why each other kernel is not used
            try:
                times[name] = measure(visit, call)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                print(f"{name} does not take this call: {str(error).splitlines()[0]}")
    return times


def figures(ours: Time, dense: dict[str, Time]) -> dict[str, object]:
    found: dict[str, object] = {"device_ms": ours.device_ms, "host_ms": ours.host_ms}
    if not dense:
        return found
    fastest = min(dense, key=lambda name: dense[name].ms)
    return found | {
        "dense": fastest,
        "dense_ms": dense[fastest].ms,
        "speed_up": dense[fastest].ms / ours.ms,
        "speed_up_on_the_device": min(x.device_ms for x in dense.values()) / ours.device_ms,
    }
