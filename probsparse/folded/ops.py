"""The steps as ops."""

import typing
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.ops import NO_SECOND_DERIVATIVE, Gradient, Op, backward_mode, call_type, narrowed
from ..core.tensors import ACCUMULATOR
from . import cpu_steps, flops, reference
from .calls import HeadsCall, PutCall, lazy_projection, sources

Backward = Callable[[Any, Sequence[Tensor], Sequence[Tensor], Collection[str]], cpu_steps.Gradients]


def _step(
    kind: Any,
    definition: Callable[[Any], list[Tensor]],
    forward: Callable[[Any], list[Tensor]],
    backward: Backward,
    fake: Callable[[Any], list[Tensor]],
    count: Callable[[Any, bool], int],
    results: int,
) -> Op:
    """Builds a step's op and its backward op.

    The first `results` tensors that `forward` returns have gradients, and the others are kept for
    `backward`. `count` gives the multiplications, forward or backward.
    """
    leading = [("kept", list[Tensor]), ("gradients", list[Tensor]), ("wanted", list[int])]
    fields = [*leading, *typing.get_type_hints(kind).items()]
    backward_kind = call_type(fields, kind._field_defaults.values())

    def run(c: Any) -> list[Tensor]:
        with torch.no_grad():
            return [x.contiguous() for x in forward(c)]

    def run_backward(b: Any) -> list[Tensor]:
        c = narrowed(b, kind)
        dtypes = {kind._fields[i]: c[i].dtype for i in b.wanted}
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            found = backward(c, b.kept, b.gradients, dtypes)
        return [found[name].to(dtype).contiguous() for name, dtype in dtypes.items()]

    def fake_backward(b: Any) -> list[Tensor]:
        return [x.new_empty(x.shape) for x in (getattr(b, kind._fields[i]) for i in b.wanted)]

    def differentiate(c: Any, kept: list[Tensor], given: list[Tensor], wanted: list[int]) -> Any:
        call = backward_kind(kept=kept, gradients=given, wanted=wanted, **c._asdict())
        found = backward_op(call, backward_mode(*given))
        return dict(zip(wanted, found, strict=True))

    backward_op = Op(
        backward.__name__,
        backward_kind,
        run_backward,
        fake_backward,
        batched=False,
        gradient=NO_SECOND_DERIVATIVE,
        multiplications=lambda b: count(b, True),
    )
    return Op(
        forward.__name__,
        kind,
        run,
        fake,
        definition=definition,
        batched=False,
        gradient=Gradient(differentiate, results, saved=slice(results, None)),
        multiplications=lambda c: count(c, False),
    )


def _active_rows(c: HeadsCall, width: int, dtype: torch.dtype, spare: int = 0) -> Tensor:
    return c.query.new_empty((c.query.shape[0], c.slots + spare, c.heads, width), dtype=dtype)


def _index(c: HeadsCall) -> Tensor:
    return c.query.new_empty((c.query.shape[0], c.slots, c.heads), dtype=torch.int64)


def _fake_folded(c: HeadsCall) -> list[Tensor]:
    value, wide = sources(c)[2], ACCUMULATOR[c.query.dtype]
    lazy = (value.shape[0], value.shape[1] if c.causal else 1)
    return [
        _active_rows(c, c.value_weight.shape[0] // c.heads, value.dtype),
        value.new_empty((*lazy, lazy_projection(c)[0].shape[0])),
        _index(c),
        _active_rows(c, c.query_weight.shape[0] // c.heads, wide),
        _active_rows(c, value.shape[2], wide),
        _active_rows(c, 1, wide),
        value.new_empty((*lazy, value.shape[2])),
    ]


def _fake_partly(c: HeadsCall) -> list[Tensor]:
    query, key, _ = sources(c)
    dim, value_dim = (x.shape[0] // c.heads for x in (c.key_weight, c.value_weight))
    batch, queries = query.shape[0], c.slots + 1 if c.compact else query.shape[1]
    return [
        _active_rows(c, value_dim, query.dtype) if c.compact else query.new_empty(0),
        query.new_empty((batch, 1 if c.compact else queries, c.heads * value_dim)),
        _index(c),
        query.new_empty((batch, queries, c.heads, dim)),
        query.new_empty((batch, key.shape[1], c.heads, dim)),
        query.new_empty((batch, key.shape[1], c.heads, value_dim)),
        _active_rows(c, value_dim, query.dtype, spare=1 if c.compact else 0),
        query.new_empty((batch, c.heads, c.slots), dtype=ACCUMULATOR[query.dtype]),
    ]


def _fake_put(c: PutCall) -> list[Tensor]:
    batch, _, width = c.base.shape
    return [
        c.base.new_empty((batch, c.length, width) if c.batch_first else (c.length, batch, width))
    ]


attend_folded = _step(
    HeadsCall,
    reference.attend_folded,
    cpu_steps.attend_folded,
    cpu_steps.attend_folded_backward,
    _fake_folded,
    flops.folded,
    results=2,
)
attend_partly = _step(
    HeadsCall,
    reference.attend_partly,
    cpu_steps.attend_partly,
    cpu_steps.attend_partly_backward,
    _fake_partly,
    flops.partly,
    results=2,
)
put = _step(
    PutCall, reference.put, cpu_steps.put, cpu_steps.put_backward, _fake_put, flops.put, results=1
)
