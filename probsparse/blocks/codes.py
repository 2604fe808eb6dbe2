"""The 8-bit form of queries and keys, in which every key is scored.

A row becomes whole numbers from -63 to 63, and its *size*, which is the magnitude that 63 stands
for. The products of such codes are exact, so the backends agree. A key's code depends on no later
key, so a cache can keep it.

Keys are first moved into their sequence's *frame*: a centre and a unit for each column. The centre
is taken off the keys, which are then divided by the units, and the queries are multiplied by them.
That changes no softmax. It removes the large constant columns that many models' keys have, and
undoes a model's scaling of its columns.
"""

import math

import torch
from torch import Tensor

from ..core.tensors import for_each_head, widen
from .layout import BLOCK_KEYS, LEVELS_PER_BIT, NUDGE, ceil_div, in_order

LARGEST_CODE = 63  # the sum of four products then fits in 16 bits, which AVX2 and NEON need
KEY_OFFSET = 64  # the kernels store a key's code with this added, since x86 wants one side unsigned
SMALLEST_ROW = 1e-30  # The inverse of a smaller spread would overflow.
LARGEST_ROW = 1e30  # The arithmetic on a larger element would overflow.
LEVELS_PER_SCORE = math.log2(math.e) * LEVELS_PER_BIT
# Times a query's size and a key's, this turns a product of codes into levels.
LEVEL_GAIN = LEVELS_PER_SCORE / LARGEST_CODE**2
# Estimates are multiplied by at most this. A block's best key understates an even block's weight,
# and a chance that is too small costs more than one that is too large.
MOST_TRUST = 0.75
# A column's spread counts as at least this share of its magnitude, since later keys may vary more.
LEAST_SPREAD = 1 / 32
# If more of the columns are that steady, as under a repeated token, the first block tells nothing.
MOST_STEADY = 1 / 8
# The next two are in bits.
FREE_SHIFT = 2  # So far a spread may lie from the usual one and keep the unit 1.
MOST_SHIFT = 5  # A unit makes up for no more than this.
_COLUMNS = 16  # A row of codes is padded to a multiple of this, for whole vectors.


def stored_width(dim: int) -> int:
    return ceil_div(dim, _COLUMNS) * _COLUMNS


def trusted_size(dim: int) -> float:
    """Returns the product of a query's size and a key's at which rounding moves their score by
    about a half."""
    return float(200 / dim**0.5)


def frames(key: Tensor, origin: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Returns the centres and the units of keys that are in order and in whole blocks.

    They come from the first block of each block's sequence. Both are [B, H, blocks or 1, D].
    """
    blocks = in_blocks(key[:, :, :BLOCK_KEYS] if origin is None else key)
    means = blocks.sum(3) / BLOCK_KEYS
    centres = means.masked_fill(~means.isfinite(), 0)
    units = _units(blocks[:, :, :, 1:])  # a model's first key is often unlike all others
    return in_order(centres, origin), in_order(units, origin)


def _units(rows: Tensor) -> Tensor:
    """Returns each column's unit: a power of two, so that it rounds nothing.

    A column of zeros, or with a NaN, gets 1.
    """
    spread, least = rows.amax(3) - rows.amin(3), rows.abs().amax(3) * LEAST_SPREAD
    steady, spread = spread < least, spread.maximum(least)
    usable = (spread > SMALLEST_ROW) & (rows.abs() < LARGEST_ROW).all(3)
    bits = torch.where(usable, (spread.log2() + NUDGE).floor(), 0)
    count = usable.sum(3, keepdim=True)
    usual = bits.sum(3, keepdim=True) / count.clamp(min=1)
    telling = (steady & usable).sum(3, keepdim=True) <= count * MOST_STEADY
    shift = torch.where(usable & telling, bits - (usual + 0.501).floor(), 0)
    shift = (shift - shift.clamp(-FREE_SHIFT, FREE_SHIFT)).clamp(-MOST_SHIFT, MOST_SHIFT)
    units: Tensor = 2**shift
    return units


def in_frame(key: Tensor, centres: Tensor, units: Tensor) -> Tensor:
    return ((in_blocks(key) - centres[:, :, :, None]) / units[:, :, :, None]).flatten(2, 3)


def of_queries(by_block: Tensor, query: Tensor, start: Tensor | None) -> Tensor:
    """Returns each query's centre or units: [B, H, Lq or 1, D]."""
    if start is not None:
        first = (start.long() // BLOCK_KEYS).clamp(max=by_block.shape[2] - 1)
        by_block = in_order(by_block, first)
    return for_each_head(by_block, query)


def in_blocks(key: Tensor) -> Tensor:
    return key.unflatten(2, (key.shape[2] // BLOCK_KEYS, BLOCK_KEYS))


def offsets(query: Tensor, centres: Tensor, start: Tensor | None, scale: float) -> Tensor:
    """Returns what centring takes off each query's scores, which a soft cap must have back: [B, H,
    Lq]."""
    return ((widen(query) * of_queries(centres, query, start)).sum(3) * scale).float().contiguous()


def encode(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the codes and the sizes, in float32.

    A row that is not finite has an infinite size.
    """
    size = torch.where(rows.abs() < LARGEST_ROW, rows.abs(), math.inf).amax(3, keepdim=True)
    usable = (size > SMALLEST_ROW) & (size < math.inf)
    to_halves = torch.full_like(size, 2 * LARGEST_CODE) / size
    halves = torch.where(usable, rows * to_halves, 0).int()
    return ((halves + (halves > 0)) / 2).floor().float(), size.float()
