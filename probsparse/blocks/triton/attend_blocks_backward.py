"""The gradients of attend_blocks, in two launches and without atomics.

In the first a program owns a tile of queries, and walks their blocks as the forward pass did. In
the second it owns a block of keys, and walks the queries that picked it.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...core.dropout import dropout_gain, dropout_threshold
from ...core.triton.launch import launch, tile_count
from ...core.triton.matmul import add_weighted, row_products
from ...core.triton.rows import LOG2_E, Rows, load_rows, narrow, of_head, rows, store_rows
from ...core.triton.softmax import dropout_streams, survives
from .attend_blocks import SIZES, shape_options
from .picked import (
    BLOCK_KEYS,
    BOOST_UNIT,
    NONE,
    boost_of,
    capped_scores,
    locate,
    pick_at,
    sees,
    tile_of_queries,
)

_TILES = {
    16: {64: (32, 32, 2, 1), 128: (32, 32, 4, 1), 256: (16, 16, 8, 1)},
    32: {64: (16, 16, 2, 1), 256: (16, 16, 8, 1)},
}
# The first block has a round for each tile of all queries, so the tiles are tall.
_KEY_TILES = {
    16: {128: (128, 32, 4, 1), 256: (16, 16, 8, 1)},
    32: {64: (32, 16, 2, 1), 256: (16, 16, 8, 1)},
}


@triton.jit
def _differentiate_softmax(
    queries: tl.tensor,
    grad_rows: tl.tensor,
    log_sum: tl.tensor,
    correction: tl.tensor,
    keys: tl.tensor,
    values: tl.tensor,
    visible: tl.tensor,
    kept: tl.tensor,
    scale: tl.tensor,
    gain: tl.tensor,
    cap: tl.tensor,
    PRECISION: tl.constexpr,
) -> tl.tuple:
    """Returns the weights that dropout left, and the scores' gradient.

    `log_sum` is less the boost.
    """
    scores = capped_scores(queries, keys, visible, scale, cap, PRECISION)
    weights = tl.exp2(scores - log_sum[:, None])
    grad_weights = row_products(grad_rows, values, PRECISION)
    grad_scores = weights * (tl.where(kept, grad_weights * gain, 0.0) - correction[:, None])
    if cap is not None:
        share = tl.where(visible, scores, 0.0) / (cap * LOG2_E)
        grad_scores *= 1 - share * share
    return tl.where(kept, weights * gain, 0.0), tl.where(visible, grad_scores, 0.0)


@triton.jit(do_not_specialize=SIZES)
def blocks_grad_query_kernel(
    query: Rows,
    key: Rows,
    value: Rows,
    grad_output: Rows,
    order: tl.tensor,
    reach: tl.tensor,
    log_sum: tl.tensor,
    corrections: tl.tensor,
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
    output: Rows,
    grad_query: Rows,
    block_index: tl.tensor,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    VALUE_WIDTH: tl.constexpr,
    QUERIES: tl.constexpr,
    KEYS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Computes the queries' gradient, and stores the softmax's correction terms, dO . O."""
    flat_head, position = tile_of_queries(query_length, QUERIES)
    batch, head, inside = flat_head // heads, flat_head % heads, position < query_length
    key, value = of_head(key, batch, head), of_head(value, batch, head)
    row = flat_head * query_length + position
    seen = tl.load(reach + batch * query_length + position, inside, other=0)
    starts = None
    if start is not None:
        starts = tl.load(start + batch * query_length + position, inside, other=0)
        seen = tl.where(starts < seen, seen, 0)
    picks, live = block_index + row * slots, seen > 0
    queries = load_rows(of_head(query, batch, head), position, live, DIM, WIDTH)
    grad_rows = load_rows(of_head(grad_output, batch, head), position, live, VALUE_DIM, VALUE_WIDTH)
    outputs = load_rows(of_head(output, batch, head), position, live, VALUE_DIM, VALUE_WIDTH)
    correction = tl.sum(grad_rows.to(tl.float32) * outputs.to(tl.float32), 1)
    tl.store(corrections + row, correction, inside)
    log_sums = tl.load(log_sum + row, inside, other=0.0)
    streams = dropout_streams(seed, flat_head, position)

    total = tl.zeros([QUERIES, WIDTH], tl.float32)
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
            kept = visible if seed is None else visible & survives(streams, rank, threshold)
            keys = load_rows(key, at, valid, DIM, WIDTH)
            _, grad_scores = _differentiate_softmax(
                queries,
                grad_rows,
                log_sums - boost,
                correction,
                keys,
                load_rows(value, at, valid, VALUE_DIM, VALUE_WIDTH),
                visible,
                kept,
                scale,
                gain,
                cap,
                PRECISION,
            )
            total = add_weighted(total, narrow(grad_scores, key), keys, PRECISION)
        block = tl.min(upcoming)
    store_rows(of_head(grad_query, batch, head), position, inside, total * scale, DIM)


