"""Each query's softmax over the keys of its blocks."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ...core.dropout import dropout_gain, dropout_threshold
from ...core.triton.launch import TileTable, launch, precision, tile_count, tiles_for, width
from ...core.triton.matmul import add_weighted, rolled
from ...core.triton.rows import Rows, load_rows, narrow, of_head, rows
from ...core.triton.softmax import (
    LOWEST,
    dropout_streams,
    is_finite,
    store_active_rows,
    survives,
)
from .picked import (
    BLOCK_KEYS,
    NONE,
    as_rows_of_one_head,
    capped_scores,
    locate,
    pick_at,
    sees,
    tile_of_queries,
)

SIZES = ["heads", "query_length", "key_length", "slots", "threshold"]
_FEWEST_QUERIES = 16  # that a matmul takes
# On a model's activations 32 neighbours pick a fifth more blocks between them than 16, and so load
# 40% fewer. With 64, the masked rows' products cost more than that saves. Each step of the walk
# waits for all of a program's warps, so it has as few as the registers allow.
_TILES = {
    16: {64: (32, 32, 1, 1), 128: (32, 32, 2, 1), 256: (16, 32, 8, 1)},
    32: {64: (16, 16, 1, 1), 256: (16, 16, 8, 1)},
}


@triton.jit
def _spoil(
    weighted: tl.tensor,
    finite: tl.tensor,
    visible: tl.tensor,
    rank: tl.tensor,
    starts: tl.tensor,
    stop: tl.tensor,
) -> tl.tensor:
    """Puts NaN in each column where a query sees a value that is not finite."""
    if starts is None:
        spoilt = tl.min(tl.where(finite, NONE, rank[:, None]), 0)[None, :] < stop[:, None]
        weighted = tl.where(spoilt, float("nan"), weighted)
    else:
        for i in range(rolled(rank.shape[0])):
            own = tl.arange(0, rank.shape[0]) == i
            rows = tl.max((visible & own[None, :]).to(tl.int32), 1)
            columns = tl.max(((finite == 0) & own[:, None]).to(tl.int32), 0)
            weighted = tl.where(rows[:, None] * columns[None, :] > 0, float("nan"), weighted)
    return weighted


@triton.jit
def _walk(
    queries: tl.tensor,
    key: Rows,
    value: Rows,
    picks: tl.tensor,
    order: tl.tensor,
    batch: tl.tensor,
    seen: tl.tensor,
    key_length: tl.tensor,
    slots: tl.tensor,
    scale: tl.tensor,
    seed: tl.tensor,
    streams: tl.tensor,
    threshold: tl.tensor,
    starts: tl.tensor,
    cap: tl.tensor,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    VALUE_WIDTH: tl.constexpr,
    KEYS: tl.constexpr,
    PRECISION: tl.constexpr,
    CAREFUL: tl.constexpr,
) -> tl.tuple:
    """Runs the online softmax over the picked blocks.

    A weight of 0 would not cancel a NaN. The careful walk keeps those out of the matmul.
    """
    QUERIES: tl.constexpr = queries.shape[0]
    shift, total = tl.full([QUERIES], LOWEST, tl.float32), tl.zeros([QUERIES], tl.float32)
    weighted = tl.zeros([QUERIES, VALUE_WIDTH], tl.float32)
    slot = tl.zeros([QUERIES], tl.int32)
    upcoming, next_boost = pick_at(picks, slot, seen, slots)
    block = tl.min(upcoming)
    while block < NONE:
        stop, slot = tl.where(upcoming == block, seen, 0), slot + (upcoming == block).to(tl.int32)
        boost = next_boost
        upcoming, next_boost = pick_at(picks, slot, seen, slots)
        for first in range(0, BLOCK_KEYS, KEYS):
            rank = block * BLOCK_KEYS + first + tl.arange(0, KEYS)
            at, valid = locate(order, batch, rank, key_length)
            visible = sees(rank, valid, starts, stop)
            keys = load_rows(key, at, valid, DIM, WIDTH)
            scores = capped_scores(queries, keys, visible, scale, cap, PRECISION)
            raised = tl.maximum(shift, tl.max(scores, 1) + boost)
            weights, keep = tl.exp2(scores - (raised - boost)[:, None]), tl.exp2(shift - raised)
            shift, total = raised, total * keep + tl.sum(weights, 1)
            if seed is not None:
                weights = tl.where(survives(streams, rank, threshold), weights, 0.0)

            values = load_rows(value, at, valid, VALUE_DIM, VALUE_WIDTH)
            if CAREFUL:
                finite = is_finite(values)
                weighted = _spoil(weighted, finite, visible, rank, starts, stop)
                values = tl.where(finite, values, tl.zeros_like(values))
            weighted = add_weighted(
                weighted * keep[:, None], narrow(weights, value), values, PRECISION
            )
        block = tl.min(upcoming)
    return shift, total, weighted


@triton.jit(do_not_specialize=SIZES)
def attend_blocks_kernel(
    query: Rows,
    key: Rows,
    value: Rows,
    output: Rows,
    block_index: tl.tensor,
    order: tl.tensor,
    reach: tl.tensor,
    log_sum: tl.tensor,
    heads: tl.tensor,
    query_length: tl.tensor,
    key_length: tl.tensor,
    slots: tl.tensor,
    scale: tl.tensor,
    seed: tl.tensor,
    threshold: tl.tensor,
    gain: tl.tensor,
    start: tl.tensor,
    cap: tl.tensor,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    VALUE_WIDTH: tl.constexpr,
    QUERIES: tl.constexpr,
    KEYS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Attends for a tile of queries.

    A program walks every block that any of its queries picked, under a mask for each row.
    """
    flat_head, position = tile_of_queries(query_length, QUERIES)
    batch, head, inside = flat_head // heads, flat_head % heads, position < query_length
    key, value = of_head(key, batch, head), of_head(value, batch, head)
    row = flat_head * query_length + position
    seen = tl.load(reach + batch * query_length + position, inside, other=0)
    starts = None
    if start is not None:
        starts = tl.load(start + batch * query_length + position, inside, other=0)
        seen = tl.where(starts < seen, seen, 0)
    picks = block_index + row * slots
    queries = load_rows(of_head(query, batch, head), position, seen > 0, DIM, WIDTH)
    streams = dropout_streams(seed, flat_head, position)

    shift, total, weighted = _walk(
        queries,
        key,
        value,
        picks,
        order,
        batch,
        seen,
        key_length,
        slots,
        scale,
        seed,
        streams,
        threshold,
        starts,
        cap,
        DIM,
        WIDTH,
        VALUE_DIM,
        VALUE_WIDTH,
        KEYS,
        PRECISION,
        False,
    )
    if tl.min(is_finite(weighted).to(tl.int32)) == 0:
        shift, total, weighted = _walk(
            queries,
            key,
            value,
            picks,
            order,
            batch,
            seen,
            key_length,
            slots,
            scale,
            seed,
            streams,
            threshold,
            starts,
            cap,
            DIM,
            WIDTH,
            VALUE_DIM,
            VALUE_WIDTH,
            KEYS,
            PRECISION,
            True,
        )
    store_active_rows(
        of_head(output, batch, head),
        log_sum + row,
        tl.where(inside, position, -1),
        inside,
        shift,
        total,
        weighted,
        gain,
        VALUE_DIM,
    )


