"""Each query's blocks: the fixed ones, and those whose mean keys score best, found down a tree."""

import triton
import triton.language as tl
from torch import Tensor

from ...core.triton.launch import launch, tile_count, width
from ...core.triton.matmul import rolled
from ...core.triton.rows import INFINITY, Rows, load_rows, of_head, rows
from .. import layout
from .picked import BLOCK_KEYS, NONE, QUERIES, is_among, next_above, tile_of_queries

_FAN_OUT = tl.constexpr(layout.FAN_OUT)
_PARTS = tl.constexpr(layout.PARTS)
_WINDOW = tl.constexpr(layout.WINDOW)
_WIDEST = tl.constexpr(layout.WIDEST_LEVEL)
_EMPTY = tl.constexpr(-(2**63) + 1)  # and a little above, for each slot
_LOCKED = tl.constexpr(2**63 - 1)


@triton.jit
def _merits(estimates: tl.tensor, node: tl.tensor, candidate: tl.tensor) -> tl.tensor:
    """Integers in the order of picking: by estimate, and then by index."""
    bits = estimates.to(tl.int32, bitcast=True)
    ranks = tl.where(bits < 0, -(bits & 0x7FFFFFFF), bits).to(tl.int64)
    return tl.where(candidate, (ranks << 32) + NONE - node.to(tl.int64)[None, :], _EMPTY)


@triton.jit
def _merge(best: tl.tensor, merits: tl.tensor) -> tl.tensor:
    """In each row, the best newcomer takes the worst slot until none is better."""
    top, worst = tl.max(merits, 1), tl.min(best, 1)
    while tl.max((top > worst).to(tl.int32)) != 0:
        best = tl.where((best == worst[:, None]) & (top > worst)[:, None], top[:, None], best)
        merits = tl.where(merits == top[:, None], _EMPTY, merits)
        top, worst = tl.max(merits, 1), tl.min(best, 1)
    return best


@triton.jit
def _estimate(
    query: Rows, position: tl.tensor, live: tl.tensor, means: tl.tensor, scale: tl.tensor,
    DIM: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The best score among each node's parts, or infinity if one is not finite. It is in float32
    whatever the inputs, so that every backend agrees."""
    best, mean = tl.full([QUERIES, _FAN_OUT], -INFINITY, tl.float32), tl.arange(0, 4 * _FAN_OUT)
    for part in range(0, rolled(_PARTS), 4):  # all at once would spill
        own = means + (part + mean // _FAN_OUT) * (DIM * _FAN_OUT) + mean % _FAN_OUT
        scores = tl.zeros([QUERIES, 4 * _FAN_OUT], tl.float32)
        for first in range(0, rolled(DIM), 16):
            column = first + tl.arange(0, 16)
            columns = Rows(
                query.data + tl.cast(first, tl.int64) * query.column_stride,
                0, 0, query.row_stride, query.column_stride, 1,
            )  # fmt: skip
            queries = load_rows(columns, position, live, DIM - first, 16).to(tl.float32) * scale
            keys = tl.load(own + column[:, None] * _FAN_OUT, (column < DIM)[:, None], other=0.0)
            scores = tl.dot(queries, keys, scores, input_precision="ieee")
        scores = tl.where(tl.abs(scores) < INFINITY, scores, INFINITY)
        best = tl.maximum(best, tl.max(tl.reshape(scores, [QUERIES, 4, _FAN_OUT]), 1))
    return best


@triton.jit(do_not_specialize=["heads", "length", "slots", "all_blocks", "levels"])
def pick_kernel(
    query: Rows, tree: Rows, reach: tl.tensor, count: tl.tensor, window: tl.tensor,
    block_index: tl.tensor, heads: tl.tensor, length: tl.tensor, slots: tl.tensor,
    all_blocks: tl.tensor, levels: tl.tensor, scale: tl.tensor,
    DIM: tl.constexpr, SLOTS: tl.constexpr,
) -> None:  # fmt: skip
    """At each level, a program walks the groups that any of its queries has to score."""
    flat_head, position = tile_of_queries(length)
    batch, head, inside = flat_head // heads, flat_head % heads, position < length
    query, tree = of_head(query, batch, head), of_head(tree, batch, head)
    seen = tl.cdiv(tl.load(reach + batch * length + position, inside, other=0), BLOCK_KEYS)
    kept = tl.load(count + batch * length + position, inside, other=0)
    near = tl.load(window + batch * length + position, inside, other=0)
    searching = kept < seen
    fixed = 1 + tl.minimum(tl.maximum(seen - near, 0), _WINDOW)

    slot = tl.arange(0, SLOTS)[None, :]
    nodes = tl.full([QUERIES, SLOTS], -1, tl.int32)
    for step in range(levels):
        level = levels - 1 - step
        first_group = 0
        for below in range(level):
            first_group += ((all_blocks - 1) >> 4 * (below + 1)) + 1
        last = (seen - 1) >> 4 * level
        started = (level == 0) | ((seen - 1) >> 4 * tl.maximum(level - 1, 0) > _WIDEST)
        last_group = tl.where(searching & started, last // _FAN_OUT, -1)
        whole_until = tl.where(last <= _WIDEST, last_group, -1)
        wanted = tl.where(level == 0, kept - fixed, 7 + kept // 8)  # layout.beam
        best = tl.where(slot < wanted[:, None], _EMPTY + slot.to(tl.int64), _LOCKED)

        group = tl.full([], -1, tl.int32)
        while group < tl.max(last_group):
            next_kept = tl.minimum(next_above(nodes, group), next_above(last_group, group))
            group = tl.where(group < tl.max(whole_until), group + 1, next_kept)
            scoring = (group <= whole_until) | (group == last_group) | is_among(nodes, group)
            means = tree.data + (first_group + group).to(tl.int64) * (_PARTS * DIM * _FAN_OUT)
            node = group * _FAN_OUT + tl.arange(0, _FAN_OUT)
            offset = node[None, :] - near[:, None]
            free = (node != 0)[None, :] & ((offset < 0) | (offset >= _WINDOW))
            before_last = node[None, :] < last[:, None]
            candidate = tl.where(level == 0, free & (node[None, :] <= last[:, None]), before_last)
            estimates = _estimate(query, position, inside, means, scale, DIM)
            best = _merge(best, _merits(estimates, node, candidate & scoring[:, None]))
        found = (best >= _EMPTY + SLOTS) & (best != _LOCKED)
        nodes = tl.where(found, NONE - (best & 0x7FFFFFFF).to(tl.int32), -1)

    spare = slot - (kept - fixed)[:, None]
    nodes = tl.where(spare < 0, nodes, tl.where(spare == 0, 0, near[:, None] + spare - 1))
    nodes = tl.where(slot < kept[:, None], tl.where(searching[:, None], nodes, slot), -1)
    place = (flat_head * length + position)[:, None] * slots + slot
    tl.store(block_index + place, nodes, inside[:, None] & (slot < slots))


def pick(
    query: Tensor, key: Tensor, tree: Tensor, reach: Tensor, count: Tensor, window: Tensor,
    scale: float, block_index: Tensor,
) -> None:  # fmt: skip
    if not block_index.numel():
        return
    (batch, heads, length, slots), levels = block_index.shape, layout.levels(key.shape[2])
    launch(
        pick_kernel, batch * heads * tile_count(length, QUERIES.value), query.device,
        rows(query), rows(tree, heads), reach, count, window, block_index,
        heads, length, slots, levels[0], len(levels), scale, DIM=query.shape[3], SLOTS=width(slots),
        num_warps=8, num_stages=1,
    )  # fmt: skip
