"""The stages of the blocks variant as ops, in the manner of probsparse.ops."""

from typing import Any

import torch
from torch import Tensor

from .. import memory, ops, transforms
from ..backends import reference as standard
from . import layout, reference


def pick(
    query: Tensor, key: Tensor, view: layout.Layout, scale: float, factor: int, backend: str
) -> Tensor:
    if backend == "reference":
        return reference.pick(query, key, view, scale, layout.slots(key.shape[2], factor))
    if ops.unobserved(query, key):
        return _run_pick(query, key, *view, scale, factor, backend)
    return _pick(query.detach(), key.detach(), *view, scale, factor, backend)


def _new_index(query: Tensor, key: Tensor, *options: Any) -> Tensor:
    shape = (*query.shape[:3], layout.slots(key.shape[2], options[-2]))
    return memory.empty(query, shape, torch.int32)


def _run_pick(query: Tensor, key: Tensor, order: Tensor | None, *options: Any) -> Tensor:
    result, tree = _new_index(query, key, *options), layout.pack(layout.pool(key, order))
    ops.call("pick", (query, key, tree, *options[:-2], options[-1]), result)
    return result


def _new_output(query: Tensor, key: Tensor, value: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    log_sum = query.new_empty(query.shape[:3], dtype=standard.accumulator(query.dtype))
    return ops.empty_rows(query, value.shape[3]), log_sum


def _run_attend(*arguments: Any) -> tuple[Tensor, Tensor]:
    results = _new_output(*arguments)
    ops.call("attend_blocks", _packed(arguments), *results)
    return results


def _run_attend_backward(*arguments: Any) -> tuple[Tensor, ...]:
    query, dtype = arguments[0], standard.accumulator(arguments[0].dtype)
    sums = [ops.empty_rows(x, x.shape[3], dtype=dtype).zero_() for x in arguments[1:3]]
    grad_query = ops.empty_rows(query, query.shape[3])
    ops.call("attend_blocks_backward", _packed(arguments), grad_query, *sums)
    return grad_query, *(x.to(query.dtype) for x in sums)


def _packed(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Under vmap the index may be expanded."""
    return *arguments[:3], arguments[3].contiguous(), *arguments[4:]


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
