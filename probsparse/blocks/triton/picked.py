"""What the blocks variant's kernels share: a tile of queries, and the walk over their picks."""

import triton
import triton.language as tl

from .. import layout

BLOCK_KEYS = tl.constexpr(layout.BLOCK_KEYS)
QUERIES = tl.constexpr(16)  # the fewest that a matmul takes: more would pick more blocks
NONE = tl.constexpr(2**31 - 1)


@triton.jit
def tile_of_queries(length: tl.tensor) -> tl.tuple:
    """This program's head, counted across the batch, and its positions."""
    tiles = tl.cdiv(length, QUERIES)
    first = tl.program_id(0) % tiles * QUERIES
    return (tl.program_id(0) // tiles).to(tl.int64), first + tl.arange(0, QUERIES)


@triton.jit
def load_picks(
    block_index: tl.tensor, row: tl.tensor, seen: tl.tensor, slots: tl.tensor, SLOTS: tl.constexpr
) -> tl.tensor:
    """[QUERIES, SLOTS], with -1 for a block beyond the `seen` keys of its query."""
    slot = tl.arange(0, SLOTS)[None, :]
    wanted = (seen > 0)[:, None] & (slot < slots)
    picks = tl.load(block_index + row[:, None] * slots + slot, wanted, other=-1)
    return tl.where(picks < tl.cdiv(seen, BLOCK_KEYS)[:, None], picks, -1)


@triton.jit
def next_above(picks: tl.tensor, previous: tl.tensor) -> tl.tensor:
    return tl.min(tl.where(picks > previous, picks, NONE))


@triton.jit
def is_among(picks: tl.tensor, block: tl.tensor) -> tl.tensor:
    return tl.max((picks == block).to(tl.int32), 1) != 0


@triton.jit
def locate(order: tl.tensor, batch: tl.tensor, rank: tl.tensor, length: tl.tensor) -> tl.tuple:
    """The positions of the unpadded keys of these ranks, and which of them exist."""
    position, valid = rank, rank < length
    if order is not None:
        position = tl.load(order + batch * length + rank, valid, other=-1).to(tl.int32)
        valid = (position >= 0) & (position < length)
    return position, valid
