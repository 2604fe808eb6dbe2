"""Runs a layer on the cheapest plan."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from .. import checks, functional, internals, sampling, transforms
from ..backends import backend_on, has_bfloat16_products, reference
from ..mode import Mode, mode_of
from . import ops, plans
from .plans import Plan
from .steps import Attending, Putting

_EAGER = (Tensor, nn.Parameter)


class Projection(NamedTuple):
    weight: Tensor
    bias: Tensor | None


def may_gain(query: Tensor, key: Tensor) -> bool:
    """A first look, so quick that even the smallest layer does not feel it."""
    if transforms.active():
        return False
    if torch.compiler.is_compiling():
        return True
    if type(query) not in _EAGER or type(key) not in _EAGER or torch.jit.is_tracing():
        return False
    return not plans.is_small(max(query.numel(), key.numel()) * query.size(-1))


def is_plain(
    module: nn.Module, kinds: tuple[type, ...] = (nn.Linear, NonDynamicallyQuantizableLinear)
) -> bool:
    """Whether a call of it may be left out: nobody hooks, wraps or replaces it."""
    return (
        type(module) in kinds
        and "forward" not in module.__dict__
        and not internals.is_hooked(module)
    )


def sparse_layer(
    inputs: Sequence[Tensor],
    projections: Sequence[Projection],
    heads: int,
    *,
    factor: int,
    variant: str,
    is_causal: bool,
    training: bool,
    scale: float | None = None,
    dropout_p: float = 0.0,
    key_padding_mask: Tensor | None = None,
    query_padding_mask: Tensor | None = None,
    fixed_sample: bool = False,
    causal_queries: bool = False,
    batch_first: bool = True,
    mixed: bool = False,
) -> Tensor | None:
    """The layer's output, or None where the caller should form all four projections itself.

    `inputs` are the query, key and value, each [B, L, E], and `projections` are theirs and the
    output's. Without `batch_first` the output is [L, B, E]. With `mixed` the output's projection
    reads the heads' [H, L, D] results as [L, H, D]. The rest is as in functional._attention.
    """
    query, key, value = inputs
    dtype, device = functional.autocast_dtype(query), query.device
    if not (isinstance(value, Tensor) and dtype in checks.FLOATS):
        return None
    factor = checks.integer("factor", factor, least=1)
    mode = mode_of(variant, is_causal, causal_queries)
    causal, informer = mode.causal, mode.informer
    dropout_p = checks.probability("dropout_p", dropout_p)
    backend = backend_on(device, dtype)
    # Our products are in float32, which is no match for a processor's own in bfloat16.
    fused = backend == "cpu" and not (dtype == torch.bfloat16 and has_bfloat16_products())
    compact = not causal and (not dropout_p or backend in ("cpu", "reference"))
    prices = plans.CPU_KERNELS if fused else plans.CPU_TORCH if query.is_cpu else plans.ACCELERATOR
    # Mixed, each causal row would need its own matrix. And Informer's lazy rows are sums, so large
    # that in 16 bits an active row's departure from one would keep too few digits.
    foldable = not (causal and (mixed or (informer and dtype.itemsize == 2)))
    plan = (_plan if torch.compiler.is_compiling() else _remembered_plan)(
        (query.shape, key.shape, value.shape), tuple([x.weight.shape for x in projections]),
        heads, factor, mode, prices,
        mixed=mixed, compact=compact, training=training, foldable=foldable,
    )  # fmt: skip
    if plan is Plan.PROJECTED or not _is_ordinary(inputs, projections, dtype):
        return None

    key_padding = checks.padding("key_padding_mask", key_padding_mask, key[:, None])
    query_padding = checks.padding("query_padding_mask", query_padding_mask, query[:, None])
    stratified = plan is Plan.PARTLY_FOLDED and backend != "reference" and not informer
    sample_index, seed = sampling.draw(
        query.shape[1], key.shape[1], factor, key_padding, device,
        informer=informer, stratified=stratified, dropout=dropout_p > 0, fixed=fixed_sample,
    )  # fmt: skip
    of_query, of_key, of_value, of_output = [
        Projection(weight.to(dtype), None if bias is None else bias.to(dtype))
        for weight, bias in projections
    ]
    autocasting = reference.autocasting(device.type)
    with torch.autocast(device.type, enabled=False) if autocasting else contextlib.nullcontext():
        merged = plan is Plan.FOLDED and causal
        attending = Attending(
            query.to(dtype),
            None if key is query else key.to(dtype),
            None if value is key else value.to(dtype),
            *of_query, *of_key, *of_value,
            of_output.weight @ of_value.weight if merged else None,
            of_output.weight @ of_value.bias if merged and of_value.bias is not None else None,
            sample_index, query_padding, key_padding, seed,
            heads, sampling.sparse_count(query.shape[1], factor),
            checks.scale(scale, of_key.weight.shape[0] // heads), dropout_p,
            causal=causal, online=mode.online, informer=informer, stratified=stratified,
            compact=compact, backend=backend,
        )  # fmt: skip
        attend = ops.attend_folded if plan is Plan.FOLDED else ops.attend_partly
        departure, lazy, index, *_ = attend(attending, fused)
        if plan is Plan.PARTLY_FOLDED and not compact:
            if mixed:
                lazy = lazy.unflatten(2, (heads, -1)).transpose(1, 2).reshape(lazy.shape)
            return F.linear(lazy if batch_first else lazy.transpose(0, 1), *of_output)
        arrange = _mixed_output if mixed else _output
        return ops.put(arrange(attending, index, departure, lazy, of_output, batch_first), fused)[0]


# A graph serves every batch size, and a range of lengths. Its plan is that for a middling one.
_ANY_BATCH = 32


def _plan(
    inputs: tuple[torch.Size, ...],
    weights: tuple[torch.Size, ...],
    heads: int,
    factor: int,
    mode: Mode,
    prices: plans.Prices,
    *,
    mixed: bool,
    compact: bool,
    training: bool,
    foldable: bool,
) -> Plan:
    """From the shapes. Those that do not fit go to the projected plan, which has the errors."""
    query, key, value = inputs
    rows, widths = [x[0] for x in weights], [x[-1] for x in weights]
    if not (
        all(len(x) == 3 and x[0] == query[0] and x[0] * x[1] * x[2] > 0 for x in inputs)
        and all(x[2] == width for x, width in zip(inputs, widths[:3], strict=True))
        and key[1] == value[1]
        and (not mode.causal or key[1] == query[1])
        and (rows[0], rows[2]) == (rows[1], widths[3])
        and all(n % heads == 0 and 0 < n // heads <= checks.MAX_HEAD_DIM for n in rows[:3])
    ):
        return Plan.PROJECTED
    batch, queries, keys = query[0], query[1], key[1]
    if torch.compiler.is_compiling():
        batch = _ANY_BATCH
        queries, keys = (int(math.exp(sampling.ceil_log(n) - 0.5)) + 1 for n in (queries, keys))
    shape = plans.Shape(
        queries, keys, sampling.sparse_count(queries, factor), sampling.sparse_count(keys, factor),
        heads, rows[1] // heads, rows[2] // heads, widths[0], widths[1], widths[2], rows[3],
        causal=mode.causal, informer=mode.informer, mixed=mixed, compact=compact,
    )  # fmt: skip
    return plans.choose(shape, batch, prices, training, foldable)


_remembered_plan = functools.lru_cache(maxsize=1024)(_plan)


def _is_ordinary(
    inputs: Sequence[Tensor], projections: Sequence[Projection], dtype: torch.dtype
) -> bool:
    """Anything else goes to the projected plan, which has the errors and honours subclasses."""
    return all(
        checks.is_ordinary(x)
        and x.device == inputs[0].device
        and functional.autocast_dtype(x) == dtype
        for x in (*inputs, *[x for pair in projections for x in pair if x is not None])
    )


def _output(
    c: Attending,
    index: Tensor,
    departure: Tensor,
    lazy: Tensor,
    projection: Projection,
    batch_first: bool,
) -> Putting:
    """Each row is its projected lazy row, and each active one adds its head's departure."""
    weight, bias = projection
    if not c.causal:  # causal ones come projected
        lazy = F.linear(lazy, weight)
        if bias is not None and c.query_padding is None:  # spares its gradient a pass over all rows
            lazy, bias = lazy + bias, None
    by_head = weight.T.unflatten(0, (c.heads, -1))
    length = c.query.shape[1]
    return Putting(
        lazy, None, c.query_padding, bias, departure, index, by_head, length, batch_first
    )


