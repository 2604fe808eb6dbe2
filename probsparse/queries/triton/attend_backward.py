"""The gradients of attend, in three launches at most.

The first sums the lazy rows' gradients. In the second a program owns a chunk of keys: it recomputes
their weights and dropout, writes their dK and dV, and leaves its share of dQ. The third adds those.
Where one program has a whole head, the second does all three.
"""

from collections.abc import Iterator

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...core.dropout import dropout_gain, dropout_threshold
from ...core.triton.launch import Launch, planned, precision, tiles_for, width
from ...core.triton.matmul import add_weighted, row_products
from ...core.triton.rows import (
    Rows,
    count_unpadded,
    load_rows,
    narrow,
    of_head,
    rows,
    store_rows,
    unpadded,
)
from ...core.triton.softmax import dropout_streams, masked_scores, survives
from .active import (
    active_rows,
    lazy_weight,
    sum_of_chunks,
    visibility,
)
from .chunks import split, streamed_rows, workspace
from .lazy_backward import (
    SIZES,
    grad_query_kernel,
    lazy_gradients,
    sum_lazy,
    sum_lazy_kernel,
    zero_lazy_rows,
)

_TILES = {
    16: {64: (64, 32, 4, 3), 128: (64, 16, 4, 2), 256: (16, 16, 8, 1)},
    32: {64: (64, 16, 4, 1), 128: (64, 16, 8, 1), 256: (16, 16, 8, 1)},
}


@triton.jit
def _gather_active(
    query: Rows,
    output: Rows,
    grad_output: Rows,
    log_sum: tl.tensor,
    position: tl.tensor,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    VALUE_WIDTH: tl.constexpr,
) -> tl.tuple:
    """Loads Q, dO, the log-sum, and the softmax's correction term dO . O."""
    live = position >= 0
    grad_rows = load_rows(grad_output, position, live, VALUE_DIM, VALUE_WIDTH)
    outputs = load_rows(output, position, live, VALUE_DIM, VALUE_WIDTH)
    correction = tl.sum(grad_rows.to(tl.float32) * outputs.to(tl.float32), 1)
    queries = load_rows(query, position, live, DIM, WIDTH)
    return queries, grad_rows, tl.load(log_sum, live, other=0.0), correction


