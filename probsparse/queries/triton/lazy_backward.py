"""The lazy rows in attend's backward pass: the sums of their gradients, and their zeros in dQ.

These are the first and the last of its launches.
"""

import triton
import triton.language as tl

from ...core.triton.rows import (
    Rows,
    count_unpadded,
    load_rows,
    of_head,
    store_rows,
    unpadded,
)
from .active import (
    active_rows,
    is_selected,
    lazy_weight,
    store_lazy_rows,
)

SIZES = ["heads", "query_length", "slots", "query_chunks", "chunk_length"]


@triton.jit
def lazy_gradients(
    grad_output: Rows,
    at: tl.tensor,
    stop: tl.tensor,
    query_index: tl.tensor,
    slots: tl.tensor,
    query_padding: tl.tensor,
    FEW: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """Loads dO, with zeros for the active and padded rows."""
    tile = load_rows(grad_output, at, unpadded(query_padding, at, at < stop), DIM, WIDTH)
    return tl.where(is_selected(query_index, slots, at, FEW)[:, None], 0.0, tile.to(tl.float32))


@triton.jit
def sum_lazy(
    grad_output: Rows,
    start: tl.tensor,
    stop: tl.tensor,
    query_index: tl.tensor,
    slots: tl.tensor,
    query_padding: tl.tensor,
    key_padding: tl.tensor,
    RUNNING_MEAN: tl.constexpr,
    FEW: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
) -> tl.tensor:
    total, count = tl.zeros([ROWS, WIDTH], tl.float32), count_unpadded(key_padding, start)
    for first in range(start, stop, ROWS):
        at = first + tl.arange(0, ROWS)
        tile = lazy_gradients(
            grad_output, at, stop, query_index, slots, query_padding, FEW, DIM, WIDTH
        )
        if RUNNING_MEAN:
            valid = unpadded(key_padding, at, at < stop).to(tl.int32)
            tile *= lazy_weight(count + tl.cumsum(valid, 0))[:, None]
            count += tl.sum(valid)
        total += tile
    return tl.sum(total, 0)


@triton.jit
def zero_lazy_rows(
    grad_query: Rows,
    start: tl.tensor,
    stop: tl.tensor,
    query_index: tl.tensor,
    slots: tl.tensor,
    query_padding: tl.tensor,
    FEW: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    zeros = tl.zeros([ROWS, WIDTH], tl.float32)
    for first in range(start, stop, ROWS):
        at = first + tl.arange(0, ROWS)
        store_lazy_rows(grad_query, zeros, at, stop, query_index, slots, query_padding, FEW, DIM)


@triton.jit(do_not_specialize=SIZES)
def sum_lazy_kernel(
    grad_output: Rows,
    query_index: tl.tensor,
    query_padding: tl.tensor,
    key_padding: tl.tensor,
    lazy_sums: tl.tensor,
    heads: tl.tensor,
    query_length: tl.tensor,
    slots: tl.tensor,
    query_chunks: tl.tensor,
    chunk_length: tl.tensor,
    RUNNING_MEAN: tl.constexpr,
    FEW: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Sums the lazy rows' gradients.

    A program sums a chunk of queries. Only running means need key_padding, and Lq == Lk.
    """
    flat_head = (tl.program_id(0) // query_chunks).to(tl.int64)
    batch, start = flat_head // heads, tl.program_id(0) % query_chunks * chunk_length
    stop = tl.minimum(start + chunk_length, query_length)
    grad_output = of_head(grad_output, batch, flat_head % heads)
    query_index += flat_head * slots
    if query_padding is not None:
        query_padding += batch * query_length
    if key_padding is not None:
        key_padding += batch * query_length

    total = sum_lazy(
        grad_output,
        start,
        stop,
        query_index,
        slots,
        query_padding,
        key_padding,
        RUNNING_MEAN,
        FEW,
        DIM,
        WIDTH,
        ROWS,
    )
    lazy_sums += tl.program_id(0).to(tl.int64) * WIDTH
    tl.store(lazy_sums + tl.arange(0, WIDTH), total)


@triton.jit(do_not_specialize=[*SIZES, "chunks"])
def grad_query_kernel(
    grad_query: Rows,
    partial_rows: Rows,
    query_index: tl.tensor,
    query_padding: tl.tensor,
    heads: tl.tensor,
    query_length: tl.tensor,
    slots: tl.tensor,
    chunks: tl.tensor,
    query_chunks: tl.tensor,
    chunk_length: tl.tensor,
    scale: tl.tensor,
    FEW: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Finishes the queries' gradient.

    A program zeroes the lazy rows of a chunk of queries, or adds up ROWS active rows.
    """
    roles = query_chunks + tl.cdiv(slots, ROWS)
    role, flat_head = tl.program_id(0) % roles, (tl.program_id(0) // roles).to(tl.int64)
    grad_query = of_head(grad_query, flat_head // heads, flat_head % heads)
    query_index += flat_head * slots
    if query_padding is not None:
        query_padding += flat_head // heads * query_length

    if role < query_chunks:
        start, stop = role * chunk_length, tl.minimum((role + 1) * chunk_length, query_length)
        zero_lazy_rows(
            grad_query, start, stop, query_index, slots, query_padding, FEW, DIM, WIDTH, ROWS
        )
    else:
        total = tl.zeros([ROWS, WIDTH], tl.float32)
        slot = (role - query_chunks) * ROWS + tl.arange(0, ROWS)
        for chunk in range(chunks):
            total += load_rows(
                of_head(partial_rows, flat_head, chunk), slot, slot < slots, DIM, WIDTH
            )
        position = active_rows(query_index, slot, slots, query_padding, query_length)
        store_rows(grad_query, position, position >= 0, total * scale, DIM)
