"""Hands a call to torch's own attention, where that is faster than picking."""

import functools

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from ..core import tracing
from ..core.options import Options, Pattern
from ..core.tensors import for_each_head, zero_padding

_MASK_ROWS = 2048  # a mask has at most so many rows or columns, so that memory stays linear

# By `python -m bench.gpu.estimate --blocks`, picking is faster on a GPU from these sizes on. Many
# queries need long rows, and enough products to hide the host's time. Few are bound by the bytes.
_LEAST_MEAN_KEYS, _LEAST_PRODUCTS = 6144, 2**36
_LEAST_STEP_KEYS, _LEAST_STEP_BYTES = 16_384, 2**30


def is_faster_on_a_gpu(query: Tensor, key: Tensor, pattern: Pattern) -> bool:
    queries, keys, diagonal = query.shape[2], key.shape[2], pattern.diagonal
    seen = keys if diagonal is None else torch.sym_min(keys, diagonal + queries // 2 + 1)
    if queries == 1:
        return bool(
            seen < _LEAST_STEP_KEYS or 2 * key.numel() * key.element_size() < _LEAST_STEP_BYTES
        )
    return bool(seen < _LEAST_MEAN_KEYS or query.numel() * seen < _LEAST_PRODUCTS)


def attend(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, options: Options
) -> Tensor | None:
    """None where our own kernels must serve."""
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
    if queries == 1 and diagonal is None:  # a group's heads serve as the queries of one head
        output = _masked(query.reshape(batch, key.shape[1], -1, dim), key, value, visible, options)
        return zero_padding(output.reshape(batch, heads, 1, -1), pattern.query_padding)

    plain = visible is None and diagonal in (None, 0)
    if not query.is_cpu and (not plain or query.dtype == torch.float32):
        # Only flash attention takes grouped heads, so such a call would get the quadratic kernel.
        key, value = for_each_head(key, query), for_each_head(value, query)
    if plain or diagonal is None:
        output = _masked(query, key, value, visible, options, is_causal=diagonal is not None)
    elif queries <= _MASK_ROWS or keys <= _MASK_ROWS:
        output = _causal(query, key, value, visible, options, diagonal)
    elif query.is_cpu:
        return None
    else:
        output = _causal_in_chunks(query, key, value, visible, options, diagonal)
    # Unlike our kernels, torch's lets a NaN reach earlier rows. On a GPU, looking would wait.
    can_look = diagonal is not None and output.is_cpu and tracing.can_read(output)
    if can_look and not output.detach().sum(dtype=torch.float32).isfinite():
        return None
    return zero_padding(output, pattern.query_padding)


def _masked(
    query: Tensor, key: Tensor, value: Tensor, visible: Tensor | None, options: Options,
    is_causal: bool = False,
) -> Tensor:  # fmt: skip
    blind = None if visible is None else ~visible.any(-1, keepdim=True)
    output = F.scaled_dot_product_attention(
        query, key, value, None if visible is None or blind is None else visible | blind,
        options.dropout_p, is_causal=is_causal, scale=options.scale,
        enable_gqa=True if key.shape[1] != query.shape[1] else False,  # noqa: SIM210 (traceable)
    )  # fmt: skip
    return output if blind is None else torch.where(blind, 0, output)


def _causal(
    query: Tensor, key: Tensor, value: Tensor, visible: Tensor | None, options: Options,
    diagonal: int,
) -> Tensor:  # fmt: skip
    row, column = (torch.arange(x.shape[2], device=query.device) for x in (query, key))
    earlier = column <= row[:, None] + diagonal
    return _masked(query, key, value, earlier if visible is None else visible & earlier, options)


def _causal_in_chunks(
    query: Tensor, key: Tensor, value: Tensor, visible: Tensor | None, options: Options,
    diagonal: int,
) -> Tensor:  # fmt: skip
    """The backward pass makes each chunk's mask again."""
    run = functools.partial(checkpoint, _causal, use_reentrant=False, determinism_check="none")
    parts = []
    for i, rows in enumerate(query.split(_MASK_ROWS, 2)):
        shifted = diagonal + i * _MASK_ROWS
        stop = max(shifted + rows.shape[2], 1)
        seen = (
            key[:, :, :stop],
            value[:, :, :stop],
            None if visible is None else visible[..., :stop],
        )
        parts.append((run if torch.is_grad_enabled() else _causal)(rows, *seen, options, shifted))
    return torch.cat(parts, 2)
