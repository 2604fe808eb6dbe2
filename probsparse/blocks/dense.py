"""Hands a call to torch's own attention, where that is faster than picking."""

import functools
import math

import torch
from torch import Tensor
from torch._C._nn import scaled_dot_product_attention  # a user may put ours in the place of F's
from torch.utils.checkpoint import checkpoint

from ..core import cpu, intervals, tracing
from ..core.options import DEFAULT_FACTOR, Interval, Options, Pattern
from ..core.tensors import for_each_head, zero_padding
from . import layout

FASTER_ON_A_GPU = "on a GPU, dense attention is faster at this size"  # why a call drops nothing
_MASK_ROWS = 2048  # a mask has at most this many rows or columns, so that memory stays linear

_LANES = 16  # the exact kernel computes this many queries of a key head at once
_LEAST_CPU_PRODUCTS = 2**22  # of queries' columns with keys, in float32

# An H100's dense forward pass is faster than picking at every length, so only RTX cards pick. Their
# tensor cores are slower, and the other units are not. The sizes are estimated in docs/gpu.md, and
# `python -m bench.gpu.check --steps thresholds` measures them on a card.
_RTX_CARDS = ((8, 6), (8, 9), (12, 0))
# Many queries need long rows, and enough products to hide the host's time.
_LEAST_MEAN_KEYS = 32_768
_LEAST_PRODUCTS = 2**38
# One query is bound by the bytes of its keys and values.
_LEAST_STEP_KEYS = 32_768
_LEAST_STEP_BYTES = 2**31
# On an H100, torch's attention is as fast as ours where intervals hold one in this many keys.
_LEAST_SHARE_SEEN = 4


def is_slower_than_ours(query: Tensor, key: Tensor) -> bool:
    """Tells whether torch is slower than the CPU's exact kernel, for a call that keeps
    every key."""
    if not query.is_cpu or is_small(query, key):
        return False
    fills_the_lanes = query.shape[1] * query.shape[2] >= _LANES * key.shape[1]
    return (fills_the_lanes or query.dtype.itemsize == 2) and cpu.outruns_torch(query.dtype)


def is_small(query: Tensor, key: Tensor) -> bool:
    """Tells whether torch is done before our Python is. Its 16-bit products take twice as long."""
    least: int = _LEAST_CPU_PRODUCTS * query.dtype.itemsize // 4
    return query.numel() * key.shape[2] < least and key.numel() * _LANES < least


def spoils_earlier_rows(output: Tensor) -> bool:
    """Tells whether a NaN may have reached rows that do not see it.

    Unlike our kernels, torch's let a NaN reach earlier rows. On a GPU, looking would wait.
    """
    if not (output.is_cpu and tracing.can_read(output)):
        return False
    return not math.isfinite(tracing.unwrapped(output.detach()).sum(dtype=torch.float32))


def is_faster(
    query: Tensor, key: Tensor, pattern: Pattern, options: Options, on_a_gpu: bool
) -> bool:
    """Tells whether dense attention is faster than picking.

    For intervals torch's attention needs a mask, and scores the keys that the mask hides.
    """
    keys, interval = key.shape[2], pattern.interval
    if interval is not None:
        narrow = interval.widest is not None and interval.widest * _LEAST_SHARE_SEEN < keys
        if not on_a_gpu or (narrow and keys > _MASK_ROWS):
            return False
    if layout.keeps_all(keys, options.factor):
        return True
    if not on_a_gpu or options.factor != DEFAULT_FACTOR:
        return False
    # Encoding and scanning all of a step's keys moves as many bytes as attending to them.
    unencoded_step = query.shape[2] == 1 and options.summaries is None
    return unencoded_step or is_faster_on_a_gpu(query, key, pattern)


def is_faster_on_a_gpu(query: Tensor, key: Tensor, pattern: Pattern) -> bool:
    if query.dtype == torch.float32 or is_too_small_to_pick(query, key, pattern):
        return True
    return not query.is_cuda or torch.cuda.get_device_capability(query.device) not in _RTX_CARDS


