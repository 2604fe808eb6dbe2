"""From a tile of queries' estimates to their blocks, as `reference._select` defines it."""

import triton
import triton.language as tl

from ...core.triton.rows import INFINITY
from .. import codes, layout
from .picked import BLOCK_KEYS, tanh

STEP = tl.constexpr(32)  # blocks that are read together
_WINDOW, _KEEP_ALL = tl.constexpr(layout.WINDOW), tl.constexpr(layout.KEEP_ALL)
_LAST, _LEAST_SHARE = tl.constexpr(layout.LAST_LEVEL), tl.constexpr(layout.LEAST_SHARE)
_MOST, _MOST_FOR_EACH_BIT = tl.constexpr(layout.MOST), tl.constexpr(layout.MOST_FOR_EACH_BIT)
_LEVEL_GAIN, _UNITS = tl.constexpr(codes.LEVEL_GAIN), tl.constexpr(codes.LARGEST_CODE**2)
_LEVELS_PER_SCORE = tl.constexpr(codes.LEVELS_PER_SCORE)
_TO_BITS = tl.constexpr(-1 / layout.LEVELS_PER_BIT)


@triton.jit
def _kinds(
    first: tl.tensor, begin: tl.tensor, end: tl.tensor, near: tl.tensor, far: tl.tensor
) -> tl.tuple:
    """The blocks from `first` on, which of them a query keeps for certain, and its candidates."""
    block = first + tl.arange(0, STEP)[None, :]
    seen = (block >= begin[:, None]) & (block < end[:, None])
    fixed = (block == begin[:, None]) | ((block >= near[:, None]) & (block < far[:, None]))
    return block, seen & fixed, seen & (fixed == 0)


