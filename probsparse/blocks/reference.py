"""The blocks variant in plain, differentiable PyTorch: the definition that the kernels must meet.

It masks dense products, a chunk of queries at a time. So its memory is linear and its time is not.
"""

import functools
import math

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from .. import transforms
from ..backends.reference import _for_each_head, _matmul, _widen, largest
from ..hashing import dropout_gain, dropout_keep, dropout_streams
from .layout import (
    BLOCK_KEYS,
    FAN_OUT,
    PARTS,
    WIDEST_LEVEL,
    WINDOW,
    Layout,
    beam,
    ceil_div,
    in_order,
    pool,
)

_CHUNK = 256


def pick(query: Tensor, key: Tensor, layout: Layout, scale: float, slots: int) -> Tensor:
    """Each query's blocks, in any order, with -1 for an unused slot: [B, H, Lq, slots]."""
    means = [_for_each_head(x.flatten(2, 3), query) for x in pool(key, layout.order)]
    parts = (_widen(query.detach()) * scale, *(x[:, None, :, None] for x in layout[1:]))
    chunks = zip(*(x.split(_CHUNK, 2) for x in parts), strict=True)
    return torch.cat([_pick(*chunk, means=means, slots=slots) for chunk in chunks], 2).int()


def _pick(
    query: Tensor, reach: Tensor, count: Tensor, window: Tensor, *, means: list[Tensor], slots: int
) -> Tensor:
    def estimate(level: int, candidates: Tensor) -> Tensor:
        scores = _matmul(query, means[level].mT)
        scores = scores.masked_fill(~scores.isfinite(), math.inf)  # so that a NaN shows
        scores = scores.unflatten(3, (candidates.shape[3], PARTS)).amax(4)
        return scores.masked_fill(~candidates, -math.inf)

    def last(level: int) -> Tensor:
        return torch.div(reach - 1, BLOCK_KEYS * FAN_OUT**level, rounding_mode="floor")

    nodes = [torch.arange(x.shape[2] // PARTS, device=query.device) for x in means]
    allowed = torch.ones_like(nodes[-1], dtype=torch.bool)
    for level in range(len(means) - 1, 0, -1):
        candidates = allowed & (nodes[level] < last(level))
        best = _best(estimate(level, candidates), beam(count), slots)
        kept = _marked(best, len(nodes[level])) | (nodes[level] == last(level))
        kept = kept | (last(level - 1) <= WIDEST_LEVEL) | (count > last(0))
        allowed = kept[..., nodes[level - 1] // FAN_OUT]

    block, seen = nodes[0], nodes[0] <= last(0)
    fixed = seen & ((block == 0) | (block >= window) & (block < window + WINDOW))
    wanted = count - fixed.sum(-1, keepdim=True)
    best = _best(estimate(0, allowed & seen & ~fixed), wanted, slots)
    return _best(torch.where(fixed | _marked(best, len(block)), 0.0, -math.inf), count, slots)


def _best(scores: Tensor, count: Tensor, slots: int) -> Tensor:
    """Where each row's `count` largest are, apart from any -inf. Ties go to the lower index."""
    top, index = largest(scores, min(slots, scores.shape[3]))
    unused = torch.arange(index.shape[3], device=index.device) >= count
    return index.masked_fill(unused | (top == -math.inf), -1)


def _marked(index: Tensor, size: int) -> Tensor:
    blank = index.new_zeros((*index.shape[:3], size + 1), dtype=torch.bool)
    return blank.scatter(3, index.long() + 1, torch.ones_like(index, dtype=torch.bool))[..., 1:]


def attend_blocks(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    block_index: Tensor,
    order: Tensor | None,
    reach: Tensor,
    seed: Tensor | None,
    scale: float,
    dropout_p: float,
    fused: bool = False,
) -> Tensor:
    """Softmax attention over the keys that a query sees in its blocks. With `fused`, torch's own
    attention runs under each chunk's mask, unless there is dropout."""
    dtype, wide = query.dtype, _widen if seed is not None or not fused else lambda x: x
    query = wide(query).masked_fill(reach[:, None, :, None] == 0, 0)
    key, value = (_for_each_head(in_order(wide(x), order), query) for x in (key, value))
    # A weight of 0 would not cancel a NaN, so these stay out of the products and are put back.
    spoilt = (~value.isfinite() | ~key.isfinite().all(3, keepdim=True)).to(value.dtype)
    key, value = (x.masked_fill(~x.isfinite(), 0) for x in (key, value))

    def attend_chunk(rows: Tensor, index: Tensor, reach: Tensor, position: Tensor) -> Tensor:
        rank = torch.arange(key.shape[2], device=key.device)
        blocks = _marked(index, ceil_div(key.shape[2], BLOCK_KEYS))
        visible = blocks[..., rank // BLOCK_KEYS] & (rank < reach)
        blind = ~visible.any(3, keepdim=True)
        if fused and seed is None:
            output = F.scaled_dot_product_attention(rows, key, value, visible | blind, scale=scale)
        else:
            weights = _matmul(rows * scale, key.mT).masked_fill(~(visible | blind), -math.inf)
            weights = weights.softmax(3)
            if seed is not None:
                keep = dropout_keep(dropout_streams(seed, position), key.shape[2], dropout_p)
                weights = weights * keep * dropout_gain(dropout_p)
            output = _matmul(weights, value)
        output = output.masked_fill(_matmul(visible.to(spoilt.dtype), spoilt) > 0, math.nan)
        return output.masked_fill(blind, 0)

    run = attend_chunk
    many = query.shape[2] > _CHUNK and torch.is_grad_enabled()
    if many and not (transforms.active() or torch.compiler.is_compiling()):
        run = functools.partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False)
    position = torch.arange(query.shape[2], device=query.device).expand(query.shape[:3])
    parts = (query, block_index, reach[:, None, :, None], position)
    chunks = zip(*(x.split(_CHUNK, 2) for x in parts), strict=True)
    return torch.cat([run(*chunk) for chunk in chunks], 2).to(dtype)
