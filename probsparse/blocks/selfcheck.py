"""A small problem on which the kernels that a call runs must match the reference."""

import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core import tracing
from ..core.options import Interval, Options, Pattern, Summaries
from ..core.selfcheck import compare, moved, new_generator, require_close
from . import codes, layout, ops, reference, spans
from .calls import AttendBlocksCall, PickCall


class Form(NamedTuple):
    """What decides which kernels a call runs."""

    dim: int = 32
    value_dim: int = 32
    queries: int = 20
    causal: bool = True
    key_padding: bool = True
    dropout: bool = True
    backward: bool = True
    intervals: bool = False
    packed: bool = False
    capped: bool = False


def form(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pattern: Pattern,
    options: Options,
    mode: tracing.Mode,
) -> Form:
    backward = torch.is_grad_enabled() and any(x.requires_grad for x in (query, key, value))
    dims = operator.index(query.shape[3]), operator.index(value.shape[3])
    length = 20 if mode.compiled or mode.jit else query.shape[2]  # a graph must not branch on it
    queries = 1 if length == 1 else 7 if length <= 16 else 20
    dropout = True if options.dropout_p else False  # noqa: SIM210 (a compiler needs a constant)
    masks = pattern.diagonal is not None, pattern.key_padding is not None
    packed = pattern.interval is not None and pattern.interval.packed
    capped = True if options.soft_cap else False  # noqa: SIM210
    return Form(
        *dims, queries, *masks, dropout, backward, pattern.interval is not None, packed, capped
    )


def self_check(backend: str, device: torch.device, dtype: torch.dtype, fields: Any) -> None:
    f, generator = Form(*fields), new_generator()
    # The inputs are small whole numbers, so that no rounding can turn a near tie. Programs share
    # the scan of the longer keys, and the shorter find theirs in the summaries of those.
    query, all_keys, value = (
        torch.randint(-2, 3, (1, *shape), generator=generator).to(dtype)
        for shape in ((2, f.queries, f.dim), (1, 2100, f.dim), (1, 560, f.value_dim))
    )
    kept, cap = Summaries(2100), 4.0 * f.capped
    for length in (2100, 560):
        key, padding = all_keys[:, :, :length], torch.arange(length)[None] < 9
        diagonal = length - f.queries if f.causal else None
        first = 11 + torch.arange(f.queries)[None] * (not f.packed) // 4
        interval = Interval(first, first * 0 + length, packed=f.packed) if f.intervals else None
        pattern = Pattern(None, padding if f.key_padding else None, diagonal, interval=interval)
        (order, reach, window), start, origin, _ = spans.lay_out(query, key, pattern, 1, False)
        ordered = layout.in_order(key, order)
        keys = (key, order) if origin is None else (ordered, None)
        picking = PickCall(query, *keys, reach, None, window, 0.25, 1, backend, start, origin, cap)
        found, index = ops.run_pick(moved(picking, device), kept), reference.pick(picking)
        if origin is None:
            centre, units = codes.frames(ordered.float())
            sizes = codes.encode((key.float() - centre) / units)[1]
            require_close("encode", kept.tensors[2][:, :, :length], sizes[..., 0])
        if f.capped:  # the backends' tanh may differ in its last bit, and so turn a rare near tie
            require_close("pick", (found.cpu() == index).all(3).float().mean(), torch.tensor(1.0))
        else:
            require_close("pick", found, index)
    if origin is not None:
        key, value = ordered, layout.in_order(value, order)
    seed, dropout_p = (torch.tensor(2**40 + 5), 0.25) if f.dropout else (None, 0.0)
    rest = (reach, seed, 0.25, dropout_p, backend, start, cap)
    # A packed call is copied into place only if its sequences are long, so it may have an order.
    orders = [order] if origin is None else [None, torch.arange(key.shape[2])[None]]
    for order in orders[: 1 + f.key_padding]:
        query, key, value = (x.detach().requires_grad_(f.backward) for x in (query, key, value))
        compare(ops.attend_blocks, AttendBlocksCall(query, key, value, index, order, *rest), device)
