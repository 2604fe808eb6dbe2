"""The keys' 8-bit form, as `codes` defines it."""

import triton
import triton.language as tl
from torch import Tensor

from ...core.triton.launch import launch, tile_count, width
from ...core.triton.rows import INFINITY, Rows, load_rows, of_head, rows
from .. import codes, layout
from .picked import BLOCK_KEYS, locate

KEY_OFFSET = tl.constexpr(codes.KEY_OFFSET)
_HALVES = tl.constexpr(2.0 * codes.LARGEST_CODE)
_SMALLEST = tl.constexpr(codes.SMALLEST_ROW)
_LARGEST = tl.constexpr(codes.LARGEST_ROW)
_LEAST_SPREAD = tl.constexpr(codes.LEAST_SPREAD)
_NUDGE = tl.constexpr(2**layout.NUDGE)
_FREE_SHIFT = tl.constexpr(codes.FREE_SHIFT)
_MOST_SHIFT = tl.constexpr(codes.MOST_SHIFT)
_MOST_STEADY = tl.constexpr(codes.MOST_STEADY)
RUN = tl.constexpr(512)  # the keys of a program


@triton.jit
def encode_rows(x: tl.tensor) -> tl.tuple:
    """Returns the int32 codes of float32 rows, and their sizes."""
    size = tl.max(tl.where(tl.abs(x) < _LARGEST, tl.abs(x), INFINITY), 1)
    usable = (size > _SMALLEST) & (size < INFINITY)
    to_halves = tl.div_rn(tl.full(size.shape, _HALVES, tl.float32), tl.where(usable, size, 1.0))
    halves = tl.where(usable[:, None], x * to_halves[:, None], 0.0).to(tl.int32)
    return (halves + (halves > 0).to(tl.int32)) >> 1, size


@triton.jit
def _shifts(x: tl.tensor, counted: tl.tensor) -> tl.tensor:
    """Returns the exponents of the units, from the counted rows of the first block."""
    top = tl.max(tl.where(counted[:, None], x, -INFINITY), 0)
    bottom = tl.min(tl.where(counted[:, None], x, INFINITY), 0)
    size = tl.where(tl.abs(x) < _LARGEST, tl.abs(x), INFINITY)
    size = tl.max(tl.where(counted[:, None], size, 0.0), 0)
    spread = tl.maximum(top - bottom, size * _LEAST_SPREAD)
    usable = (spread > _SMALLEST) & (size < INFINITY)
    bits = tl.where(usable, (spread * _NUDGE).to(tl.int32, bitcast=True) >> 23, 0)
    count = tl.maximum(tl.sum(usable.to(tl.int32)), 1)
    steady = tl.sum((usable & (top - bottom < spread)).to(tl.int32))
    shift = tl.where(usable, bits - (2 * tl.sum(bits) + count) // (2 * count), 0)
    shift *= (steady <= count * _MOST_STEADY).to(tl.int32)
    shift -= tl.minimum(tl.maximum(shift, -_FREE_SHIFT), _FREE_SHIFT)
    return tl.minimum(tl.maximum(shift, -_MOST_SHIFT), _MOST_SHIFT)


@triton.jit
def _power_of_two(exponent: tl.tensor) -> tl.tensor:
    return ((exponent + 127) << 23).to(tl.float32, bitcast=True)


@triton.jit(do_not_specialize=["heads", "length", "room", "done"])
def encode_kernel(
    key: Rows,
    order: tl.tensor,
    old_frame: tl.tensor,
    frame: tl.tensor,
    codes: tl.tensor,
    sizes: tl.tensor,
    heads: tl.tensor,
    length: tl.tensor,
    room: tl.tensor,
    done: tl.tensor,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    STORED: tl.constexpr,
) -> None:
    runs = tl.cdiv(length, RUN)
    flat_head, start = (tl.program_id(0) // runs).to(tl.int64), tl.program_id(0) % runs * RUN
    key, column = of_head(key, flat_head // heads, flat_head % heads), tl.arange(0, WIDTH)
    at, valid = locate(order, flat_head // heads, tl.arange(0, BLOCK_KEYS), length)
    block = load_rows(key, at, valid, DIM, WIDTH).to(tl.float32)
    mean = tl.sum(block, 0) * (1 / BLOCK_KEYS)
    mean = tl.where(tl.abs(mean) < INFINITY, mean, 0.0)
    shift = _shifts(block, valid & (tl.arange(0, BLOCK_KEYS) > 0))
    units, inverse = _power_of_two(shift), _power_of_two(-shift)
    own, stored = flat_head * 2 * DIM + column, column < tl.where(start == 0, DIM, 0)
    tl.store(frame + own, mean, stored)
    tl.store(frame + own + DIM, units, stored)
    stop = tl.minimum(start + RUN, length)
    if old_frame is not None:
        same = tl.load(old_frame + own, column < DIM, other=0.0) == mean
        same &= tl.load(old_frame + own + DIM, column < DIM, other=1.0) == units
        start = tl.where(tl.min(same.to(tl.int32)) != 0, tl.maximum(start, done), start)
    for first in range(start, stop, BLOCK_KEYS):
        position = first + tl.arange(0, BLOCK_KEYS)
        inside, row = position < stop, flat_head * room + position
        x = load_rows(key, position, inside, DIM, WIDTH).to(tl.float32)
        rounded, size = encode_rows((x - mean[None, :]) * inverse[None, :])
        wanted = inside[:, None] & (column < STORED)[None, :]
        to = codes + row[:, None] * STORED + column[None, :]
        tl.store(to, (rounded + KEY_OFFSET).to(tl.int8), wanted)
        tl.store(sizes + row, size, inside)


def encode(
    key: Tensor,
    order: Tensor | None,
    done: int,
    old_frame: Tensor | None,
    frame: Tensor,
    codes: Tensor,
    sizes: Tensor,
) -> None:
    batch, heads, length, dim = key.shape
    launch(
        encode_kernel,
        batch * heads * tile_count(length, RUN.value) * bool(length),
        key.device,
        rows(key),
        order,
        old_frame if done else None,
        frame,
        codes,
        sizes,
        heads,
        length,
        codes.shape[2],
        done,
        DIM=dim,
        WIDTH=width(dim),
        STORED=codes.shape[3],
    )
