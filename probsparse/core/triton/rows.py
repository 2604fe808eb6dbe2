"""Tiles of rows: loads, stores and padding. Only this file sees dtypes and strides."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

# The interpreter does bfloat16 arithmetic on raw bits and truncates casts. There, bfloat16 numbers
# are carried in float32 and rounded by hand.
INTERPRETING = tl.constexpr(not isinstance(tl.sum, triton.runtime.JITFunction))
LOG2_E = tl.constexpr(1.4426950408889634)  # The kernels use exp2.
INFINITY = tl.constexpr(float("inf"))


class Rows(NamedTuple):
    """A [batch, heads, length, dim] tensor."""

    data: Any
    batch_stride: Any
    head_stride: Any
    row_stride: Any
    column_stride: Any
    group: Any  # how many neighbouring heads share each stored one


def rows(x: Tensor, heads: int = 0) -> Rows:
    """Returns a tensor with its strides, as a kernel takes it. With `heads`, x may have fewer."""
    batch, head, row, column = x.stride()
    return Rows(x, batch, head, row, column, max(heads // max(x.shape[1], 1), 1))


@triton.jit
def of_head(x: Rows, batch: tl.tensor, head: tl.tensor) -> Rows:
    stored = tl.cast(head, tl.int64) // x.group
    start = tl.cast(batch, tl.int64) * x.batch_stride + stored * x.head_stride
    return Rows(
        x.data + start, x.batch_stride, x.head_stride, x.row_stride, x.column_stride, x.group
    )


@triton.jit
def _addresses(x: Rows, position: tl.tensor, column: tl.tensor) -> tl.tensor:
    row = x.data + position.to(tl.int64) * x.row_stride
    return row[:, None] + (column.to(tl.int64) * x.column_stride)[None, :]


@triton.jit
def load_rows(
    x: Rows, position: tl.tensor, wanted: tl.tensor, DIM: tl.constexpr, WIDTH: tl.constexpr
) -> tl.tensor:
    """Loads [positions, WIDTH], with zeros in the rows not wanted and in the columns
    from DIM on."""
    column = tl.arange(0, WIDTH)
    mask = wanted[:, None] & (column < DIM)[None, :]
    tile = tl.load(_addresses(x, position, column), mask, other=0.0)
    if INTERPRETING and tile.dtype == tl.bfloat16:
        tile = (tile.to(tl.uint16, bitcast=True).to(tl.uint32) << 16).to(tl.float32, bitcast=True)
    return tile


@triton.jit
def store_rows(
    x: Rows, position: tl.tensor, wanted: tl.tensor, tile: tl.tensor, DIM: tl.constexpr
) -> None:
    column = tl.arange(0, tile.shape[1])
    mask = wanted[:, None] & (column < DIM)[None, :]
    tl.store(_addresses(x, position, column), narrow(tile, x), mask)


@triton.jit
def narrow(tile: tl.tensor, like: Rows) -> tl.tensor:
    """Rounds float32 to the dtype of `like`."""
    if INTERPRETING and like.data.dtype.element_ty == tl.bfloat16:
        bits = tile.to(tl.uint32, bitcast=True)
        bits = (bits + 0x7FFF + (bits >> 16 & 1)) >> 16 << 16
        result = tl.where(tile == tile, bits.to(tl.float32, bitcast=True), tile)
    else:
        result = tile.to(like.data.dtype.element_ty)
    return result


@triton.jit
def unpadded(padding: tl.tensor, position: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """Marks the wanted positions that are not padding.

    `padding` points at one item's mask, or is None.
    """
    if padding is not None:
        wanted = wanted & (tl.load(padding + position, wanted, other=1) == 0)
    return wanted


@triton.jit
def count_unpadded(padding: tl.tensor, stop: tl.tensor) -> tl.tensor:
    count = tl.cast(stop, tl.int32)
    if padding is not None:
        counts = tl.zeros([2048], tl.int32)
        for first in range(0, stop, 2048):
            position = first + tl.arange(0, 2048)
            counts += unpadded(padding, position, position < stop).to(tl.int32)
        count = tl.sum(counts)
    return count
