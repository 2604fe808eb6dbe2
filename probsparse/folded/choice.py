"""Runs a layer on the cheapest plan."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules import module as all_modules
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from .. import queries
from ..core import backends, checks, cpu, tracing
from ..core.options import Options, Pattern
from ..core.tensors import ACCUMULATOR, autocast_dtype, without_autocast
from ..queries import sampling
from ..queries.attention import selects_online
from . import ops, plans
from .calls import HeadsCall, PutCall
from .plans import Plan

_PutTensors = tuple[Tensor, Tensor | None, Tensor | None, Tensor | None, Tensor, Tensor, Tensor]
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


class Projection(NamedTuple):
    weight: Tensor
    bias: Tensor | None


def may_gain(query: Tensor, key: Tensor) -> bool:
    """Tells at a glance whether folding may gain, so quickly that even the smallest layer does not
    feel it.

    On a GPU the folded plans' many launches would take longer than the matmuls that they save.
    """
    mode = tracing.mode(query, key)
    if mode.transformed or mode.jit or mode.subclassed or backends.on_accelerator(query):
        return False
    return mode.compiled or not plans.is_small(max(query.numel(), key.numel()) * query.size(-1))


def is_plain(
    module: nn.Module, kinds: tuple[type, ...] = (nn.Linear, NonDynamicallyQuantizableLinear)
) -> bool:
    """Tells whether a call of it may be left out: nobody hooks, wraps or replaces it."""
    hooked = any(getattr(module, x) or getattr(all_modules, f"_global{x}") for x in _HOOKS)
    return type(module) in kinds and "forward" not in module.__dict__ and not hooked


def layer(
    inputs: Sequence[Tensor],
    projections: Sequence[Projection],
    heads: int,
    pattern: Pattern,
    options: Options,
    *,
    training: bool,
    batch_first: bool = True,
    mixed: bool = False,
) -> Tensor | None:
    """Returns the layer's output, or None where the caller should form all four projections itself.

    `inputs` are the query, key and value, each [B, L, E], and `projections` are theirs and the
    output's. Without `batch_first` the output is [L, B, E]. With `mixed` the output's projection
    reads the heads' [H, L, D] results as [L, H, D].
    """
    tensors = [*inputs, *[x for pair in projections for x in pair if x is not None]]
    mode, dtype = tracing.mode(*tensors), autocast_dtype(inputs[0])
    # Anything unusual goes to the projected plan, which has the errors and honours subclasses.
    dense = all(x.is_cpu and x.layout == torch.strided and not x.is_nested for x in tensors)
    alike = dtype in ACCUMULATOR and all(autocast_dtype(x) == dtype for x in tensors)
    online = selects_online(pattern, options)
    if mode.subclassed or not (dense and alike) or isinstance(online, Tensor):
        return None
    query, key, value = inputs
    backend = backends.choose(queries.FAMILY, query, mode)
    if backend not in ("cpu", "reference"):
        return None
    # Our matmuls are on vectors, which are no match for Intel's matrix units.
    if backend == "cpu" and dtype == torch.bfloat16 and cpu.has_matrix_units():
        backend = "reference"
    causal, informer = pattern.diagonal is not None, options.variant.informer_rules
    # Mixed, each causal row would need its own matrix. And Informer's lazy rows are sums, so large
    # that in half precision an active row's correction to one would keep too few digits.
    foldable = not (causal and (mixed or (informer and dtype.itemsize == 2)))
    plan = (_plan if mode.compiled else _remembered_plan)(
        (query.shape, key.shape, value.shape),
        tuple([x.weight.shape for x in projections]),
        heads,
        options.factor,
        plans.CPU_KERNELS if backend == "cpu" else plans.CPU_TORCH,
        causal=causal,
        informer=informer,
        mixed=mixed,
        training=training,
        foldable=foldable,
    )
    if plan is Plan.PROJECTED:
        return None

    sample_index, stratified, seed = sampling.draw(query, key, pattern, options, mode)
    of_query, of_key, of_value, of_output = [
        Projection(weight.to(dtype), None if bias is None else bias.to(dtype))
        for weight, bias in projections
    ]
    with without_autocast(query):
        merges = plan is Plan.FOLDED and causal
        weight, bias = _merged(of_output.weight, of_value) if merges else (None, None)
        call = HeadsCall(
            query.to(dtype),
            None if key is query else key.to(dtype),
            None if value is key else value.to(dtype),
            *of_query,
            *of_key,
            *of_value,
            weight,
            bias,
            sample_index,
            pattern.query_padding,
            pattern.key_padding,
            seed,
            heads,
            sampling.sparse_count(query.shape[1], options.factor),
            options.scale,
            options.dropout_p,
            causal=causal,
            online=online,
            informer=informer,
            stratified=stratified,
            compact=not causal,
            backend=backend,
            factor=sampling.factor_for_padding(pattern, options),
        )
        attend = ops.attend_folded if plan is Plan.FOLDED else ops.attend_partly
        correction, lazy, index, *_ = attend(call, mode)
        if plan is Plan.PARTLY_FOLDED and causal:
            if mixed:
                lazy = lazy.unflatten(2, (heads, -1)).transpose(1, 2).reshape(lazy.shape)
            return F.linear(lazy if batch_first else lazy.transpose(0, 1), *of_output)
        fields = (_mixed_output if mixed else _output)(call, index, correction, lazy, of_output)
        return ops.put(PutCall(*fields, query.shape[1], batch_first, backend), mode)[0]


def _merged(weight: Tensor, value: Projection) -> Projection:
    """Returns the value's projection followed by the output's weight, multiplied in float32 or
    wider.

    torch's 16-bit matmul is many times slower on a processor without instructions for it.
    """
    wide = weight.to(ACCUMULATOR[weight.dtype])
    bias = None if value.bias is None else (wide @ value.bias.to(wide.dtype)).to(weight.dtype)
    return Projection((wide @ value.weight.to(wide.dtype)).to(weight.dtype), bias)


# A graph serves every batch size, and a range of lengths. Its plan is that for a middling one.
_ANY_BATCH = 32


def _plan(
    inputs: tuple[torch.Size, ...],
    weights: tuple[torch.Size, ...],
    heads: int,
    factor: int,
    prices: plans.Prices,
    *,
    causal: bool,
    informer: bool,
    mixed: bool,
    training: bool,
    foldable: bool,
) -> Plan:
    """Chooses the plan. Shapes that do not fit go to the projected one, which has the errors."""
    query, key, value = inputs
    rows, widths = [x[0] for x in weights], [x[-1] for x in weights]
    if not (
        all(len(x) == 3 and x[0] == query[0] and x[0] * x[1] * x[2] > 0 for x in inputs)
        and all(x[2] == width for x, width in zip(inputs, widths[:3], strict=True))
        and key[1] == value[1]
        and (not causal or key[1] == query[1])
        and (rows[0], rows[2]) == (rows[1], widths[3])
        and all(n % heads == 0 and 0 < n // heads <= checks.MAX_HEAD_DIM for n in rows[:3])
    ):
        return Plan.PROJECTED
    batch, queries, keys = query[0], query[1], key[1]
    if tracing.mode().compiled:
        powers = [sampling.sparse_count(n, 1) for n in (queries, keys)]
        batch, queries, keys = _ANY_BATCH, *[int(math.exp(x - 0.5)) + 1 for x in powers]
    shape = plans.Shape(
        queries,
        keys,
        sampling.sparse_count(queries, factor),
        sampling.sparse_count(keys, factor),
        heads,
        rows[1] // heads,
        rows[2] // heads,
        widths[0],
        widths[1],
        widths[2],
        rows[3],
        causal,
        informer,
        mixed,
    )
    return plans.choose(shape, batch, prices, training, foldable)


_remembered_plan = functools.lru_cache(maxsize=1024)(_plan)


def _output(
    c: HeadsCall, index: Tensor, correction: Tensor, lazy: Tensor, projection: Projection
) -> _PutTensors:
    """Returns the tensors that `put` makes the output of.

    Each row is its projected lazy row, and each active one adds its head's correction.
    """
    weight, bias = projection
    if not c.causal:  # causal ones come projected
        lazy = F.linear(lazy, weight)
        if bias is not None and c.query_padding is None:  # this spares its gradient a pass
            lazy, bias = lazy + bias, None
    by_head = weight.T.unflatten(0, (c.heads, -1))
    return lazy, None, c.query_padding, bias, correction, index, by_head


def _mixed_output(
    c: HeadsCall, index: Tensor, correction: Tensor, lazy: Tensor, projection: Projection
) -> _PutTensors:
    """Does what `_output` does, for a layer that mixes its heads with time.

    Head h's result at position l is piece (h L + l) % H of row (h L + l) // H. So a lazy row holds
    one head throughout, or it is the row in which a head begins: 2 H kinds in all.
    """
    length, heads = c.query.shape[1], c.heads
    head = torch.arange(heads, device=lazy.device)
    where_it_begins = ((head * length // heads * heads)[:, None] + head) // length
    pieces = torch.cat([head[:, None].expand(-1, heads), where_it_begins])
    base = F.linear(lazy[:, 0].unflatten(1, (heads, -1))[:, pieces].flatten(2), *projection)
    start = torch.arange(length, device=lazy.device) * heads
    first, last = start // length, (start + heads - 1) // length
    choice = last + heads * (first != last)

    place = (head * length + index).flatten(1)[..., None]
    rows = correction.flatten(1, 2)[:, :, None] * (place % heads == head)[..., None]
    row = (place // heads).masked_fill(index.flatten(1)[..., None] < 0, -1)
    rows, weight = rows.flatten(2)[:, :, None], projection.weight.T[None]
    return base, choice, None, None, rows, row, weight
