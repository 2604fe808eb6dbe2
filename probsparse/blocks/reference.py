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
from ..core.dropout import dropout_streams, dropped, scramble
from ..core.tensors import for_each_head, largest, matmul, widen
from . import codes, layout
from .calls import AttendBlocksCall, PickCall
from .layout import BLOCK_KEYS, BOOST_UNIT, DRAWS, LEVELS_PER_BIT, WINDOW, ceil_div, in_order

_CHUNK = 256  # queries at a time, so that the memory stays linear


def pick(c: PickCall) -> Tensor:
    """Returns each query's picks, ascending by their block, and then -1: [B, H, Lq, slots]."""
    slots, factor = layout.slots(c.key.shape[2], c.factor), min(c.factor, layout.LARGEST_FACTOR)
    if not slots:
        return c.reach.new_empty(*c.query.shape[:3], 0)
    key = F.pad(in_order(widen(c.key), c.order), (0, 0, 0, -c.key.shape[2] % BLOCK_KEYS))
    centres, units = codes.frames(key, c.origin)
    encoded = codes.encode(codes.in_frame(key, centres, units))
    keys, sizes = (for_each_head(x, c.query).mT for x in encoded)

    def pick_chunk(queries: Tensor, size: Tensor, offset: Tensor, *span: Tensor) -> Tensor:
        start, reach, window, origin = span
        scores = torch.where(sizes < math.inf, matmul(queries, keys) * sizes, math.inf)
        rank, gain = torch.arange(scores.shape[3], device=scores.device), size * codes.LEVEL_GAIN
        scores = scores.masked_fill((rank < start) | (rank >= reach), -math.inf)
        estimates = scores.unflatten(3, (len(rank) // BLOCK_KEYS, BLOCK_KEYS)).amax(4)
        if c.soft_cap:
            capped = ((estimates * (size / codes.LARGEST_CODE**2) + offset) / c.soft_cap).tanh()
            estimates = torch.where(estimates < math.inf, capped, estimates)
            gain = torch.full_like(size, c.soft_cap * codes.LEVELS_PER_SCORE)
        spoilt = estimates == math.inf
        best = estimates.masked_fill(spoilt, -math.inf).amax(3, keepdim=True)
        below = (best - estimates) * (gain * _trust(size, sizes, start, reach, key.shape[3]))
        levels = torch.where(below > 0, below.clamp(max=layout.LAST_LEVEL), 0).floor()

        # Neighbours draw alike, so a tile of them reads few blocks. A query without a position
        # draws by its codes.
        placed = window * BLOCK_KEYS < reach
        seed = torch.where(placed, window - origin, queries.sum(3, keepdim=True).long())
        block = torch.arange(levels.shape[3], device=levels.device)
        draws = (scramble(seed) + (block - origin) * layout.DRAW_STEP) % DRAWS
        levels = levels.masked_fill(spoilt, layout.SPOILT_LEVEL)
        return _select(levels, draws, start, reach, window, factor, slots)

    window = ceil_div(c.reach, BLOCK_KEYS) - WINDOW if c.window is None else c.window
    origin = torch.zeros_like(c.reach).long()
    if c.origin is not None:
        first = (_start(c).long() // BLOCK_KEYS).clamp(max=c.origin.shape[1] - 1)
        origin = c.origin.gather(1, first)
    parts = (
        *codes.encode(widen(c.query) * c.scale * codes.of_queries(units, c.query, c.start)),
        codes.offsets(c.query, centres, c.start, c.scale)[..., None],
        *(x[:, None, :, None] for x in (_start(c), c.reach, window, origin)),
    )
    chunks = zip(*(x.split(_CHUNK, 2) for x in parts), strict=True)
    return torch.cat([pick_chunk(*chunk) for chunk in chunks], 2).int()


def _trust(size: Tensor, sizes: Tensor, start: Tensor, reach: Tensor, dim: int) -> Tensor:
    """Returns how far each query's estimates count.

    The more that rounding moves a query's estimates, the less they count, so it keeps more blocks.
    The smaller of its middle key and its last one stands for all its keys.
    """
    middle, last = (
        sizes.mT.gather(2, x.long().clamp(min=0).clamp(max=sizes.shape[3] - 1).expand_as(size))
        for x in ((start + reach) // 2, reach - 1)
    )
    trust = torch.full_like(size, codes.trusted_size(dim)) / (size * middle.minimum(last))
    return torch.where(trust < codes.MOST_TRUST, trust, codes.MOST_TRUST)


def _start(c: PickCall | AttendBlocksCall) -> Tensor:
    return torch.zeros_like(c.reach) if c.start is None else c.start


def _select(
    levels: Tensor,
    draws: Tensor,
    start: Tensor,
    reach: Tensor,
    window: Tensor,
    factor: int,
    slots: int,
) -> Tensor:
    """Selects each query's blocks.

    A query keeps its fixed blocks, and those whose level is at most its cut. A draw lowers a
    block's level by j or more with the chance 2^(-j / 8), so any block may be kept.
    """
    block = torch.arange(levels.shape[3], device=levels.device)
    seen = (block >= start // BLOCK_KEYS) & (block * BLOCK_KEYS < reach) & (start < reach)
    keeps_all = ceil_div(reach - start, BLOCK_KEYS) <= layout.KEEP_ALL * factor
    near = (block >= window) & (block < window + WINDOW)
    fixed = seen & (keeps_all | near | (block == start // BLOCK_KEYS))

    weights = (2 ** (levels.clamp(min=0) / -LEVELS_PER_BIT)).masked_fill(~seen, 0)
    chance_of_best = layout.CHANCE_PER_SHARE * factor / weights.sum(3, keepdim=True).clamp(min=1)
    cut = (chance_of_best.log2() * LEVELS_PER_BIT + layout.NUDGE).floor()
    luck = (((draws.float() + 0.5) / DRAWS).log2() * -LEVELS_PER_BIT).floor()
    drawn = (levels - luck).masked_fill(fixed, -math.inf).masked_fill(~seen, math.inf)

    # The cut is lowered until the first block that has no slot falls out.
    negated, best = largest(F.pad(-drawn, (0, 1), value=-math.inf), slots + 1)
    cut, best = cut.minimum(-negated[..., -1:] - 1), best[..., :-1]
    unused = -negated[..., :-1] > cut
    ascending = -largest(-best.masked_fill(unused, len(block)), slots)[0]
    boosts = (levels - cut).clamp(min=0).masked_fill(fixed | ~seen, 0).long()
    picks = ascending + F.pad(boosts, (0, 1)).gather(3, ascending) * BOOST_UNIT
    return picks.masked_fill(unused, -1)


def boosts_of_blocks(index: Tensor, blocks: int) -> Tensor:
    """Turns picks into each block's boost, or -1 if it was not picked: [B, H, Lq, blocks]."""
    blank, index = index.new_full((*index.shape[:3], blocks + 1), -1), index.long()
    place = torch.where(index < 0, blocks, index % BOOST_UNIT)
    return blank.scatter(3, place, (index // BOOST_UNIT).int())[..., :-1]


def attend_blocks(c: AttendBlocksCall, log_sums: bool = False) -> Tensor:
    """Computes softmax attention over the keys that a query sees in its blocks, with their boosts.

    With `log_sums` it returns the logarithm of each softmax's sum instead, as [B, H, Lq, 1].
    """
    query = widen(c.query).masked_fill((c.reach <= _start(c))[:, None, :, None], 0)
    key, value = (for_each_head(in_order(widen(x), c.order), query) for x in (c.key, c.value))
    # A weight of 0 would not cancel a NaN, so these stay out of the matmuls and are put back.
    spoilt_keys = (~key.isfinite().all(3, keepdim=True)).to(value.dtype)
    nonfinite = (~value.isfinite()).to(value.dtype) + spoilt_keys
    key, value = (x.masked_fill(~x.isfinite(), 0) for x in (key, value))

    def attend_chunk(rows: Tensor, index: Tensor, position: Tensor, *span: Tensor) -> Tensor:
        rank = torch.arange(key.shape[2], device=key.device)
        boosts = boosts_of_blocks(index, ceil_div(key.shape[2], BLOCK_KEYS))[
            ..., rank // BLOCK_KEYS
        ]
        visible = (boosts >= 0) & (rank >= span[0]) & (rank < span[1])
        blind = ~visible.any(3, keepdim=True)
        scores = matmul(rows * c.scale, key.mT)
        if c.soft_cap:
            scores = c.soft_cap * (scores / c.soft_cap).tanh()
        scores = scores + boosts.to(scores.dtype) / codes.LEVELS_PER_SCORE
        scores = scores.masked_fill(~(visible | blind), -math.inf)
        if log_sums:
            spoilt = matmul(visible.to(scores.dtype), spoilt_keys) > 0
            return scores.logsumexp(3, keepdim=True).masked_fill(spoilt, math.nan)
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
    index = c.block_index
    if index is None:
        blocks = torch.arange(ceil_div(key.shape[2], BLOCK_KEYS), device=key.device)
        index = blocks.int().expand(*query.shape[:3], -1)
    parts = (query, index, position, *(x[:, None, :, None] for x in (_start(c), c.reach)))
    chunks = zip(*(x.split(_CHUNK, 2) for x in parts), strict=True)
    rows = torch.cat([run(*chunk) for chunk in chunks], 2)
    return rows if log_sums else rows.to(c.query.dtype)
