"""Tells what a model's attention calls did: to a watcher if there is one, or else in a warning."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor, nn

from . import tracing

_NOTHING = contextlib.nullcontext()


@dataclasses.dataclass
class Call:
    module: nn.Module
    seconds: float = 0.0
    dense: str = ""  # why we left it to the model's own attention
    exact: str = ""  # why our attention dropped nothing


@dataclasses.dataclass
class Watcher:
    dense: bool = False  # every call that can be is left to the model's own attention
    calls: list[Call] = dataclasses.field(default_factory=list)


_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def _current() -> Watcher | None:
    return None if torch.compiler.is_compiling() else _watcher.get()


@contextlib.contextmanager
def watch(dense: bool = False) -> Iterator[list[Call]]:
    token = _watcher.set(watcher := Watcher(dense))
    try:
        yield watcher.calls
    finally:
        _watcher.reset(token)


def wants_dense() -> bool:
    return (watcher := _current()) is not None and watcher.dense


def call(module: nn.Module, like: Tensor) -> contextlib.AbstractContextManager[None]:
    """Returns a context that times one attention call, if anyone is watching.

    An adapter runs each attention call within this.
    """
    if torch.compiler.is_compiling():
        return contextlib.nullcontext()
    watcher = _watcher.get()
    return _NOTHING if watcher is None else _timed(watcher, module, like.device)


@contextlib.contextmanager
def _timed(watcher: Watcher, module: nn.Module, device: torch.device) -> Iterator[None]:
    watcher.calls.append(own := Call(module))
    start = now(device)
    yield
    own.seconds = now(device) - start


def now(device: torch.device) -> float:
    if device.type not in ("cpu", "meta"):
        torch.get_device_module(device).synchronize()
    return time.perf_counter()


def note_exact(reason: str) -> None:
    if (watcher := _current()) is not None and watcher.calls and not watcher.calls[-1].seconds:
        watcher.calls[-1].exact = watcher.calls[-1].exact or reason


def note_dense(module: nn.Module, reason: str, is_news: bool = True) -> None:
    if (watcher := _current()) is not None:
        watcher.calls[-1].dense = reason
    elif is_news:
        _warn(type(module).__name__, reason)


@tracing.constant
def _warn(name: str, reason: str) -> None:
    warnings.warn(f"probsparse left a call of {name} dense: {reason}", stacklevel=1)
