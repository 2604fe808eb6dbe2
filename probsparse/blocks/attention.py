"""Runs the blocks variant on checked arguments."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ..core import backends, draws, tracing
from ..core.options import Attended, Options, Pattern
from ..core.tensors import for_each_head, identity_values, zero_padding
from . import layout, ops, reference
from .calls import AttendBlocksCall, PickCall
from .selfcheck import form

_NARROWEST_MASK = 2048  # dense attention is not worth a mask that is larger both ways


def attend(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, options: Options
) -> Attended:
    if options.sample_index is not None:
        raise ValueError("variant='blocks' samples no keys, so it takes no sample_index")
    if key.shape[1] != value.shape[1]:
        heads = math.lcm(key.shape[1], value.shape[1])
        key, value = (x.repeat_interleave(heads // x.shape[1], 1) for x in (key, value))
    mode, factor, scale = tracing.mode(query, key, value), options.factor, options.scale
    plain = not (options.dropout_p or options.need_weights or mode.transformed or mode.jit)
    if plain and layout.keeps_all(key.shape[2], factor) and not backends.is_named():
        output = _dense(query, key, value, pattern, scale)
        if output is not None:
            return output, None

    backend = backends.choose(
        ops.FAMILY, query, mode, lambda: form(query, key, value, pattern, options.dropout_p),
        lambda: layout.slots(key.shape[2], factor),
    )  # fmt: skip
    if backend == "reference" and mode.jit and not mode.onnx:
        raise RuntimeError("a trace of the reference backend's blocks would hold for one length")
    view = layout.lay_out(query, key, pattern, factor)
    seed = draws.dropout_seed(query.device, options, mode)
    index = ops.pick(PickCall(query.detach(), key.detach(), *view, scale, factor, backend), mode)
    call = AttendBlocksCall(
        query, key, value, index, view.order, view.reach, seed, scale, options.dropout_p, backend
    )
    output = ops.attend_blocks(call, mode)[0]
    if not options.need_weights:
        return output, None
    return output, reference.attend_blocks(call._replace(value=identity_values(key)))


def _dense(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, scale: float
) -> Tensor | None:
    """The result from torch's attention, or None where that would not serve."""
    queries, keys, diagonal = query.shape[2], key.shape[2], pattern.diagonal
    if 0 in (*query.shape, keys):
        return None
    if diagonal is not None and diagonal >= keys - 1:
        diagonal = None
    visible = None if pattern.key_padding is None else ~pattern.key_padding[:, None, None]
    query = zero_padding(query, pattern.query_padding)
    key, value = (zero_padding(x, pattern.key_padding) for x in (key, value))
    if diagonal is not None and (diagonal != 0 or visible is not None):
        if queries > _NARROWEST_MASK and keys > _NARROWEST_MASK:
            return None
        row, column = (torch.arange(n, device=query.device) for n in (queries, keys))
        earlier = column <= row[:, None] + diagonal
        visible = earlier if visible is None else visible & earlier
    blind = None if visible is None else ~visible.any(-1, keepdim=True)
    if not query.is_cpu and (visible is not None or query.dtype == torch.float32):
        # Only flash attention takes grouped heads, so such a call would get the quadratic kernel.
        key, value = for_each_head(key, query), for_each_head(value, query)
    output = F.scaled_dot_product_attention(
        query,
        key,
        value,
        None if visible is None or blind is None else visible | blind,
        is_causal=diagonal is not None and visible is None,
        scale=scale,
        enable_gqa=True if key.shape[1] != query.shape[1] else False,  # noqa: SIM210 (traceable)
    )
    # Unlike our kernels, torch's lets a NaN reach earlier rows. On a GPU, looking would wait.
    can_look = diagonal is not None and output.is_cpu and tracing.can_read(output)
    if can_look and not output.detach().sum(dtype=torch.float32).isfinite():
        return None
    output = output if blind is None else torch.where(blind, 0, output)
    return zero_padding(output, pattern.query_padding)
