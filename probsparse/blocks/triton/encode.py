"""The keys' 8-bit form, as `codes` defines it."""

import triton
import triton.language as tl
from torch import Tensor

from ...core.triton.launch import launch, tile_count, width
from ...core.triton.rows import INFINITY, Rows, load_rows, of_head, rows
from .. import codes
from .picked import BLOCK_KEYS, locate

KEY_OFFSET = tl.constexpr(codes.KEY_OFFSET)
_HALVES = tl.constexpr(2.0 * codes.LARGEST_CODE)
_SMALLEST, _LARGEST = tl.constexpr(codes.SMALLEST_ROW), tl.constexpr(codes.LARGEST_ROW)
RUN = tl.constexpr(512)  # the keys of a program


@triton.jit
def encode_rows(x: tl.tensor) -> tl.tuple:
    """The int32 codes of float32 rows, and their sizes."""
    size = tl.max(tl.where(tl.abs(x) < _LARGEST, tl.abs(x), INFINITY), 1)
    usable = (size > _SMALLEST) & (size < INFINITY)
    to_halves = tl.div_rn(tl.full(size.shape, _HALVES, tl.float32), tl.where(usable, size, 1.0))
    halves = tl.where(usable[:, None], x * to_halves[:, None], 0.0).to(tl.int32)
    return (halves + (halves > 0).to(tl.int32)) >> 1, size


@triton.jit(do_not_specialize=["heads", "length", "room", "done"])
def encode_kernel(
    key: Rows, order: tl.tensor, old_centre: tl.tensor, centre: tl.tensor, codes: tl.tensor,
    sizes: tl.tensor, heads: tl.tensor, length: tl.tensor, room: tl.tensor, done: tl.tensor,
    DIM: tl.constexpr, WIDTH: tl.constexpr, STORED: tl.constexpr,
) -> None:  # fmt: skip
    runs = tl.cdiv(length, RUN)
    flat_head, start = (tl.program_id(0) // runs).to(tl.int64), tl.program_id(0) % runs * RUN
    key, column = of_head(key, flat_head // heads, flat_head % heads), tl.arange(0, WIDTH)
    at, valid = locate(order, flat_head // heads, tl.arange(0, BLOCK_KEYS), length)
    mean = tl.sum(load_rows(key, at, valid, DIM, WIDTH).to(tl.float32), 0) * (1 / BLOCK_KEYS)
    mean = tl.where(tl.abs(mean) < INFINITY, mean, 0.0)
    tl.store(centre + flat_head * DIM + column, mean, column < tl.where(start == 0, DIM, 0))
    stop = tl.minimum(start + RUN, length)
    if old_centre is not None:
        old = tl.load(old_centre + flat_head * DIM + column, column < DIM, other=0.0)
        start = tl.where(tl.min((old == mean).to(tl.int32)) != 0, tl.maximum(start, done), start)
    for first in range(start, stop, BLOCK_KEYS):
        position = first + tl.arange(0, BLOCK_KEYS)
        inside, row = position < stop, flat_head * room + position
        rounded, size = encode_rows(
            load_rows(key, position, inside, DIM, WIDTH).to(tl.float32) - mean[None, :]
        )
        wanted = inside[:, None] & (column < STORED)[None, :]
        to = codes + row[:, None] * STORED + column[None, :]
        tl.store(to, (rounded + KEY_OFFSET).to(tl.int8), wanted)
        tl.store(sizes + row, size, inside)


def encode(
    key: Tensor, order: Tensor | None, done: int, old_centre: Tensor | None, centre: Tensor,
    codes: Tensor, sizes: Tensor,
) -> None:  # fmt: skip
    batch, heads, length, dim = key.shape
    launch(
        encode_kernel, batch * heads * tile_count(length, RUN.value) * bool(length), key.device,
        rows(key), order, old_centre if done else None, centre, codes, sizes,
        heads, length, codes.shape[2], done, DIM=dim, WIDTH=width(dim), STORED=codes.shape[3],
    )  # fmt: skip
