"""The 8-bit form of queries and keys, in which every key is scored.

A row becomes whole numbers from -63 to 63, and its *size*, which is the magnitude that 63 stands
for. The products of such codes are exact, so the backends agree. A key's code depends on no later
key, so a cache can keep it.
"""

import math

import torch
from torch import Tensor

from .layout import BLOCK_KEYS, LEVELS_PER_BIT, ceil_div, in_order

LARGEST_CODE = 63  # the sum of four products then fits in 16 bits, which AVX2 and NEON need
KEY_OFFSET = 64  # the kernels store a key's code with this added, since x86 wants one side unsigned
SMALLEST_ROW, LARGEST_ROW = 1e-30, 1e30  # beyond these, the arithmetic would overflow
# Times a query's size and a key's, this turns a product of codes into levels.
LEVEL_GAIN = math.log2(math.e) * LEVELS_PER_BIT / LARGEST_CODE**2
_COLUMNS = 16


def stored_width(dim: int) -> int:
    return ceil_div(dim, _COLUMNS) * _COLUMNS


def centred(key: Tensor, order: Tensor | None) -> Tensor:
    """Takes the first block's mean off the keys. That changes no softmax, and removes the large
    constant columns that many models' keys have."""
    first = in_order(key, order)[:, :, :BLOCK_KEYS]
    return key - first.sum(2, keepdim=True) / BLOCK_KEYS


def encode(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The codes and the sizes, in float32. A row that is not finite has an infinite size."""
    size = torch.where(rows.abs() < LARGEST_ROW, rows.abs(), math.inf).amax(3, keepdim=True)
    usable = (size > SMALLEST_ROW) & (size < math.inf)
    to_halves = torch.full_like(size, 2 * LARGEST_CODE) / size
    halves = torch.where(usable, rows * to_halves, 0).int()
    return ((halves + (halves > 0)) / 2).floor().float(), size.float()
