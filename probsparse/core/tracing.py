"""Tells how a call is being run: in plain eager mode, or under a compiler, tracer or transform.

torch has no public names for most of this. `make test-oldest` runs it on the oldest that we allow.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses import FakeTensor
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., object])
Fields = TypeVar("Fields")
PLAIN_TYPES = (Tensor, torch.nn.Parameter)


class Mode(NamedTuple):
    eager: bool = False  # nothing traces, transforms or watches the call
    compiled: bool = False  # by torch.compile or torch.export
    exported: bool = False  # by torch.export
    jit: bool = False  # by torch.jit.trace
    onnx: bool = False  # by either of the last two, for ONNX
    transformed: bool = False  # by torch.func, or by forward-mode differentiation
    forward_ad: bool = False
    subclassed: bool = False  # a tensor's class may give operations a meaning of its own
    recomputed: bool = False  # the compiler may run it again for the backward pass


EAGER = Mode(eager=True)


def mode(*tensors: Tensor) -> Mode:
    """Tells how a call on these tensors is being run."""
    compiled, forward = torch.compiler.is_compiling(), forward_ad._current_level >= 0
    transformed = forward or torch._C._are_functorch_transforms_active()
    jit = not compiled and torch._C._is_tracing()
    # A dispatch mode and the profiler would miss a call that skips the dispatcher.
    if not (compiled or transformed or jit or torch._C._len_torch_dispatch_stack()):
        eager = not torch.autograd._profiler_enabled()
        for x in tensors:
            wrapped = _functorch.is_functorch_wrapped_tensor(x)
            eager = eager and type(x) in PLAIN_TYPES and not (wrapped or x.is_neg())
        if eager:
            return EAGER
    known = (*PLAIN_TYPES, FakeTensor) if compiled else PLAIN_TYPES
    subclassed = any(type(x) not in known for x in tensors)
    exported, onnx = compiled and _exporting(), (compiled or jit) and _exporting_onnx()
    trained = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    recomputed = compiled and trained and not (exported or transformed) and _has_memory_budget()
    return Mode(False, compiled, exported, jit, onnx, transformed, forward, subclassed, recomputed)


def constant(function: Function) -> Function:
    """Marks a function as torch.compiler.assume_constant_result does, without importing Dynamo and
    Triton."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def replaceable(kind: type[Fields]) -> type[Fields]:
    """Lets older versions of torch.compile trace a NamedTuple's `_replace`.

    They refuse to step into the standard library's own.
    """

    def replace(self: Any, **changes: Any) -> Any:
        fields = zip(type(self)._fields, self, strict=True)
        return type(self)(*[changes.get(name, x) for name, x in fields])

    if torch.__version__ < "2.13":
        kind._replace = replace  # type: ignore[attr-defined]
    return kind


@constant
def _exporting() -> bool:
    # torch 2.6 has no such flag, but there only the exporter sets the other one.
    return getattr(torch.compiler, "_is_exporting_flag", torch.compiler._is_compiling_flag)


@constant
def _has_memory_budget() -> bool:
    from torch._functorch import config

    in_a_region = "memory_budget" in str(torch.fx.traceback.get_current_meta())
    return in_a_region or config.activation_memory_budget < 1 or config.aggressive_recomputation


@constant
def _exporting_onnx() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def can_read(x: Tensor) -> bool:
    """Tells whether Python may look at the values: not while a graph is being compiled or
    captured."""
    if mode().compiled or x.is_meta or isinstance(x, FakeTensor):
        return False
    return not (x.is_cuda and torch.cuda.is_current_stream_capturing())


def unwrapped(x: Tensor) -> Tensor:
    """Returns the values of x, for all the items of any vmap together.

    They are only for reading.
    """
    while _functorch.is_functorch_wrapped_tensor(x):
        x = _functorch.get_unwrapped(x)
    return x