def shape_options(table: TileTable, query: Tensor, value: Tensor) -> dict[str, Any]:
    dim, value_dim = query.shape[3], value.shape[3]
    tiles = tiles_for(table, query, max(dim, value_dim))
    return {
        "DIM": dim,
        "WIDTH": width(dim),
        "VALUE_DIM": value_dim,
        "VALUE_WIDTH": width(value_dim),
        "QUERIES": tiles.rows,
        "KEYS": tiles.keys,
        "PRECISION": precision(query, max(dim, value_dim)),
        "num_warps": tiles.warps,
        "num_stages": tiles.stages,
    }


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
    start: Tensor | None,
    soft_cap: float,
    output: Tensor,
    log_sum: Tensor,
) -> None:
    if not dropout_p:  # whose draws go by the head
        (query, block_index, output), (reach, start) = as_rows_of_one_head(
            key, (query, block_index, output), (reach, start)
        )
    batch, heads, length, slots = block_index.shape
    options = shape_options(_TILES, query, value)
    if length <= _FEWEST_QUERIES < options["QUERIES"]:  # as in a decoding step
        options["QUERIES"], options["KEYS"] = _FEWEST_QUERIES, BLOCK_KEYS.value
    launch(
        attend_blocks_kernel,
        batch * heads * tile_count(length, options["QUERIES"]) * bool(length),
        query.device,
        *(rows(x, heads) for x in (query, key, value, output)),
        block_index,
        order,
        reach,
        log_sum,
        heads,
        length,
        key.shape[2],
        slots,
        scale,
        seed if dropout_p else None,
        dropout_threshold(dropout_p),
        dropout_gain(dropout_p),
        start,
        soft_cap or None,
        **options,
    )