@triton.jit
def _load_estimates(
    estimates: tl.tensor, first: tl.tensor, end: tl.tensor, size: tl.tensor, cap: tl.tensor,
    offset: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """With a soft cap, they are the capped scores over the cap."""
    at = estimates[:, None] + first + tl.arange(0, STEP)[None, :]
    estimate = tl.load(at, (first < end)[:, None], other=0)
    if cap is not None:
        capped = tanh((estimate * (size / _UNITS)[:, None] + offset[:, None]) / cap)
        estimate = tl.where(estimate < INFINITY, capped, estimate)
    return estimate


@triton.jit
def select(
    estimates: tl.tensor, levels: tl.tensor, size: tl.tensor, cap: tl.tensor, offset: tl.tensor,
    starts: tl.tensor, reach: tl.tensor, near: tl.tensor, factor: tl.tensor, picks: tl.tensor,
    inside: tl.tensor, slots: tl.tensor,
) -> None:  # fmt: skip
    """`estimates`, `levels` and `picks` point at each query's row."""
    SHAPE: tl.constexpr = (reach.shape[0], STEP)
    end = tl.cdiv(reach, BLOCK_KEYS)
    begin, blocks, lowest, stop = tl.zeros(end.shape, tl.int32), end, 0, tl.max(end)
    if starts is not None:
        begin, blocks = starts // BLOCK_KEYS, tl.cdiv(tl.maximum(reach - starts, 0), BLOCK_KEYS)
        lowest = tl.min(tl.where(end > 0, begin, stop)) // STEP * STEP
    gain = size * _LEVEL_GAIN
    if cap is not None:
        gain = tl.zeros_like(size) + cap * _LEVELS_PER_SCORE
    keeps_all, column = blocks <= factor * _KEEP_ALL, tl.arange(0, STEP)[None, :]
    start = tl.where(keeps_all, 0, end - _WINDOW if near is None else near)
    far = tl.where(keeps_all, end, start + _WINDOW)

    top = tl.full(SHAPE, -INFINITY, tl.float32)
    for first in range(lowest, stop, STEP):
        seen = (first + column >= begin[:, None]) & (first + column < end[:, None])
        estimate = _load_estimates(estimates, first, end, size, cap, offset)
        top = tl.where(seen & (estimate < INFINITY), tl.maximum(top, estimate), top)
    best = tl.max(top, 1)

    # Only a candidate is stored with its level. Any other block gets the last.
    sums = tl.zeros(SHAPE, tl.float32)
    for first in range(lowest, stop, STEP):
        block, fixed, free = _kinds(first, begin, end, start, far)
        estimate = _load_estimates(estimates, first, end, size, cap, offset)
        below = (best[:, None] - estimate) * gain[:, None]
        level = tl.where(below > 0, tl.minimum(below, _LAST), 0.0).to(tl.int32)
        sums += tl.where(fixed | free, tl.exp2(level.to(tl.float32) * _TO_BITS), 0.0)
        tl.store(levels[:, None] + block, tl.where(free, level, _LAST).to(tl.uint8))
    total = tl.sum(sums, 1)
    tl.debug_barrier()

    least = total * _LEAST_SHARE / factor
    sums, counts = tl.zeros(SHAPE, tl.float32), tl.zeros(SHAPE, tl.int32)
    for first in range(lowest, stop, STEP):
        block, fixed, free = _kinds(first, begin, end, start, far)
        weight = tl.exp2(tl.load(levels[:, None] + block).to(tl.float32) * _TO_BITS)
        heavy = weight > least[:, None]
        counts += (free & heavy).to(tl.int32)
        sums += tl.where(free & (heavy == 0), weight, 0.0)
    bits = tl.ceil(tl.log2(tl.maximum(blocks, 8).to(tl.float32) - 0.5)) - 2
    rest = tl.sum(sums, 1) / tl.maximum(total, 1e-30) * (factor * bits)
    certain = tl.maximum(tl.minimum(far, end) - tl.maximum(start, begin + 1), 0) + 1
    most = factor * tl.minimum(bits.to(tl.int32) * _MOST_FOR_EACH_BIT, _MOST)
    if starts is not None:
        most = tl.minimum(most, blocks)
    wanted = tl.maximum(
        tl.minimum(tl.sum(counts, 1) + (rest + 0.5).to(tl.int32), most - certain), 0
    )

    # The cut is the highest level that has at most `wanted` candidates before it.
    cut, ties = tl.zeros_like(wanted), wanted
    for bit in range(8):
        trial, counts = cut + (128 >> bit), tl.zeros(SHAPE, tl.int32)
        for first in range(lowest, stop, STEP):
            counts += (tl.load(levels[:, None] + first + column) < trial[:, None]).to(tl.int32)
        left = wanted - tl.sum(counts, 1)
        cut, ties = tl.where(left >= 0, trial, cut), tl.where(left >= 0, left, ties)

    # One running sum counts the blocks before the cut in its low half, and the ties in its high.
    used = tl.zeros_like(wanted)
    for first in range(lowest, stop, STEP):
        block, fixed, free = _kinds(first, begin, end, start, far)
        own = tl.load(levels[:, None] + block).to(tl.int32)
        sure, tie = fixed | (free & (own < cut[:, None])), free & (own == cut[:, None])
        both = sure.to(tl.int32) + (tie.to(tl.int32) << 16)
        running, added = tl.cumsum(both, 1), tl.sum(both, 1)
        slot = used[:, None] + (running & 0xFFFF) + tl.minimum(running >> 16, ties[:, None]) - 1
        kept = sure | (tie & (running >> 16 <= ties[:, None]))
        tl.store(picks[:, None] + slot, block, kept & (slot >= 0) & (slot < slots))
        taken = tl.minimum(added >> 16, ties)
        used, ties = used + (added & 0xFFFF) + taken, ties - taken
    for first in range(0, slots, STEP):
        unused = inside[:, None] & (first + column >= used[:, None]) & (first + column < slots)
        tl.store(picks[:, None] + first + column, -1, unused)
