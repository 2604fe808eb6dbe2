"""The blocks variant in plain, differentiable PyTorch: the definition that the kernels must meet.

It masks dense matmuls, a chunk of queries at a time. So its memory is linear and its time is not.
"""

import functools
import math

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..core import tracing
from ..core.dropout import dropout_streams, dropped
from ..core.tensors import for_each_head, largest, matmul, widen
from . import layout
from .calls import AttendBlocksCall, PickCall
from .layout import BLOCK_KEYS, FAN_OUT, PARTS, WIDEST_LEVEL, WINDOW, beam, ceil_div, in_order

_CHUNK = 256


def pick(c: PickCall) -> Tensor:
    """Each query's blocks, in any order, with -1 for an unused slot: [B, H, Lq, slots]."""
    means = [for_each_head(x.flatten(2, 3), c.query) for x in layout.pool(c.key, c.order)]
    slots = layout.slots(c.key.shape[2], c.factor)
    parts = (widen(c.query) * c.scale, *(x[:, None, :, None] for x in (c.reach, c.count, c.window)))
    chunks = zip(*(x.split(_CHUNK, 2) for x in parts), strict=True)
    return torch.cat([_pick(*chunk, means=means, slots=slots) for chunk in chunks], 2).int()


def _pick(
    query: Tensor, reach: Tensor, count: Tensor, window: Tensor, *, means: list[Tensor], slots: int
) -> Tensor:
    def estimate(level: int, candidates: Tensor) -> Tensor:
        scores = matmul(query, means[level].mT)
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


def attend_blocks(c: AttendBlocksCall) -> Tensor:
    """Softmax attention over the keys that a query sees in its blocks."""
    query = widen(c.query).masked_fill(c.reach[:, None, :, None] == 0, 0)
    key, value = (for_each_head(in_order(widen(x), c.order), query) for x in (c.key, c.value))
    # A weight of 0 would not cancel a NaN, so these stay out of the matmuls and are put back.
    nonfinite = (~value.isfinite() | ~key.isfinite().all(3, keepdim=True)).to(value.dtype)
    key, value = (x.masked_fill(~x.isfinite(), 0) for x in (key, value))

    def attend_chunk(rows: Tensor, index: Tensor, reach: Tensor, position: Tensor) -> Tensor:
        rank = torch.arange(key.shape[2], device=key.device)
        blocks = _marked(index, ceil_div(key.shape[2], BLOCK_KEYS))
        visible = blocks[..., rank // BLOCK_KEYS] & (rank < reach)
        blind = ~visible.any(3, keepdim=True)
        scores = matmul(rows * c.scale, key.mT).masked_fill(~(visible | blind), -math.inf)
        weights = scores.softmax(3)
        if c.seed is not None:
            weights = dropped(weights, dropout_streams(c.seed, position), c.dropout_p)
        output = matmul(weights, value)
        output = output.masked_fill(matmul(visible.to(nonfinite.dtype), nonfinite) > 0, math.nan)
        return output.masked_fill(blind, 0)

    run, mode = attend_chunk, tracing.mode()
    many = query.shape[2] > _CHUNK and torch.is_grad_enabled()
    if many and not (mode.transformed or mode.compiled):
        run = functools.partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False)
    position = torch.arange(query.shape[2], device=query.device).expand(query.shape[:3])
    parts = (query, c.block_index, c.reach[:, None, :, None], position)
    chunks = zip(*(x.split(_CHUNK, 2) for x in parts), strict=True)
    return torch.cat([run(*chunk) for chunk in chunks], 2).to(c.query.dtype)
