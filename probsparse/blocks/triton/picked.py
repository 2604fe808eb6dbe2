"""What the blocks variant's kernels share: a tile of queries, and the walk over their picks."""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ...core.triton.matmul import row_products
from ...core.triton.rows import INFINITY, LOG2_E
from ...core.triton.softmax import masked_scores
from .. import layout

BLOCK_KEYS = tl.constexpr(layout.BLOCK_KEYS)
BOOST_UNIT = tl.constexpr(layout.BOOST_UNIT)
_BLOCK_BITS = tl.constexpr(layout.BOOST_UNIT.bit_length() - 1)
_BITS_PER_LEVEL = tl.constexpr(1 / layout.LEVELS_PER_BIT)
NONE = tl.constexpr(2**31 - 1)  # It stands for no block, and is above every real one.


@triton.jit
def tile_of_queries(length: tl.tensor, QUERIES: tl.constexpr) -> tl.tuple:
    """Returns this program's head, counted across the batch, and its positions.

    The last queries, which see the most keys, start first.
    """
    tiles = tl.cdiv(length, QUERIES)
    first = (tiles - 1 - tl.program_id(0) % tiles) * QUERIES
    return (tl.program_id(0) // tiles).to(tl.int64), first + tl.arange(0, QUERIES)


@triton.jit
def boost_of(pick: tl.tensor) -> tl.tensor:
    """Returns a pick's boost in bits."""
    return (pick >> _BLOCK_BITS).to(tl.float32) * _BITS_PER_LEVEL


@triton.jit
def pick_at(picks: tl.tensor, slot: tl.tensor, seen: tl.tensor, slots: tl.tensor) -> tl.tuple:
    """Returns each query's block in its `slot`, or NONE after its last, and the block's boost.

    `picks` points at its row.
    """
    pick = tl.load(picks + slot, (seen > 0) & (slot < slots), other=-1)
    block = pick & (BOOST_UNIT - 1)
    return tl.where((pick >= 0) & (block < tl.cdiv(seen, BLOCK_KEYS)), block, NONE), boost_of(pick)


@triton.jit
def sees(rank: tl.tensor, valid: tl.tensor, starts: tl.tensor, stop: tl.tensor) -> tl.tensor:
    """Marks which of these keys each query sees. `starts` may be None."""
    visible = valid[None, :] & (rank[None, :] < stop[:, None])
    if starts is not None:
        visible &= rank[None, :] >= starts[:, None]
    return visible


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    """Computes the hyperbolic tangent.

    Near 0 the quotient would lose its digits, so the series serves there.
    """
    small, square = tl.exp2(tl.abs(x) * (-2 * LOG2_E)), x * x
    far = (1 - small) / (1 + small)
    series = ((square * (62 / 2835) - 17 / 315) * square + 2 / 15) * square - 1 / 3
    return tl.where(tl.abs(x) < 0.3, series * square * x + x, tl.where(x < 0, -far, far))


@triton.jit
def capped_scores(
    queries: tl.tensor,
    keys: tl.tensor,
    visible: tl.tensor,
    scale: tl.tensor,
    cap: tl.tensor,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """Returns `masked_scores`, under a soft cap unless that is None."""
    if cap is None:
        scores = masked_scores(queries, keys, visible, scale, PRECISION)
    else:
        scores = tanh(row_products(queries, keys, PRECISION) * (scale / cap))
        scores = tl.where(visible, scores * (cap * LOG2_E), -INFINITY)
    return scores


@triton.jit
def locate(order: tl.tensor, batch: tl.tensor, rank: tl.tensor, length: tl.tensor) -> tl.tuple:
    """Returns the positions of the unpadded keys of these ranks, and which of them exist."""
    position, valid = rank, rank < length
    if order is not None:
        position = tl.load(order + batch * length + rank, valid, other=-1).to(tl.int32)
        valid = (position >= 0) & (position < length)
    return position, valid


def as_rows_of_one_head(
    key: Tensor, by_head: Sequence[Tensor], by_query: Sequence[Tensor | None]
) -> tuple[Sequence[Tensor], Sequence[Any]]:
    """Views the heads of a decoding step as the rows of one head.

    A group's heads then form one tile, which reads each key once.
    """
    (batch, heads, length), key_heads = by_head[0].shape[:3], key.shape[1]
    if length != 1 or heads <= key_heads:
        return by_head, by_query
    group = heads // key_heads
    return (
        [x.view(batch, key_heads, group, *x.shape[3:]) for x in by_head],
        [x if x is None else x.expand(batch, group).contiguous() for x in by_query],
    )
