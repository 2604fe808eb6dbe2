"""How a long sequence is split into chunks that fill the GPU, and their workspaces."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.triton.launch import tile_count, width

LONGEST_WHOLE = 1024  # Up to this many keys, one launch takes a whole head.
_SHORTEST_CHUNK = 512  # keys; a shorter one would not repay its partial results
_MOST_CHUNKS = 128  # This bounds the work of merging a row's partial results.
_TILE = 64  # A chunk is a whole number of tiles of this many keys.


class Split(NamedTuple):
    chunks: int
    length: int  # of each chunk but the last


def split(length: int, slots: int) -> Split:
    """Splits a head's keys into chunks.

    The split does not depend on the batch or the GPU, so neither do the bits of a result.

    Each chunk has a partial result for each active row. Chunks are long enough that all of these
    together stay near an eighth of the values' size.
    """
    if length <= LONGEST_WHOLE:
        return Split(1, LONGEST_WHOLE)
    least = max(_SHORTEST_CHUNK, 8 * slots, tile_count(length, _MOST_CHUNKS))
    chunk = tile_count(min(least, length), _TILE) * _TILE
    return Split(tile_count(length, chunk), chunk)


def streamed_rows(dim: int) -> int:
    """Returns how many rows a kernel without a matmul takes at a time."""
    return min(64, 2048 // width(dim))


def workspace(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.float32)
