"""The stages of the blocks variant as ops, in the manner of probsparse.ops."""

from typing import cast

import torch
from torch import Tensor
from typing_extensions import Unpack

from .. import memory, ops, transforms
from ..backends import reference as standard
from ..backends.protocol import BlocksKernels
from . import layout, reference

# What follows the index in `BlocksKernels`, with the backend last.
_Options = tuple[Tensor | None, Tensor, Tensor | None, float, float, str]
_BackwardOptions = tuple[
    Tensor | None, Tensor, Tensor | None, float, float, Tensor, Tensor, Tensor, str
]


def pick(
    query: Tensor, key: Tensor, view: layout.Layout, scale: float, factor: int, backend: str
) -> Tensor:
    if backend == "reference":
        return reference.pick(query, key, view, scale, layout.slots(key.shape[2], factor))
    if ops.unobserved(query, key):
        return _run_pick(query, key, *view, scale, factor, backend)
    return _pick(query.detach(), key.detach(), *view, scale, factor, backend)


def _new_index(
    query: Tensor, key: Tensor, order: Tensor | None, reach: Tensor, count: Tensor, window: Tensor,
    scale: float, factor: int, backend: str,
) -> Tensor:  # fmt: skip
    return memory.empty(query, (*query.shape[:3], layout.slots(key.shape[2], factor)), torch.int32)


def _run_pick(
    query: Tensor, key: Tensor, order: Tensor | None, reach: Tensor, count: Tensor, window: Tensor,
    scale: float, factor: int, backend: str,
) -> Tensor:  # fmt: skip
    result = _new_index(query, key, order, reach, count, window, scale, factor, backend)
    tree = layout.pack(layout.pool(key, order))
    _kernels(backend).pick(query, key, tree, reach, count, window, scale, result)
    return result


def _new_output(query: Tensor, key: Tensor, value: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    log_sum = query.new_empty(query.shape[:3], dtype=standard.accumulator(query.dtype))
    return ops.empty_rows(query, value.shape[3]), log_sum


def _run_attend(
    query: Tensor, key: Tensor, value: Tensor, index: Tensor, *rest: Unpack[_Options]
) -> tuple[Tensor, Tensor]:
    results, index = _new_output(query, key, value), index.contiguous()  # vmap may have expanded it
    _kernels(rest[-1]).attend_blocks(query, key, value, index, *rest[:-1], *results)
    return results


def _run_attend_backward(
    query: Tensor, key: Tensor, value: Tensor, index: Tensor, *rest: Unpack[_BackwardOptions]
) -> tuple[Tensor, ...]:
    dtype, grad_query = standard.accumulator(query.dtype), ops.empty_rows(query, query.shape[3])
    grad_key, grad_value = (
        ops.empty_rows(x, x.shape[3], dtype=dtype).zero_() for x in (key, value)
    )
    _kernels(rest[-1]).attend_blocks_backward(
        query, key, value, index.contiguous(), *rest[:-1], grad_query, grad_key, grad_value
    )
    return grad_query, grad_key.to(query.dtype), grad_value.to(query.dtype)


def _kernels(backend: str) -> BlocksKernels:
    return cast(BlocksKernels, ops.kernels(backend))


_pick = ops.define(
    "pick",
    "(Tensor query, Tensor key, Tensor? order, Tensor reach, Tensor count, Tensor window, "
    "float scale, SymInt factor, str backend) -> Tensor",
    _run_pick,
    _new_index,
)
torch.library.register_vmap(_pick, transforms.fold_into_batch(_pick))
attend_blocks = ops.differentiable(
    "attend_blocks",
    "Tensor query, Tensor key, Tensor value, Tensor block_index, Tensor? order, Tensor reach, "
    "Tensor? seed, float scale, float dropout_p",
    reference.attend_blocks,
    _run_attend,
    _new_output,
    _run_attend_backward,
)