def _mixed_output(
    c: Attending,
    index: Tensor,
    departure: Tensor,
    lazy: Tensor,
    projection: Projection,
    batch_first: bool,
) -> Putting:
    """Head h's result at position l is piece (h L + l) % H of row (h L + l) // H. So a lazy row
    holds one head throughout, or it is the row in which a head begins: 2 H kinds in all."""
    length, heads = c.query.shape[1], c.heads
    head = torch.arange(heads, device=lazy.device)
    where_it_begins = ((head * length // heads * heads)[:, None] + head) // length
    pieces = torch.cat([head[:, None].expand(-1, heads), where_it_begins])
    base = F.linear(lazy[:, 0].unflatten(1, (heads, -1))[:, pieces].flatten(2), *projection)
    start = torch.arange(length, device=lazy.device) * heads
    first, last = start // length, (start + heads - 1) // length
    choice = last + heads * (first != last)

    place = (head * length + index).flatten(1)[..., None]
    rows = departure.flatten(1, 2)[:, :, None] * (place % heads == head)[..., None]
    row = (place // heads).masked_fill(index.flatten(1)[..., None] < 0, -1)
    rows, weight = rows.flatten(2)[:, :, None], projection.weight.T[None]
    return Putting(base, choice, None, None, rows, row, weight, length, batch_first)