@triton.jit
def _tile_of_keys(length: tl.tensor, KEYS: tl.constexpr) -> tl.tuple:
    """Returns this program's head, counted across the batch, and its first key.

    Every query picks the first block, so each head's first tile starts before all the others.
    """
    tiles = tl.cdiv(length, KEYS)
    later, others = tl.program_id(0) - tl.num_programs(0) // tiles, tl.maximum(tiles - 1, 1)
    head = tl.where(later < 0, tl.program_id(0), later // others)
    return head.to(tl.int64), tl.where(later < 0, 0, later % others + 1) * KEYS


@triton.jit(do_not_specialize=[*SIZES, "key_heads"])
def blocks_grad_keys_kernel(
    query: Rows,
    key: Rows,
    value: Rows,
    grad_output: Rows,
    order: tl.tensor,
    reach: tl.tensor,
    log_sum: tl.tensor,
    corrections: tl.tensor,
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
    grad_key: Rows,
    grad_value: Rows,
    block_index: tl.tensor,
    pickers: tl.tensor,
    edges: tl.tensor,
    key_heads: tl.tensor,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    VALUE_WIDTH: tl.constexpr,
    QUERIES: tl.constexpr,
    KEYS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Computes the gradients of a tile of keys and values.

    `pickers` are places in a key head's part of block_index, sorted by the block there.
    """
    flat_key_head, first_key = _tile_of_keys(key_length, KEYS)
    group = heads // key_heads
    batch, key_head = flat_key_head // key_heads, flat_key_head % key_heads
    rank = first_key + tl.arange(0, KEYS)
    at, valid = locate(order, batch, rank, key_length)
    keys = load_rows(of_head(key, batch, key_head * group), at, valid, DIM, WIDTH)
    values = load_rows(of_head(value, batch, key_head * group), at, valid, VALUE_DIM, VALUE_WIDTH)
    pickers += flat_key_head * group * query_length * slots
    block_index += flat_key_head * group * query_length * slots
    edges += flat_key_head * (tl.cdiv(key_length, BLOCK_KEYS) + 1) + first_key // BLOCK_KEYS

    grad_keys = tl.zeros([KEYS, WIDTH], tl.float32)
    grad_values = tl.zeros([KEYS, VALUE_WIDTH], tl.float32)
    first, stop = tl.load(edges), tl.load(edges + 1)
    while first < stop:  # the next rows, as far as they are of one head
        entry = first + tl.arange(0, QUERIES)
        place = tl.load(pickers + entry, entry < stop, other=0)
        boost, place = boost_of(tl.load(block_index + place)), place // slots
        in_group = tl.load(pickers + first) // slots // query_length
        live = (entry < stop) & (place // query_length == in_group)
        head, position = key_head * group + in_group, place % query_length
        seen = tl.load(reach + batch * query_length + position, live, other=0)
        starts = None
        if start is not None:
            starts = tl.load(start + batch * query_length + position, live, other=0)
        row = (batch * heads + head) * query_length + position
        queries = load_rows(of_head(query, batch, head), position, seen > 0, DIM, WIDTH)
        grad_rows = load_rows(
            of_head(grad_output, batch, head), position, seen > 0, VALUE_DIM, VALUE_WIDTH
        )
        visible = sees(rank, valid, starts, seen)
        streams = dropout_streams(seed, batch * heads + head, position)
        kept = visible if seed is None else visible & survives(streams, rank, threshold)
        used, grad_scores = _differentiate_softmax(
            queries,
            grad_rows,
            tl.load(log_sum + row, live, other=0.0) - boost,
            tl.load(corrections + row, live, other=0.0),
            keys,
            values,
            visible,
            kept,
            scale,
            gain,
            cap,
            PRECISION,
        )
        grad_values = add_weighted(grad_values, tl.trans(narrow(used, key)), grad_rows, PRECISION)
        grad_keys = add_weighted(grad_keys, tl.trans(narrow(grad_scores, key)), queries, PRECISION)
        first += tl.sum(live.to(tl.int64))
    store_rows(of_head(grad_key, batch, key_head), at, valid, grad_keys * scale, DIM)
    store_rows(of_head(grad_value, batch, key_head), at, valid, grad_values, VALUE_DIM)


def _blocks_of(picks: Tensor, count: int) -> Tensor:
    """Drops the boosts. An unused slot lies outside the `count` blocks. Where 16 bits hold them,
    a sort takes half of the passes."""
    if count <= torch.iinfo(torch.int16).max:
        return picks.to(torch.int16)
    return picks & (BOOST_UNIT.value - 1)


def attend_blocks_backward(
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
    grad_output: Tensor,
    grad_query: Tensor,
    grad_key: Tensor,
    grad_value: Tensor,
) -> None:
    (batch, heads, length, slots), (key_heads, key_length) = block_index.shape, key.shape[1:3]
    if not log_sum.numel():
        return
    common = (
        *(rows(x, heads) for x in (query, key, value, grad_output)),
        order,
        reach,
        log_sum,
        torch.empty_like(log_sum),
        heads,
        length,
        key_length,
        slots,
        scale,
        seed if dropout_p else None,
        dropout_threshold(dropout_p),
        dropout_gain(dropout_p),
        start,
        soft_cap or None,
    )
    options = shape_options(_TILES, query, value)
    launch(
        blocks_grad_query_kernel,
        batch * heads * tile_count(length, options["QUERIES"]),
        query.device,
        *common,
        rows(output),
        rows(grad_query),
        block_index,
        **options,
    )
    if not key_length:
        return
    count = tile_count(key_length, BLOCK_KEYS.value)
    picked, pickers = _blocks_of(block_index.view(batch * key_heads, -1), count).sort(stable=True)
    blocks = torch.arange(count + 1, dtype=picked.dtype, device=key.device)
    edges = torch.searchsorted(picked, blocks.repeat(len(picked), 1))
    options = shape_options(_KEY_TILES, query, value)
    launch(
        blocks_grad_keys_kernel,
        batch * key_heads * tile_count(key_length, options["KEYS"]),
        query.device,
        *common,
        rows(grad_key),
        rows(grad_value),
        block_index,
        pickers,
        edges,
        key_heads,
        **options,
    )