def is_too_small_to_pick(query: Tensor, key: Tensor, pattern: Pattern) -> bool:
    """Tells whether an RTX card's dense attention is faster, in 16 bits."""
    queries, keys, diagonal = query.shape[2], key.shape[2], pattern.diagonal
    seen = keys if diagonal is None else torch.sym_min(keys, diagonal + queries // 2 + 1)
    if queries == 1:
        return seen < _LEAST_STEP_KEYS or 2 * key.numel() * key.element_size() < _LEAST_STEP_BYTES
    return seen < _LEAST_MEAN_KEYS or query.numel() * seen < _LEAST_PRODUCTS


def attend(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, options: Options
) -> Tensor | None:
    """Runs torch's attention, or returns None where our own kernels must serve."""
    (batch, heads, queries, dim), keys, diagonal = query.shape, key.shape[2], pattern.diagonal
    if 0 in (batch, heads, queries, keys):
        return None
    if diagonal is not None and diagonal >= keys - 1:
        diagonal = None
    visible = None if pattern.key_padding is None else ~pattern.key_padding[:, None, None]
    query = zero_padding(query, pattern.query_padding)
    # Padding may hold NaN. A model's does not, and its cache must not be copied.
    if options.summaries is None and pattern.derived is None:
        key, value = (
            zero_padding(key, pattern.key_padding),
            zero_padding(value, pattern.key_padding),
        )
    full = diagonal is None and pattern.interval is None
    if queries == 1 and full:  # a group's heads serve as the queries of one head
        output = _masked(query.reshape(batch, key.shape[1], -1, dim), key, value, visible, options)
        return zero_padding(output.reshape(batch, heads, 1, -1), pattern.query_padding)

    plain = visible is None and pattern.interval is None and diagonal in (None, 0)
    fused = query.is_cpu or is_fused(query, key, value, options.dropout_p, not plain)
    if not fused:  # without flash attention, as on an RTX 20, grouped heads may be the obstacle
        key, value = for_each_head(key, query), for_each_head(value, query)
        fused = not query.is_cuda or is_fused(query, key, value, options.dropout_p, not plain)
    small = queries <= _MASK_ROWS or keys <= _MASK_ROWS
    if (plain or full) and (fused or small):
        output = _masked(query, key, value, visible, options, is_causal=diagonal is not None)
    elif small:
        output = _within(query, key, value, visible, options, *_ends(query, key, pattern))
    elif query.is_cpu:
        return None
    else:
        output = _in_chunks(query, key, value, visible, options, pattern)
    if diagonal is not None and spoils_earlier_rows(output):
        return None
    return zero_padding(output, pattern.query_padding)


def is_fused(query: Tensor, key: Tensor, value: Tensor, dropout_p: float, masked: bool) -> bool:
    """Tells whether torch has a CUDA kernel for the call.

    Without one, it stores all the weights.
    """
    if not query.is_cuda:
        return False
    cuda = torch.backends.cuda
    grouped = True if key.shape[1] != query.shape[1] else False  # noqa: SIM210 (traceable)
    call = cuda.SDPAParams(query, key, value, None, dropout_p, False, grouped)
    has_flash = not masked and cuda.can_use_flash_attention(call)
    return has_flash or cuda.can_use_efficient_attention(call)


def _masked(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    visible: Tensor | None,
    options: Options,
    is_causal: bool = False,
) -> Tensor:
    blind = None if visible is None else ~visible.any(-1, keepdim=True)
    output = scaled_dot_product_attention(
        query,
        key,
        value,
        None if visible is None or blind is None else visible | blind,
        options.dropout_p,
        is_causal=is_causal,
        scale=options.scale,
        enable_gqa=True if key.shape[1] != query.shape[1] else False,  # noqa: SIM210 (traceable)
    )
    return output if blind is None else torch.where(blind, 0, output)


def _ends(query: Tensor, key: Tensor, pattern: Pattern) -> tuple[Tensor, Tensor]:
    """Returns each query's interval, with the diagonal: two of [B or 1, Lq]."""
    last = key.shape[2] if pattern.diagonal is None else pattern.diagonal
    stop = torch.arange(query.shape[2], device=query.device)[None] + (last + 1)
    interval = intervals.both(pattern.interval, Interval(torch.zeros_like(stop), stop))
    return interval.start, interval.stop


def _within(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    visible: Tensor | None,
    options: Options,
    start: Tensor,
    stop: Tensor,
) -> Tensor:
    keys = torch.arange(key.shape[2], device=query.device)
    inside = ~intervals.outside(Interval(start, stop), keys)[:, None]
    return _masked(query, key, value, inside if visible is None else visible & inside, options)


def _in_chunks(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    visible: Tensor | None,
    options: Options,
    pattern: Pattern,
) -> Tensor:
    """Attends a chunk of queries at a time. The backward pass makes each chunk's mask again."""
    run = functools.partial(checkpoint, _within, use_reentrant=False, determinism_check="none")
    run, parts = run if torch.is_grad_enabled() else functools.partial(_within), []
    starts, stops = (x.split(_MASK_ROWS, 1) for x in _ends(query, key, pattern))
    for i, rows in enumerate(query.split(_MASK_ROWS, 2)):
        end = key.shape[2]
        if pattern.diagonal is not None:
            end = max(pattern.diagonal + i * _MASK_ROWS + rows.shape[2], 1)
        seen = key[:, :, :end], value[:, :, :end], None if visible is None else visible[..., :end]
        parts.append(run(rows, *seen, options, starts[i], stops[i]))
    return torch.cat(parts, 2)
