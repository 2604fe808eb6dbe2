"""What the forward and backward passes share: active rows and lazy rows."""

import triton
import triton.language as tl

from ...core.triton.rows import Rows, store_rows, unpadded


@triton.jit
def active_rows(
    query_index: tl.tensor,
    slot: tl.tensor,
    slots: tl.tensor,
    query_padding: tl.tensor,
    query_length: tl.tensor,
) -> tl.tensor:
    """Returns the position in each slot, or -1 if it is unused, padded or out of range."""
    position = tl.load(query_index + slot, slot < slots, other=-1)
    live = unpadded(query_padding, position, (position >= 0) & (position < query_length))
    return tl.where(live, position, -1).to(tl.int32)


@triton.jit
def is_selected(
    query_index: tl.tensor, slots: tl.tensor, position: tl.tensor, FEW: tl.constexpr
) -> tl.tensor:
    """Marks the positions that are active.

    FEW says that 64 slots are all there are. Without a loop here, the caller's is pipelined.
    """
    found = _is_among(query_index, tl.arange(0, 64), slots, position)
    if not FEW:
        for first in range(64, slots, 64):
            found |= _is_among(query_index, first + tl.arange(0, 64), slots, position)
    return found


@triton.jit
def _is_among(
    query_index: tl.tensor, slot: tl.tensor, slots: tl.tensor, position: tl.tensor
) -> tl.tensor:
    selected = tl.load(query_index + slot, slot < slots, other=-1).to(tl.int32)
    return tl.max((position[:, None] == selected[None, :]).to(tl.int32), 1) != 0


@triton.jit
def store_lazy_rows(
    output: Rows,
    tile: tl.tensor,
    position: tl.tensor,
    stop: tl.tensor,
    query_index: tl.tensor,
    slots: tl.tensor,
    query_padding: tl.tensor,
    FEW: tl.constexpr,
    DIM: tl.constexpr,
) -> None:
    """Stores the lazy rows, and zeros for padded ones. Active rows have a writer of their own."""
    valid = unpadded(query_padding, position, position < stop)
    lazy = (position < stop) & ((valid & is_selected(query_index, slots, position, FEW)) == 0)
    store_rows(output, position, lazy, tl.where(valid[:, None], tile, 0.0), DIM)


@triton.jit
def lazy_weight(visible: tl.tensor) -> tl.tensor:
    return tl.where(visible > 0, 1.0 / tl.maximum(visible, 1).to(tl.float32), 0.0)


@triton.jit
def sum_of_chunks(
    sums: tl.tensor, first: tl.tensor, stop: tl.tensor, WIDTH: tl.constexpr
) -> tl.tensor:
    """Adds up rows `first` to `stop` of a contiguous [chunks, WIDTH] array."""
    total = tl.zeros([8, WIDTH], tl.float32)
    for start in range(first, stop, 8):
        chunk = start + tl.arange(0, 8)[:, None]
        total += tl.load(sums + chunk * WIDTH + tl.arange(0, WIDTH), chunk < stop, other=0.0)
    return tl.sum(total, 0)


@triton.jit
def visibility(
    position: tl.tensor, key: tl.tensor, valid: tl.tensor, CAUSAL: tl.constexpr
) -> tl.tensor:
    first_reader = key if CAUSAL else tl.zeros_like(key)
    return valid[None, :] & (position[:, None] >= first_reader[None, :])
