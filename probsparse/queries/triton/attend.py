"""Sparse softmax for the active rows, and the mean or masked cumsum for the lazy ones.

A short sequence takes one launch, which reads K and V once. A long one is split: the first launch
leaves a partial softmax and a sum of values for each chunk of keys, and the second merges them.
"""

from collections.abc import Iterator

import triton
import triton.language as tl
from torch import Tensor

from ...core.dropout import dropout_gain, dropout_threshold
from ...core.triton.launch import Launch, planned, precision, tile_count, tiles_for, width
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
from ...core.triton.softmax import (
    LOWEST,
    dropout_streams,
    is_finite,
    masked_scores,
    store_active_rows,
    survives,
)
from .active import active_rows, lazy_weight, store_lazy_rows, sum_of_chunks, visibility
from .chunks import split, streamed_rows, workspace

_SIZES = ["heads", "query_length", "key_length", "slots", "chunks", "chunk_length"]
_TILES = {
    16: {64: (64, 32, 4, 3), 128: (64, 32, 4, 2), 256: (32, 16, 8, 3)},
    32: {64: (64, 16, 4, 2), 128: (64, 16, 8, 2), 256: (16, 16, 8, 1)},
}


@triton.jit
def _running_means(
    values: tl.tensor,
    valid: tl.tensor,
    earlier_sum: tl.tensor,
    earlier_count: tl.tensor,
    INFORMER: tl.constexpr,
) -> tl.tensor:
    sums = earlier_sum[None, :] + tl.cumsum(values.to(tl.float32), 0)
    if not INFORMER:
        sums *= lazy_weight(earlier_count + tl.cumsum(valid.to(tl.int32), 0))[:, None]
    return sums


@triton.jit
def _first_nonfinite(
    value: Rows,
    key_padding: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    value_sum: tl.tensor,
    DIM: tl.constexpr,
) -> tl.tensor:
    """Returns where each column of the values is first not finite.

    Reads nothing if their sum is finite.
    """
    nonfinite = tl.full(value_sum.shape, 2**31 - 1, tl.int32)
    clean = tl.min(is_finite(value_sum).to(tl.int32)) != 0
    for first in range(start, tl.where(clean, start, stop), 16):
        at = first + tl.arange(0, 16)
        values = load_rows(value, at, unpadded(key_padding, at, at < stop), DIM, value_sum.shape[0])
        nonfinite = tl.minimum(
            nonfinite, tl.min(tl.where(is_finite(values), 2**31 - 1, at[:, None]), 0)
        )
    return nonfinite


