"""How a sequence is split, so that one long one fills the card."""

from typing import NamedTuple

_LONGEST_WHOLE, _SHORTEST_CHUNK, _MOST_CHUNKS, _TILE = 1024, 512, 128, 64


class Split(NamedTuple):
    chunks: int
    length: int  # of each chunk but the last


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def split(length: int, slots: int) -> Split:
    """It does not depend on the batch or the card, so neither do the bits of a result.

    Each chunk has a partial result for each active row. Chunks are long enough that all of these
    together stay near an eighth of the values' size.
    """
    if length <= _LONGEST_WHOLE:
        return Split(1, _LONGEST_WHOLE)
    least = max(_SHORTEST_CHUNK, 8 * slots, ceil_div(length, _MOST_CHUNKS))
    chunk = ceil_div(min(least, length), _TILE) * _TILE
    return Split(ceil_div(length, chunk), chunk)
