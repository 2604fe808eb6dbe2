"""Counts launches and the bytes loaded and stored: Triton's under the interpreter, and torch's.

`TRITON_INTERPRET=1 python -m bench.gpu.triton_traffic`. Every access counts, whether or not a
cache would serve it. Each of torch's operations counts as one launch, which reads and writes its
tensors once.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.runtime import interpreter

import probsparse

from .. import markdown


class Operation(NamedTuple):
    name: str
    bytes: int


class _TorchOperations(TorchDispatchMode):
    """Notes each of torch's operations as one launch, which reads and writes its tensors once."""

    def __init__(self, noted: list[Operation]) -> None:
        super().__init__()
        self.noted = noted

    def __torch_dispatch__(self, op: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        if op.namespace == "probsparse":
            with self:
                return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *arguments)
        result, name = op(*arguments, **options or {}), op.__name__
        if not (op.is_view or "empty" in name or "_unsafe_view" in name):
            tensors = {id(x): x for x in tree_leaves((arguments, result)) if torch.is_tensor(x)}
            sizes = (min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors.values())
            self.noted.append(Operation(name, sum(sizes)))
        return result


@dataclass
class Traffic:
    launches: list[str] = field(default_factory=list)
    operations: list[Operation] = field(default_factory=list)  # torch's
    accessed: int = 0  # by the kernels

    @property
    def by_torch(self) -> list[str]:
        return [x.name for x in self.operations]

    @property
    def bytes(self) -> float:
        return self.accessed + sum(x.bytes for x in self.operations)


@contextlib.contextmanager
def counting() -> Iterator[Traffic]:
    traffic, builder, executor = Traffic(), interpreter.InterpreterBuilder, interpreter.GridExecutor
    load, store, launch = builder.create_masked_load, builder.create_masked_store, executor.__call__

    def count(pointers: Any, mask: Any) -> None:
        elements = np.broadcast_to(mask.data, pointers.data.shape).sum()
        traffic.accessed += int(elements) * pointers.get_element_ty().primitive_bitwidth // 8

    def counted_load(self: Any, pointers: Any, mask: Any, other: Any, *rest: Any) -> Any:
        if other is None and not mask.data.all():
            raise AssertionError("a masked load has no `other`, and would give garbage on a card")
        count(pointers, mask)
        return load(self, pointers, mask, other, *rest)

    def counted_store(self: Any, pointers: Any, value: Any, mask: Any, *rest: Any) -> Any:
        count(pointers, mask)
        return store(self, pointers, value, mask, *rest)

    def counted_launch(self: Any, *arguments: Any, **options: Any) -> Any:
        traffic.launches.append(self.fn.__name__)
        return launch(self, *arguments, **options)

    with (
        mock.patch.object(builder, "create_masked_load", counted_load),
        mock.patch.object(builder, "create_masked_store", counted_store),
        mock.patch.object(executor, "__call__", counted_launch),
        # The interpreter's own copies to the host and back are not ours.
        mock.patch.object(executor, "_init_args_hst", lambda _, *given: given),
        mock.patch.object(executor, "_restore_args_dev"),
        _TorchOperations(traffic.operations),
    ):
        yield traffic


class Cost(NamedTuple):
    launches: int
    times_the_least: float  # of bytes


def _costs(
    run: Callable[[], torch.Tensor], leaves: list[torch.Tensor], least: tuple[int, int]
) -> tuple[Cost, Cost]:
    def cost(traffic: Traffic, size: int) -> Cost:
        return Cost(len(traffic.launches + traffic.by_torch), traffic.bytes / size)

    with probsparse.use_backend("triton"):
        with counting() as ahead:
            output = run()
        gradient = torch.randn_like(output)
        with counting() as back:
            torch.autograd.grad(output, leaves, gradient)
    return cost(ahead, least[0]), cost(back, least[1])


def of_attention(
    dtype: torch.dtype, length: int = 720, dim: int = 64, **options: Any
) -> tuple[Cost, Cost]:
    """Counts the traffic of the attention.

    Forward, the least is to read Q, K and V and write the output. Backward, it is to read K, V and
    dO and write three gradients.
    """
    q, k, v = (torch.randn(1, 1, length, dim, dtype=dtype, requires_grad=True) for _ in range(3))
    return _costs(
        lambda: probsparse.probsparse_attention(q, k, v, **options),
        [q, k, v],
        (4 * q.nbytes, 6 * q.nbytes),
    )


def of_blocks(queries: int, keys: int) -> tuple[Cost, Cost]:
    """Counts the traffic of the blocks variant.

    Here the least is to read each key and value once, and backward to write their gradients.
    """
    q, k, v = (torch.randn(1, 1, n, 64).half().requires_grad_() for n in (queries, keys, keys))
    run = functools.partial(probsparse.probsparse_attention, q, k, v, variant="blocks")
    return _costs(run, [q, k, v], (2 * k.nbytes, 4 * k.nbytes))


def of_a_layer(causal: bool, length: int = 720, heads: int = 4) -> tuple[Cost, Cost]:
    """Counts the traffic of a layer.

    Forward, the least is to read the input and write the output. Backward, it is to read the input
    and the output's gradient, and write the input's.
    """
    layer = probsparse.ProbSparseAttention(64 * heads, heads, batch_first=True)
    x = torch.randn(1, length, 64 * heads, requires_grad=True)
    leaves, least = [x, *layer.parameters()], (2 * x.nbytes, 3 * x.nbytes)
    return _costs(lambda: layer(x, x, x, is_causal=causal)[0], leaves, least)


def _rows() -> Iterator[tuple[str, tuple[Cost, Cost]]]:
    for causal, name in itertools.product((False, True), ("float16", "float32")):
        yield (
            name + (", causal" if causal else ""),
            of_attention(getattr(torch, name), is_causal=causal),
        )
    for dim in (128, 256):
        yield f"float32, D = {dim}", of_attention(torch.float32, dim=dim)
    yield "blocks, float16: 16 queries, 8,192 keys", of_blocks(16, 8192)
    for causal in (False, True):
        yield "a layer" + (", causal" if causal else ""), of_a_layer(causal)


if __name__ == "__main__":
    header = ["", "launches", "bytes", "backward: launches", "bytes"]
    rows = (
        [title, *(x for n, size in costs for x in (str(n), f"{size:.2f}"))]
        for title, costs in _rows()
    )
    markdown.stream(header, rows)
