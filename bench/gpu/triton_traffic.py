"""Counts the Triton kernels' launches and their bytes loaded and stored, under the interpreter.

`TRITON_INTERPRET=1 python -m bench.gpu.triton_traffic`. Every access counts, whether or not a
cache would serve it. The figures for one head are those for any batch, since heads share nothing.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np
import torch
from triton.runtime import interpreter

import probsparse


@dataclass
class Traffic:
    launches: list[str] = field(default_factory=list)
    bytes: int = 0


@contextlib.contextmanager
def counting() -> Iterator[Traffic]:
    traffic, builder, executor = Traffic(), interpreter.InterpreterBuilder, interpreter.GridExecutor
    load, store, launch = builder.create_masked_load, builder.create_masked_store, executor.__call__

    def count(pointers: Any, mask: Any) -> None:
        elements = np.broadcast_to(mask.data, pointers.data.shape).sum()
        traffic.bytes += int(elements) * pointers.get_element_ty().primitive_bitwidth // 8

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
    ):
        yield traffic


def times_the_minimum(dtype: torch.dtype, causal: bool, backward: bool) -> list[float]:
    """At L=720, D=64. Forward, the least is to read Q, K and V and write the output. Backward, it
    is to read K, V and dO and write three gradients."""
    q, k, v = (torch.randn(1, 1, 720, 64, dtype=dtype, requires_grad=True) for _ in range(3))
    with probsparse.use_backend("triton"), counting() as traffic:
        output = probsparse.probsparse_attention(q, k, v, is_causal=causal)
        ratios, traffic.bytes = [traffic.bytes / (4 * q.nbytes)], 0
        if backward:
            output.backward(torch.randn_like(output))
            ratios.append(traffic.bytes / (6 * q.nbytes))
    return ratios


if __name__ == "__main__":
    print("| dtype | causal | forward | backward |\n| --- | --- | --- | --- |")
    for name, causal in itertools.product(("float16", "float32"), (False, True)):
        forward, backward = times_the_minimum(getattr(torch, name), causal, backward=True)
        print(f"| {name} | {'yes' if causal else 'no'} | {forward:.2f} | {backward:.2f} |")