@triton.jit
def _part(x: tl.tensor, turn: tl.tensor, TURNS: tl.constexpr) -> tl.tensor:
    """Returns one of TURNS equal runs of x's rows."""
    mine = (tl.arange(0, TURNS) == turn)[:, None]
    if len(x.shape) == 1:
        part = tl.sum(tl.where(mine, tl.reshape(x, [TURNS, x.shape[0] // TURNS]), 0), 0)
    else:
        runs = tl.reshape(x, [TURNS, x.shape[0] // TURNS, x.shape[1]])
        part = tl.sum(tl.where(mine[:, :, None], runs, 0), 0)
    return part


@triton.jit
def _differentiate(
    active: tl.tuple,
    keys: tl.tensor,
    values: tl.tensor,
    visible: tl.tensor,
    kept: tl.tensor,
    grad_queries: tl.tensor,
    grad_keys: tl.tensor,
    grad_values: tl.tensor,
    scale: tl.tensor,
    gain: tl.tensor,
    like: Rows,
    PRECISION: tl.constexpr,
) -> tl.tuple:
    """Adds one tile of weights' share to the three gradients. dQ and dK still lack the scale."""
    queries, grad_rows, log_sum, correction = active
    weights = tl.exp2(masked_scores(queries, keys, visible, scale, PRECISION) - log_sum[:, None])
    used = tl.where(kept, weights * gain, 0.0)
    grad_values = add_weighted(grad_values, tl.trans(narrow(used, like)), grad_rows, PRECISION)
    if keys.shape[1] > 128 or keys.dtype == tl.float32:  # or the operands load ahead, and spill
        tl.debug_barrier()
    grad_weights = row_products(grad_rows, values, PRECISION)
    grad_scores = weights * (tl.where(kept, grad_weights * gain, 0.0) - correction[:, None])
    grad_scores = narrow(tl.where(visible, grad_scores, 0.0), like)
    grad_keys = add_weighted(grad_keys, tl.trans(grad_scores), queries, PRECISION)
    grad_queries = add_weighted(grad_queries, grad_scores, keys, PRECISION)
    return grad_queries, grad_keys, grad_values


@triton.jit(
    do_not_specialize=[*SIZES, "key_length", "chunks", "threshold"],
    do_not_specialize_on_alignment=["seed"],
)
def attend_backward_kernel(
    query: Rows,
    key: Rows,
    value: Rows,
    output: Rows,
    grad_output: Rows,
    grad_query: Rows,
    grad_key: Rows,
    grad_value: Rows,
    partial_rows: Rows,
    lazy_sums: tl.tensor,
    query_index: tl.tensor,
    query_padding: tl.tensor,
    key_padding: tl.tensor,
    log_sum: tl.tensor,
    heads: tl.tensor,
    query_length: tl.tensor,
    key_length: tl.tensor,
    slots: tl.tensor,
    chunks: tl.tensor,
    query_chunks: tl.tensor,
    chunk_length: tl.tensor,
    scale: tl.tensor,
    seed: tl.tensor,
    threshold: tl.tensor,
    gain: tl.tensor,
    CAUSAL: tl.constexpr,
    RUNNING_MEAN: tl.constexpr,
    FEW: tl.constexpr,
    ONE_BLOCK: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    VALUE_WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    TURNS: tl.constexpr,
    KEYS: tl.constexpr,
    STREAMED: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Computes the gradients for a chunk of keys.

    With ONE_BLOCK of active rows, they and their dQ stay on chip, and are multiplied in TURNS
    parts. More rows are read again for each tile of keys. Without a workspace, it finishes.
    """
    flat_head, chunk = (tl.program_id(0) // chunks).to(tl.int64), tl.program_id(0) % chunks
    batch, head = flat_head // heads, flat_head % heads
    query, key = of_head(query, batch, head), of_head(key, batch, head)
    value, output = of_head(value, batch, head), of_head(output, batch, head)
    grad_key, grad_value = of_head(grad_key, batch, head), of_head(grad_value, batch, head)
    grad_output = of_head(grad_output, batch, head)
    query_index += flat_head * slots
    log_sum += flat_head * slots
    if query_padding is not None:
        query_padding += batch * query_length
    if key_padding is not None:
        key_padding += batch * key_length

    start = chunk * chunk_length
    stop = tl.minimum(start + chunk_length, key_length)
    count = count_unpadded(key_padding, stop if CAUSAL else key_length)
    if lazy_sums is not None:
        partial_rows = of_head(partial_rows, flat_head, chunk)
        lazy_sums += flat_head * query_chunks * VALUE_WIDTH
        lazy_sum = sum_of_chunks(lazy_sums, chunk + 1 if CAUSAL else 0, query_chunks, VALUE_WIDTH)
    elif CAUSAL:
        lazy_sum = tl.zeros([VALUE_WIDTH], tl.float32)
    else:
        lazy_sum = sum_lazy(
            grad_output,
            0,
            query_length,
            query_index,
            slots,
            query_padding,
            None,
            False,
            FEW,
            VALUE_DIM,
            VALUE_WIDTH,
            STREAMED,
        )
    if not CAUSAL:
        lazy_sum *= lazy_weight(count)
    if ONE_BLOCK:
        slot = tl.arange(0, ROWS)
        position = active_rows(query_index, slot, slots, query_padding, query_length)
        streams = dropout_streams(seed, flat_head, position)
        active = _gather_active(
            query, output, grad_output, log_sum + slot, position, DIM, WIDTH, VALUE_DIM, VALUE_WIDTH
        )
        grad_queries = tl.zeros([ROWS, WIDTH], tl.float32)

    # Backwards, because a causal value's gradient is a sum over the rows after it.
    tiles = tl.maximum(tl.cdiv(stop - start, KEYS), 1)
    for tile in range(tiles):
        at = start + (tiles - 1 - tile) * KEYS + tl.arange(0, KEYS)
        valid = unpadded(key_padding, at, at < stop)
        keys = load_rows(key, at, valid, DIM, WIDTH)
        values = load_rows(value, at, valid, VALUE_DIM, VALUE_WIDTH)
        grad_keys = tl.zeros([KEYS, WIDTH], tl.float32)
        grad_values = tl.zeros([KEYS, VALUE_WIDTH], tl.float32)
        if ONE_BLOCK and TURNS > 1:
            for turn in range(tl.cdiv(slots, ROWS // TURNS)):
                its_slot = turn * (ROWS // TURNS) + tl.arange(0, ROWS // TURNS)
                some = active_rows(query_index, its_slot, slots, query_padding, query_length)
                visible = visibility(some, at, valid, CAUSAL)
                theirs = dropout_streams(seed, flat_head, some)
                kept = visible if seed is None else visible & survives(theirs, at, threshold)
                log_sums = tl.load(log_sum + its_slot, some >= 0, other=0.0)
                queries, grad_rows = _part(active[0], turn, TURNS), _part(active[1], turn, TURNS)
                part = (queries, grad_rows, log_sums, _part(active[3], turn, TURNS))
                share, grad_keys, grad_values = _differentiate(
                    part,
                    keys,
                    values,
                    visible,
                    kept,
                    tl.zeros(queries.shape, tl.float32),
                    grad_keys,
                    grad_values,
                    scale,
                    gain,
                    key,
                    PRECISION,
                )
                mine = (tl.arange(0, TURNS) == turn)[:, None, None]
                grad_queries += tl.reshape(tl.where(mine, share[None], 0.0), [ROWS, WIDTH])
        elif ONE_BLOCK:
            visible = visibility(position, at, valid, CAUSAL)
            kept = visible if seed is None else visible & survives(streams, at, threshold)
            grad_queries, grad_keys, grad_values = _differentiate(
                active,
                keys,
                values,
                visible,
                kept,
                grad_queries,
                grad_keys,
                grad_values,
                scale,
                gain,
                key,
                PRECISION,
            )
        else:
            for first in range(0, slots, ROWS):
                slot = first + tl.arange(0, ROWS)
                position = active_rows(query_index, slot, slots, query_padding, query_length)
                streams = dropout_streams(seed, flat_head, position)
                active = _gather_active(
                    query,
                    output,
                    grad_output,
                    log_sum + slot,
                    position,
                    DIM,
                    WIDTH,
                    VALUE_DIM,
                    VALUE_WIDTH,
                )
                visible = visibility(position, at, valid, CAUSAL)
                kept = visible if seed is None else visible & survives(streams, at, threshold)
                grad_queries = load_rows(
                    partial_rows, slot, (slot < slots) & (tile > 0), DIM, WIDTH
                )
                grad_queries, grad_keys, grad_values = _differentiate(
                    active,
                    keys,
                    values,
                    visible,
                    kept,
                    grad_queries,
                    grad_keys,
                    grad_values,
                    scale,
                    gain,
                    key,
                    PRECISION,
                )
                store_rows(partial_rows, slot, slot < slots, grad_queries, DIM)
            tl.debug_barrier()  # another thread may be the one to read these rows back

        grad_values += lazy_sum[None, :]
        if CAUSAL:
            lazy = lazy_gradients(
                grad_output,
                at,
                stop,
                query_index,
                slots,
                query_padding,
                FEW,
                VALUE_DIM,
                VALUE_WIDTH,
            )
            if RUNNING_MEAN:
                count -= tl.sum(valid.to(tl.int32))
                lazy *= lazy_weight(count + tl.cumsum(valid.to(tl.int32), 0))[:, None]
            grad_values += tl.cumsum(lazy, 0, reverse=True)
            lazy_sum += tl.sum(lazy, 0)
        store_rows(grad_key, at, at < stop, tl.where(valid[:, None], grad_keys * scale, 0.0), DIM)
        store_rows(grad_value, at, at < stop, tl.where(valid[:, None], grad_values, 0.0), VALUE_DIM)
    if lazy_sums is None:
        grad_query = of_head(grad_query, batch, head)
        store_rows(grad_query, position, position >= 0, grad_queries * scale, DIM)
        zero_lazy_rows(
            grad_query,
            0,
            query_length,
            query_index,
            slots,
            query_padding,
            FEW,
            DIM,
            WIDTH,
            STREAMED,
        )
    elif ONE_BLOCK:
        store_rows(partial_rows, slot, slot < slots, grad_queries, DIM)


def plan_attend_backward(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    query_index: Tensor,
    query_padding: Tensor | None,
    key_padding: Tensor | None,
    seed: Tensor | None,
    scale: float,
    dropout_p: float,
    causal: bool,
    informer: bool,
    output: Tensor,
    log_sum: Tensor,
    grad_output: Tensor,
    grad_query: Tensor,
    grad_key: Tensor,
    grad_value: Tensor,
) -> Iterator[Launch]:
    batch, heads, query_length, dim = query.shape
    (key_length, value_dim), slots = value.shape[2:], query_index.shape[2]
    keys, queries = split(key_length, slots), split(query_length, slots)
    all_heads, running_mean, few = batch * heads, causal and not informer, slots <= 64
    tiles = tiles_for(_TILES, query, max(dim, value_dim))
    whole = keys.chunks == queries.chunks == 1 and slots <= tiles.rows
    if causal and dropout_p and query.dtype == torch.float32 and max(dim, value_dim) > 64:
        whole = False  # in one launch, this would spill on sm_80
    lazy_sums = None if whole else workspace(query, all_heads, queries.chunks, width(value_dim))
    partial_rows = None if whole else rows(workspace(query, all_heads, keys.chunks, slots, dim))

    if not whole and (not causal or queries.chunks > 1):  # a causal chunk needs only the later ones
        yield planned(
            sum_lazy_kernel,
            all_heads * queries.chunks,
            rows(grad_output),
            query_index,
            query_padding,
            key_padding if running_mean else None,
            lazy_sums,
            heads,
            query_length,
            slots,
            *queries,
            RUNNING_MEAN=running_mean,
            FEW=few,
            DIM=value_dim,
            WIDTH=width(value_dim),
            ROWS=streamed_rows(value_dim),
        )
    at_once = 16 if query.dtype == torch.float32 else tiles.rows  # more would spill
    if slots > tiles.rows:  # reading them again needs more registers
        tiles = tiles._replace(rows=min(at_once, 32), keys=16, warps=8, stages=1)
    yield planned(
        attend_backward_kernel,
        all_heads * keys.chunks,
        *(rows(x, heads) for x in (query, key, value, output, grad_output)),
        rows(grad_query),
        rows(grad_key),
        rows(grad_value),
        partial_rows,
        lazy_sums,
        query_index,
        query_padding,
        key_padding,
        log_sum,
        heads,
        query_length,
        key_length,
        slots,
        keys.chunks,
        queries.chunks,
        keys.length,
        scale,
        seed if dropout_p else None,
        dropout_threshold(dropout_p),
        dropout_gain(dropout_p),
        CAUSAL=causal,
        RUNNING_MEAN=running_mean,
        FEW=few,
        ONE_BLOCK=slots <= tiles.rows,
        DIM=dim,
        WIDTH=width(dim),
        VALUE_DIM=value_dim,
        VALUE_WIDTH=width(value_dim),
        ROWS=tiles.rows,
        TURNS=max(tiles.rows // at_once, 1),
        KEYS=tiles.keys,
        STREAMED=streamed_rows(max(dim, value_dim)),
        PRECISION=precision(query, max(dim, value_dim)),
        num_warps=tiles.warps,
        num_stages=tiles.stages,
    )
    if whole:
        return
    step = streamed_rows(dim)
    yield planned(
        grad_query_kernel,
        all_heads * (queries.chunks + triton.cdiv(slots, step)),
        rows(grad_query),
        partial_rows,
        query_index,
        query_padding,
        heads,
        query_length,
        slots,
        keys.chunks,
        *queries,
        scale,
        FEW=few,
        DIM=dim,
        WIDTH=width(dim),
        ROWS=step,
    )
