"""The blocks variant in plain, differentiable PyTorch: the definition that the kernels must meet.

It masks dense matmuls, a chunk of queries at a time. So its memory is linear and its time is not.
"""

import functools
import math

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from ..core import tracing
from ..core.dropout import dropout_streams, dropped
from ..core.tensors import for_each_head, largest, matmul, widen
from . import codes, layout
from .calls import AttendBlocksCall, PickCall
from .layout import BLOCK_KEYS, WINDOW, ceil_div, in_order

_CHUNK = 256


def pick(c: PickCall) -> Tensor:
    """Each query's blocks in ascending order, and then -1: [B, H, Lq, slots]."""
    slots, factor = layout.slots(c.key.shape[2], c.factor), min(c.factor, layout.LARGEST_FACTOR)
    if not slots:
        return c.reach.new_empty(*c.query.shape[:3], 0)
    key = F.pad(in_order(widen(c.key), c.order), (0, 0, 0, -c.key.shape[2] % BLOCK_KEYS))
    centres = codes.centres(key, c.origin)
    key = (codes.in_blocks(key) - centres[:, :, :, None]).flatten(2, 3)
    keys, sizes = (for_each_head(x, c.query).mT for x in codes.encode(key))

    def pick_chunk(queries: Tensor, size: Tensor, offset: Tensor, *span: Tensor) -> Tensor:
        scores = torch.where(sizes < math.inf, matmul(queries, keys) * sizes, math.inf)
        rank, gain = torch.arange(scores.shape[3], device=scores.device), size * codes.LEVEL_GAIN
        scores = scores.masked_fill((rank < span[0]) | (rank >= span[1]), -math.inf)
        estimates = scores.unflatten(3, (len(rank) // BLOCK_KEYS, BLOCK_KEYS)).amax(4)
        if c.soft_cap:
            capped = ((estimates * (size / codes.LARGEST_CODE**2) + offset) / c.soft_cap).tanh()
            estimates = torch.where(estimates < math.inf, capped, estimates)
            gain = torch.full_like(size, c.soft_cap * codes.LEVELS_PER_SCORE)
        # A block that is not finite gets the best level, so that it shows in the output.
        best = estimates.masked_fill(estimates == math.inf, -math.inf).amax(3, keepdim=True)
        below = (best - estimates) * gain
        levels = torch.where(below > 0, below.clamp(max=layout.LAST_LEVEL), 0).floor()
        return _select(levels, *span, factor=factor, slots=slots)

    window = ceil_div(c.reach, BLOCK_KEYS) - WINDOW if c.window is None else c.window
    parts = (
        *codes.encode(widen(c.query) * c.scale),
        codes.offsets(c.query, centres, c.start, c.scale)[..., None],
        *(x[:, None, :, None] for x in (_start(c), c.reach, window)),
    )
    chunks = zip(*(x.split(_CHUNK, 2) for x in parts), strict=True)
    return torch.cat([pick_chunk(*chunk) for chunk in chunks], 2).int()


def _start(c: PickCall | AttendBlocksCall) -> Tensor:
    return torch.zeros_like(c.reach) if c.start is None else c.start


def _select(levels: Tensor, *span: Tensor, factor: int, slots: int) -> Tensor:
    """A query keeps its fixed blocks and the heavy ones, and more for the weight that is left."""
    (start, reach, window), block = span, torch.arange(levels.shape[3], device=levels.device)
    seen = (block >= start // BLOCK_KEYS) & (block * BLOCK_KEYS < reach) & (start < reach)
    fixed = seen & (
        (block == start // BLOCK_KEYS) | ((block >= window) & (block < window + WINDOW))
    )
    weights = (2 ** (levels / -layout.LEVELS_PER_BIT)).masked_fill(~seen, 0)
    total = weights.sum(3, keepdim=True)
    heavy = fixed | (weights > total * (layout.LEAST_SHARE / factor))
    rest = weights.masked_fill(heavy, 0).sum(3, keepdim=True) / total.clamp(min=1e-30)
    blocks = ceil_div(reach - start, BLOCK_KEYS)  # one fewer than it sees, if it straddles them
    bits = (blocks.clamp(min=8).float() - 0.5).log2().ceil() - 2  # the half outweighs any rounding
    count = heavy.sum(3, keepdim=True) + (rest * (factor * bits) + 0.5).floor()
    most = factor * (layout.MOST_FOR_EACH_BIT * bits).clamp(max=layout.MOST)
    count = count.minimum(most).minimum(blocks)
    count = torch.where(blocks <= layout.KEEP_ALL * factor, seen.sum(3, keepdim=True), count)

    _, best = largest(-levels.masked_fill(fixed, -1).masked_fill(~seen, math.inf), slots)
    unused = torch.arange(slots, device=best.device) >= count
    ascending = -largest(-best.masked_fill(unused, len(block)), slots)[0]
    return ascending.masked_fill(unused, -1)


def _marked(index: Tensor, size: int) -> Tensor:
    blank = index.new_zeros((*index.shape[:3], size + 1), dtype=torch.bool)
    return blank.scatter(3, index.long() + 1, torch.ones_like(index, dtype=torch.bool))[..., 1:]


def attend_blocks(c: AttendBlocksCall) -> Tensor:
    """Softmax attention over the keys that a query sees in its blocks."""
    query = widen(c.query).masked_fill((c.reach <= _start(c))[:, None, :, None], 0)
    key, value = (for_each_head(in_order(widen(x), c.order), query) for x in (c.key, c.value))
    # A weight of 0 would not cancel a NaN, so these stay out of the matmuls and are put back.
    nonfinite = (~value.isfinite() | ~key.isfinite().all(3, keepdim=True)).to(value.dtype)
    key, value = (x.masked_fill(~x.isfinite(), 0) for x in (key, value))

    def attend_chunk(rows: Tensor, index: Tensor, position: Tensor, *span: Tensor) -> Tensor:
        rank = torch.arange(key.shape[2], device=key.device)
        blocks = _marked(index, ceil_div(key.shape[2], BLOCK_KEYS))
        visible = blocks[..., rank // BLOCK_KEYS] & (rank >= span[0]) & (rank < span[1])
        blind = ~visible.any(3, keepdim=True)
        scores = matmul(rows * c.scale, key.mT)
        if c.soft_cap:
            scores = c.soft_cap * (scores / c.soft_cap).tanh()
        scores = scores.masked_fill(~(visible | blind), -math.inf)
        weights = scores.softmax(3)
        if c.sinks is not None:
            weights = weights * (scores.logsumexp(3) - c.sinks[..., None]).sigmoid()[..., None]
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
    parts = (query, c.block_index, position, *(x[:, None, :, None] for x in (_start(c), c.reach)))
    chunks = zip(*(x.split(_CHUNK, 2) for x in parts), strict=True)
    return torch.cat([run(*chunk) for chunk in chunks], 2).to(c.query.dtype)
