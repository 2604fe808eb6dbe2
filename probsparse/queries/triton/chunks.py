"""How a long sequence is split into chunks that fill the GPU, and their workspaces."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.triton.launch import tile_count, width

LONGEST_WHOLE, _SHORTEST_CHUNK, _MOST_CHUNKS, _TILE = 1024, 512, 128, 64


class Split(NamedTuple):
    chunks: int
    length: int  # of each chunk but the last


def split(length: int, slots: int) -> Split:
    """It does not depend on the batch or the GPU, so neither do the bits of a result.

    Each chunk has a partial result for each active row. Chunks are long enough that all of these
    together stay near an eighth of the values' size.
    """
    if length <= LONGEST_WHOLE:
        return Split(1, LONGEST_WHOLE)
    least = max(_SHORTEST_CHUNK, 8 * slots, tile_count(length, _MOST_CHUNKS))
    chunk = tile_count(min(least, length), _TILE) * _TILE
    return Split(tile_count(length, chunk), chunk)


def streamed_rows(dim: int) -> int:
    """Rows at a time in a kernel that has no matmul."""
    return min(64, 2048 // width(dim))


def workspace(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.float32)
