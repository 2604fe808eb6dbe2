"""Counts a call's peak memory on a card, without one.

The kernels allocate nothing, so the peak is the most that the tensors around them hold at once. A
case runs on meta tensors through the real launchers, whose launches are left out. Sizes are rounded
as torch's allocator rounds them. What a library takes inside one operation, as cuBLAS and torch's
sort do, is not seen.
"""

import contextlib
import functools
import importlib
import weakref
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from probsparse.core import backends

from ..attention import contenders
from ..attention.case import Case

_GRAIN = 512  # bytes, to which torch's CUDA allocator rounds up
_NO_DEVICE = -1  # on which the CUDA launchers allocate, and launch nothing


class Count(NamedTuple):
    inputs: int  # bytes, with the weights and the output's gradient
    peak: int  # beyond those


class Counter(TorchDispatchMode):
    """The bytes of the storages that operations have made on one type of device."""

    def __init__(self, device_type: str) -> None:
        super().__init__()
        self.device_type, self.held, self.peak = device_type, 0, 0
        self._known: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()

    def __torch_dispatch__(self, op: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        if op.namespace == "probsparse":  # its body, where a meta tensor would get the fake kernel
            with self:
                return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *arguments)
        if op.overloadpacket is torch.ops.aten.randint and self.device_type == "meta":
            return self.hold(
                torch.empty(arguments[-1], dtype=torch.int64, device=options["device"])
            )
        return self.hold(op(*arguments, **options))

    def hold(self, result: Any) -> Any:
        for x in tree_leaves(result):
            if not isinstance(x, Tensor) or x.device.type != self.device_type:
                continue
            if (storage := x.untyped_storage()) not in self._known:
                self._known.add(storage)
                size = -(-storage.nbytes() // _GRAIN) * _GRAIN
                self._add(size)
                weakref.finalize(storage, self._add, -size)
        return result

    def _add(self, size: int) -> None:
        self.held += size
        self.peak = max(self.peak, self.held)


class _Addressed:
    """A meta tensor with an address, without which the CUDA launchers refuse it."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor

    def __getattr__(self, name: str) -> Any:
        return (lambda: _GRAIN) if name == "data_ptr" else getattr(self._tensor, name)


@contextlib.contextmanager
def without_launches(backend: str) -> Iterator[None]:
    load = backends.load
    silence: contextlib.AbstractContextManager[Any]
    if backend == "triton":
        interface = importlib.import_module("triton.runtime").KernelInterface
        silence = mock.patch.object(interface, "__getitem__", lambda *_: lambda *_, **__: None)
    else:
        core = importlib.import_module("_probsparse_cuda")
        silence = mock.patch.object(core, "locate", lambda _: (_NO_DEVICE, 0))

        def run(stage: str, *arguments: Any) -> None:
            getattr(core, stage)(*tree_map_only(Tensor, _Addressed, arguments))

        stages = {x: functools.partial(run, x) for x in backends.FAMILIES["queries"].stages}
        load = functools.cache(lambda *_: SimpleNamespace(**stages))
    with (
        silence,
        backends.use_backend(backend),
        mock.patch.object(backends, "_refusal", lambda *_: None),
        mock.patch.object(backends, "load", load),
    ):
        yield


@functools.cache
def count(case: Case) -> Count:
    """Counts the memory of a case without running it.

    Of our own contenders, `case.backend` names the launchers.
    """
    with contextlib.ExitStack() as stack:
        if case.backend:
            stack.enter_context(without_launches(case.backend))
        counter = stack.enter_context(Counter("meta"))
        step = contenders.prepare(case, "meta")
        inputs = counter.peak = counter.held
        step()
    return Count(inputs, counter.peak - inputs)