@triton.jit(do_not_specialize=[*_SIZES, "threshold"], do_not_specialize_on_alignment=["seed"])
def attend_kernel(
    query: Rows,
    key: Rows,
    value: Rows,
    output: Rows,
    query_index: tl.tensor,
    query_padding: tl.tensor,
    key_padding: tl.tensor,
    log_sum: tl.tensor,
    partial_rows: Rows,
    partial_sums: tl.tensor,
    value_sums: tl.tensor,
    heads: tl.tensor,
    query_length: tl.tensor,
    key_length: tl.tensor,
    slots: tl.tensor,
    chunks: tl.tensor,
    chunk_length: tl.tensor,
    scale: tl.tensor,
    seed: tl.tensor,
    threshold: tl.tensor,
    gain: tl.tensor,
    CAUSAL: tl.constexpr,
    INFORMER: tl.constexpr,
    FEW: tl.constexpr,
    PRECISION: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    VALUE_WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    KEYS: tl.constexpr,
) -> None:
    """Attends for the active rows.

    A program streams a chunk of keys past ROWS active rows. Without a workspace, it finishes.
    """
    row_blocks = tl.maximum(tl.cdiv(slots, ROWS), 1)
    block, part = tl.program_id(0) % row_blocks, (tl.program_id(0) // row_blocks).to(tl.int64)
    flat_head, chunk = part // chunks, (part % chunks).to(tl.int32)
    batch, head = flat_head // heads, flat_head % heads
    key, value = of_head(key, batch, head), of_head(value, batch, head)
    output = of_head(output, batch, head)
    query_index += flat_head * slots
    if query_padding is not None:
        query_padding += batch * query_length
    if key_padding is not None:
        key_padding += batch * key_length

    slot = block * ROWS + tl.arange(0, ROWS)
    position = active_rows(query_index, slot, slots, query_padding, query_length)
    queries = load_rows(of_head(query, batch, head), position, position >= 0, DIM, WIDTH)
    streams = dropout_streams(seed, flat_head, position)
    serves_lazy_rows = block == row_blocks - 1
    start = chunk * chunk_length
    stop = tl.minimum(start + chunk_length, key_length)
    if CAUSAL:
        stop = tl.where(serves_lazy_rows, stop, tl.minimum(stop, tl.max(position) + 1))

    shift, total = tl.full([ROWS], LOWEST, tl.float32), tl.zeros([ROWS], tl.float32)
    weighted = tl.zeros([ROWS, VALUE_WIDTH], tl.float32)
    value_sum, count = tl.zeros([VALUE_WIDTH], tl.float32), 0
    for first in range(start, stop, KEYS):
        at = first + tl.arange(0, KEYS)
        valid = unpadded(key_padding, at, at < stop)
        keys = load_rows(key, at, valid, DIM, WIDTH)
        values = load_rows(value, at, valid, VALUE_DIM, VALUE_WIDTH)
        if CAUSAL and value_sums is None:
            store_lazy_rows(
                output,
                _running_means(values, valid, value_sum, count, INFORMER),
                at,
                tl.where(serves_lazy_rows, stop, 0),
                query_index,
                slots,
                query_padding,
                FEW,
                VALUE_DIM,
            )
            count += tl.sum(valid.to(tl.int32))
        value_sum += tl.sum(values.to(tl.float32), 0)
        if CAUSAL:  # a weight of 0 would not cancel a later NaN, so it stays out of the matmul
            values = tl.where(is_finite(values), values, tl.zeros_like(values))

        visible = visibility(position, at, valid, CAUSAL)
        scores = masked_scores(queries, keys, visible, scale, PRECISION)
        raised = tl.maximum(shift, tl.max(scores, 1))
        weights, keep = tl.exp2(scores - raised[:, None]), tl.exp2(shift - raised)
        shift, total = raised, total * keep + tl.sum(weights, 1)
        if seed is not None:
            weights = tl.where(survives(streams, at, threshold), weights, 0.0)
        weighted = tl.dot(
            narrow(weights, value), values, weighted * keep[:, None], input_precision=PRECISION
        )
    if CAUSAL:
        nonfinite = _first_nonfinite(value, key_padding, start, stop, value_sum, VALUE_DIM)
        weighted = tl.where(nonfinite[None, :] <= position[:, None], float("nan"), weighted)

    if value_sums is None:
        store_active_rows(
            output,
            log_sum + flat_head * slots + slot,
            position,
            slot < slots,
            shift,
            total,
            weighted,
            gain,
            VALUE_DIM,
        )
        if not CAUSAL:
            mean = value_sum * lazy_weight(count_unpadded(key_padding, key_length))
            for first in range(0, tl.where(serves_lazy_rows, query_length, 0), KEYS):
                store_lazy_rows(
                    output,
                    mean[None, :],
                    first + tl.arange(0, KEYS),
                    query_length,
                    query_index,
                    slots,
                    query_padding,
                    FEW,
                    VALUE_DIM,
                )
    else:
        store_rows(of_head(partial_rows, flat_head, chunk), slot, slot < slots, weighted, VALUE_DIM)
        tl.store(partial_sums + 2 * part * slots + slot, shift, slot < slots)
        tl.store(partial_sums + (2 * part + 1) * slots + slot, total, slot < slots)
        if serves_lazy_rows:
            tl.store(value_sums + part * VALUE_WIDTH + tl.arange(0, VALUE_WIDTH), value_sum)


@triton.jit(do_not_specialize=[*_SIZES, "query_chunks"])
def merge_kernel(
    value: Rows,
    output: Rows,
    query_index: tl.tensor,
    query_padding: tl.tensor,
    key_padding: tl.tensor,
    log_sum: tl.tensor,
    partial_rows: Rows,
    partial_sums: tl.tensor,
    value_sums: tl.tensor,
    heads: tl.tensor,
    query_length: tl.tensor,
    key_length: tl.tensor,
    slots: tl.tensor,
    chunks: tl.tensor,
    query_chunks: tl.tensor,
    chunk_length: tl.tensor,
    gain: tl.tensor,
    CAUSAL: tl.constexpr,
    INFORMER: tl.constexpr,
    FEW: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Finishes the output of a head that was split into chunks.

    A program writes the lazy rows of a chunk of queries, or merges ROWS active rows.
    """
    roles = query_chunks + tl.cdiv(slots, ROWS)
    role, flat_head = tl.program_id(0) % roles, (tl.program_id(0) // roles).to(tl.int64)
    batch, head = flat_head // heads, flat_head % heads
    value, output = of_head(value, batch, head), of_head(output, batch, head)
    query_index += flat_head * slots
    value_sums += flat_head * chunks * WIDTH
    if query_padding is not None:
        query_padding += batch * query_length
    if key_padding is not None:
        key_padding += batch * key_length

    if role < query_chunks:
        start = role * chunk_length
        stop = tl.minimum(start + chunk_length, query_length)
        value_sum = sum_of_chunks(value_sums, 0, role if CAUSAL else chunks, WIDTH)
        count = count_unpadded(key_padding, start if CAUSAL else key_length)
        for first in range(start, stop, ROWS):
            at = first + tl.arange(0, ROWS)
            if CAUSAL:
                valid = unpadded(key_padding, at, at < stop)
                values = load_rows(value, at, valid, DIM, WIDTH)
                means = _running_means(values, valid, value_sum, count, INFORMER)
                value_sum += tl.sum(values.to(tl.float32), 0)
                count += tl.sum(valid.to(tl.int32))
            else:
                means = (value_sum * lazy_weight(count))[None, :]
            store_lazy_rows(output, means, at, stop, query_index, slots, query_padding, FEW, DIM)
    else:
        slot = (role - query_chunks) * ROWS + tl.arange(0, ROWS)
        inside = slot < slots
        shift, total = tl.full([ROWS], LOWEST, tl.float32), tl.zeros([ROWS], tl.float32)
        weighted = tl.zeros([ROWS, WIDTH], tl.float32)
        for chunk in range(chunks):
            sums = partial_sums + 2 * (flat_head * chunks + chunk) * slots + slot
            other = tl.load(sums, inside, other=0.0)
            raised = tl.maximum(shift, other)
            keep, add = tl.exp2(shift - raised), tl.exp2(other - raised)
            shift, total = raised, total * keep + tl.load(sums + slots, inside, other=0.0) * add
            more = load_rows(of_head(partial_rows, flat_head, chunk), slot, inside, DIM, WIDTH)
            weighted = weighted * keep[:, None] + more * add[:, None]
        position = active_rows(query_index, slot, slots, query_padding, query_length)
        store_active_rows(
            output,
            log_sum + flat_head * slots + slot,
            position,
            inside,
            shift,
            total,
            weighted,
            gain,
            DIM,
        )


def plan_attend(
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
) -> Iterator[Launch]:
    batch, heads, query_length, dim = query.shape
    (key_length, value_dim), slots = value.shape[2:], query_index.shape[2]
    keys, queries = split(key_length, slots), split(query_length, slots)
    whole, all_heads = keys.chunks == queries.chunks == 1, batch * heads
    if causal and dropout_p and value_dim > 128:  # in one launch, this would spill on sm_90
        whole = False
    partials = (
        (None, None, None)
        if whole
        else (
            rows(workspace(query, all_heads, keys.chunks, slots, value_dim)),
            workspace(query, all_heads, keys.chunks, 2, slots),
            workspace(query, all_heads, keys.chunks, width(value_dim)),
        )
    )
    common = (
        rows(value, heads),
        rows(output),
        query_index,
        query_padding,
        key_padding,
        log_sum,
        *partials,
        heads,
        query_length,
        key_length,
        slots,
        keys.chunks,
    )
    modes = {"CAUSAL": causal, "INFORMER": informer and causal, "FEW": slots <= 64}
    tiles, gain = tiles_for(_TILES, query, max(dim, value_dim)), dropout_gain(dropout_p)
    yield planned(
        attend_kernel,
        all_heads * keys.chunks * tile_count(slots, tiles.rows),
        rows(query),
        rows(key, heads),
        *common,
        keys.length,
        scale,
        seed if dropout_p else None,
        dropout_threshold(dropout_p),
        gain,
        **modes,
        PRECISION=precision(query, max(dim, value_dim)),
        DIM=dim,
        WIDTH=width(dim),
        VALUE_DIM=value_dim,
        VALUE_WIDTH=width(value_dim),
        ROWS=tiles.rows,
        KEYS=tiles.keys,
        num_warps=tiles.warps,
        num_stages=tiles.stages,
    )
    if not whole:
        step = streamed_rows(value_dim)
        yield planned(
            merge_kernel,
            all_heads * (queries.chunks + triton.cdiv(slots, step)),
            *common,
            queries.chunks,
            queries.length,
            gain,
            **modes,
            DIM=value_dim,
            WIDTH=width(value_dim),
            ROWS=step,
        )
