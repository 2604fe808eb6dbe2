"""From a tile of queries' estimates to their blocks, as `reference._select` defines it."""

import triton
import triton.language as tl

from ...core.triton.rows import INFINITY
from .. import codes, layout
from .picked import BLOCK_KEYS, BOOST_UNIT, tanh

STEP = tl.constexpr(32)  # blocks that are read together
_WINDOW = tl.constexpr(layout.WINDOW)
_KEEP_ALL = tl.constexpr(layout.KEEP_ALL)
_LAST = tl.constexpr(layout.LAST_LEVEL)
_SPOILT = tl.constexpr(layout.SPOILT_LEVEL)
_CHANCE_PER_SHARE = tl.constexpr(layout.CHANCE_PER_SHARE)
_NUDGE = tl.constexpr(layout.NUDGE)
_DRAWS = tl.constexpr(layout.DRAWS)
DRAW_STEP = tl.constexpr(layout.DRAW_STEP)
_LEVEL_GAIN = tl.constexpr(codes.LEVEL_GAIN)
_UNITS = tl.constexpr(codes.LARGEST_CODE**2)
_LEVELS_PER_SCORE = tl.constexpr(codes.LEVELS_PER_SCORE)
_LEVELS_PER_BIT = tl.constexpr(layout.LEVELS_PER_BIT)
_FIXED = tl.constexpr(-1024)  # It stands for the level of a block that is always kept.
_UNSEEN = tl.constexpr(1024)  # It stands for the level of a block that the query does not see.


@triton.jit
def _luck(draw: tl.tensor, block: tl.tensor) -> tl.tensor:
    """Returns by how many levels its draw lowers each block. `draw` is that of block 0."""
    own = (draw[:, None] + (block.to(tl.uint32) * DRAW_STEP)) & (_DRAWS - 1)
    return (tl.log2((own.to(tl.float32) + 0.5) * (1 / _DRAWS)) * -_LEVELS_PER_BIT).to(tl.int32)


@triton.jit
def _load_estimates(
    estimates: tl.tensor,
    first: tl.tensor,
    end: tl.tensor,
    size: tl.tensor,
    cap: tl.tensor,
    offset: tl.tensor,
) -> tl.tensor:
    """Loads the estimates of the next blocks.

    With a soft cap, they are the capped scores over the cap.
    """
    at = estimates[:, None] + first + tl.arange(0, STEP)[None, :]
    estimate = tl.load(at, (first < end)[:, None], other=0)
    if cap is not None:
        capped = tanh((estimate * (size / _UNITS)[:, None] + offset[:, None]) / cap)
        estimate = tl.where(estimate < INFINITY, capped, estimate)
    return estimate


@triton.jit
def select(
    estimates: tl.tensor,
    levels: tl.tensor,
    size: tl.tensor,
    cap: tl.tensor,
    offset: tl.tensor,
    trust: tl.tensor,
    draw: tl.tensor,
    starts: tl.tensor,
    reach: tl.tensor,
    near: tl.tensor,
    factor: tl.tensor,
    picks: tl.tensor,
    inside: tl.tensor,
    slots: tl.tensor,
) -> None:
    """Selects each query's blocks, as `reference._select` does.

    `estimates`, `levels` and `picks` point at each query's row.
    """
    SHAPE: tl.constexpr = (reach.shape[0], STEP)
    end = tl.cdiv(reach, BLOCK_KEYS)
    begin, blocks, lowest, stop = tl.zeros(end.shape, tl.int32), end, 0, tl.max(end)
    if starts is not None:
        begin, blocks = starts // BLOCK_KEYS, tl.cdiv(tl.maximum(reach - starts, 0), BLOCK_KEYS)
        lowest = tl.min(tl.where(end > 0, begin, stop)) // STEP * STEP
    gain = size * _LEVEL_GAIN
    if cap is not None:
        gain = tl.zeros_like(size) + cap * _LEVELS_PER_SCORE
    gain *= trust
    keeps_all, column = blocks <= factor * _KEEP_ALL, tl.arange(0, STEP)[None, :]
    start = tl.where(keeps_all, 0, near)
    far = tl.where(keeps_all, end, start + _WINDOW)

    top = tl.full(SHAPE, -INFINITY, tl.float32)
    for first in range(lowest, stop, STEP):
        seen = (first + column >= begin[:, None]) & (first + column < end[:, None])
        estimate = _load_estimates(estimates, first, end, size, cap, offset)
        top = tl.where(seen & (estimate < INFINITY), tl.maximum(top, estimate), top)
    best = tl.max(top, 1)

    # Each block is stored with its level after its draw.
    sums = tl.zeros(SHAPE, tl.float32)
    for first in range(lowest, stop, STEP):
        block = first + column
        seen = (block >= begin[:, None]) & (block < end[:, None])
        fixed = (block == begin[:, None]) | ((block >= start[:, None]) & (block < far[:, None]))
        estimate = _load_estimates(estimates, first, end, size, cap, offset)
        below = (best[:, None] - estimate) * gain[:, None]
        level = tl.where(below > 0, tl.minimum(below, _LAST), 0.0).to(tl.int32)
        sums += tl.where(seen, tl.exp2(level.to(tl.float32) * (-1 / _LEVELS_PER_BIT)), 0.0)
        drawn = tl.where(estimate < INFINITY, level, _SPOILT) - _luck(draw, block)
        drawn = tl.where(seen, tl.where(fixed, _FIXED, drawn), _UNSEEN)
        tl.store(levels[:, None] + block, drawn.to(tl.int16))
    chance_of_best = factor.to(tl.float32) * _CHANCE_PER_SHARE / tl.maximum(tl.sum(sums, 1), 1.0)
    cut = tl.floor(tl.log2(chance_of_best) * _LEVELS_PER_BIT + _NUDGE).to(tl.int32)
    tl.debug_barrier()

    over = tl.full(cut.shape, 1, tl.int32)
    cut += over
    while tl.max(over) > 0:
        cut -= over
        counts = tl.zeros(SHAPE, tl.int32)
        for first in range(lowest, stop, STEP):
            counts += (tl.load(levels[:, None] + first + column) <= cut[:, None]).to(tl.int32)
        over = ((tl.sum(counts, 1) > slots) & (keeps_all == 0)).to(tl.int32)

    used = tl.zeros_like(cut)
    for first in range(lowest, stop, STEP):
        block = first + column
        drawn = tl.load(levels[:, None] + block).to(tl.int32)
        kept = (drawn <= cut[:, None]).to(tl.int32)
        boost = tl.maximum(drawn + _luck(draw, block) - cut[:, None], 0)
        slot = used[:, None] + tl.cumsum(kept, 1) - 1
        tl.store(picks[:, None] + slot, block + boost * BOOST_UNIT, (kept > 0) & (slot < slots))
        used += tl.sum(kept, 1)
    for first in range(0, slots, STEP):
        unused = inside[:, None] & (first + column >= used[:, None]) & (first + column < slots)
        tl.store(picks[:, None] + first + column, -1, unused)
