"""The 8-bit form of queries and keys, in which every key is scored.

A row becomes whole numbers from -63 to 63, and its *size*, which is the magnitude that 63 stands
for. The products of such codes are exact, so the backends agree. A key's code depends on no later
key, so a cache can keep it.
"""

import math

import torch
from torch import Tensor

from ..core.tensors import for_each_head, widen
from .layout import BLOCK_KEYS, LEVELS_PER_BIT, ceil_div, in_order

LARGEST_CODE = 63  # the sum of four products then fits in 16 bits, which AVX2 and NEON need
KEY_OFFSET = 64  # the kernels store a key's code with this added, since x86 wants one side unsigned
SMALLEST_ROW, LARGEST_ROW = 1e-30, 1e30  # beyond these, the arithmetic would overflow
LEVELS_PER_SCORE = math.log2(math.e) * LEVELS_PER_BIT
# Times a query's size and a key's, this turns a product of codes into levels.
LEVEL_GAIN = LEVELS_PER_SCORE / LARGEST_CODE**2
_COLUMNS = 16


def stored_width(dim: int) -> int:
    return ceil_div(dim, _COLUMNS) * _COLUMNS


def centres(key: Tensor, origin: Tensor | None = None) -> Tensor:
    """For keys in order and in whole blocks, the mean of the first block of each block's sequence:
    [B, H, blocks or 1, D]. Taking it off changes no softmax, and removes the large constant columns
    that many models' keys have."""
    if origin is None:
        key = key[:, :, :BLOCK_KEYS]
    means = in_blocks(key).sum(3) / BLOCK_KEYS
    return in_order(means.masked_fill(~means.isfinite(), 0), origin)


def in_blocks(key: Tensor) -> Tensor:
    return key.unflatten(2, (key.shape[2] // BLOCK_KEYS, BLOCK_KEYS))


def offsets(query: Tensor, centres: Tensor, start: Tensor | None, scale: float) -> Tensor:
    """What centring takes off each query's scores, which a soft cap must have back: [B, H, Lq]."""
    if start is not None:
        centres = in_order(centres, (start.long() // BLOCK_KEYS).clamp(max=centres.shape[2] - 1))
    return ((widen(query) * for_each_head(centres, query)).sum(3) * scale).float().contiguous()


def encode(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The codes and the sizes, in float32. A row that is not finite has an infinite size."""
    size = torch.where(rows.abs() < LARGEST_ROW, rows.abs(), math.inf).amax(3, keepdim=True)
    usable = (size > SMALLEST_ROW) & (size < math.inf)
    to_halves = torch.full_like(size, 2 * LARGEST_CODE) / size
    halves = torch.where(usable, rows * to_halves, 0).int()
    return ((halves + (halves > 0)) / 2).floor().float(), size.float()
