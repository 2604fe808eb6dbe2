"""The blocks of keys, what each query sees of them, and how many it may keep.

Blocks count the unpadded keys alone, and all that is said of a query follows from the keys that it
sees. So padding moves nothing, and no row depends on a later one. csrc/cpu/blocks/problem.h has
the same constants.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn import functional as F

from ..core.options import Pattern

BLOCK_KEYS = 32  # The kernels and exported programs depend on it.
WINDOW = 3  # a query's own block and its neighbours
# Up to this many times `factor` blocks, all are kept. On models' activations picking starts to beat
# the CPU's exact kernel at 12 in float32, and at 19 in bfloat16.
KEEP_ALL = 16
MOST = 20  # times `factor`: no query keeps more blocks
CHANCE_PER_SHARE = 30  # times `factor` and a block's share, this is its chance of being kept
# A block's level says how far its estimate lies below the best, in eighths of a bit.
LEVELS_PER_BIT = 8
LAST_LEVEL = 255  # All that lie further below share this one.
SPOILT_LEVEL = -128  # that of a block with a key that is not finite, which must show in the output
# A block's draw has 16 bits, and lies the golden section further than that of the block before.
DRAWS = 1 << 16
DRAW_STEP = 40503  # DRAWS over the golden ratio
# A pick is a block's number plus this times its boost. A block with a boost of j was kept with the
# chance 2^(-j / LEVELS_PER_BIT), and its keys' weights are divided by that.
BOOST_UNIT = 1 << 23
# Logarithms of round numbers are moved this far off the whole numbers, so that backends agree.
NUDGE = 0.01
LARGEST_FACTOR = 1 << 24  # which keeps all, and cannot overflow
# These tell a user why a call drops nothing.
FEW_KEYS = "it has too few keys to drop any"
SHORT_INTERVALS = "its windows or sequences are short, so it is exact in linear time"

Count = TypeVar("Count", int, Tensor)


class Layout(NamedTuple):
    order: Tensor | None  # [B, Lk]: the positions of the unpadded keys, and then -1
    reach: Tensor  # int32 [B, Lq]: how many of those keys a query sees; 0 if it is padded
    # int32 [B, Lq]: the first of WINDOW blocks that it keeps for certain, like the first that it
    # sees. Without this, they are the last that it sees.
    window: Tensor | None


def ceil_div(count: Count, size: int) -> Count:
    return (count + size - 1) // size


def keeps_all(key_length: int, factor: int) -> bool:
    return key_length <= KEEP_ALL * factor * BLOCK_KEYS


def slots(key_length: int, factor: int) -> int:
    """Returns the most blocks that any query keeps."""
    least = min if isinstance(key_length, int) else torch.sym_min  # the latter is slow
    return least(ceil_div(key_length, BLOCK_KEYS), MOST * factor)


def lay_out(
    query: Tensor, key: Tensor, pattern: Pattern, concrete: bool = False, windows: bool = True
) -> Layout:
    """Returns the order of the keys, and each query's reach and window.

    Without a diagonal, a query has a block of its own only where there are as many queries as keys,
    and the pattern does not say that it is cross attention. `concrete` says that the lengths are
    numbers, which no graph has to stand for.
    """
    query_padding, key_padding = pattern.query_padding, pattern.key_padding
    diagonal = pattern.diagonal
    batch, queries, keys = query.shape[0], query.shape[2], key.shape[2]
    if concrete and (known := pattern.derived) is not None:
        if (name := (Layout, diagonal, pattern.cross, queries, keys, windows)) not in known:
            known[name] = lay_out(query, key, pattern._replace(derived=None), concrete, windows)
        return Layout(*known[name])
    unpadded = query_padding is None and key_padding is None
    if concrete and unpadded and (diagonal is None or 0 <= diagonal <= keys - queries):
        return _lay_out_plainly(query, keys, pattern, windows)

    position = torch.arange(queries, device=query.device)[None]
    before = None if key_padding is None else F.pad((~key_padding).long().cumsum(1), (1, 0))

    def keys_before(stop: Tensor) -> Tensor:
        stop = stop.clamp(min=0).clamp(max=keys)
        return stop if before is None else before.gather(1, stop.expand(batch, -1))

    def for_each_query(x: Tensor) -> Tensor:
        return x.int().expand(batch, -1).contiguous()

    reach, window = keys_before(position + (keys if diagonal is None else diagonal + 1)), None
    if diagonal is None and windows:
        if query_padding is None:
            count = position[:, -1:] + 1
            own = torch.where(count == keys, keys_before(position), position)
            aligned = (count == keys) | (count == reach)
        else:
            own = (~query_padding).long().cumsum(1) - 1
            aligned = own[:, -1:] + 1 == reach  # as many queries as keys
        blocks = (reach + (BLOCK_KEYS - 1)) // BLOCK_KEYS
        near = (own // BLOCK_KEYS - 1).minimum(blocks - WINDOW).clamp(min=1)
        window = for_each_query(blocks if pattern.cross else torch.where(aligned, near, blocks))
    if query_padding is not None:
        reach = torch.where(query_padding, 0, reach)

    order = None
    if key_padding is not None and before is not None:
        place = before[:, :-1].masked_fill(key_padding, keys)  # padding lands in a spare last place
        everyone = torch.arange(keys, device=key.device).expand(batch, -1)
        order = torch.full_like(before, -1).scatter(1, place, everyone)[:, :-1].contiguous()
    return Layout(order, for_each_query(reach), window)


def _lay_out_plainly(query: Tensor, keys: int, pattern: Pattern, windows: bool) -> Layout:
    """Lays out the usual calls, in few launches."""
    shape, blocks = (query.shape[0], query.shape[2]), ceil_div(keys, BLOCK_KEYS)

    def counting(start: int) -> Tensor:
        numbers = torch.arange(start, start + shape[1], dtype=torch.int32, device=query.device)
        return numbers.expand(shape).contiguous()

    if pattern.diagonal is not None:
        return Layout(None, counting(pattern.diagonal + 1), None)
    reach = query.new_full(shape, keys, dtype=torch.int32)
    if not windows:
        return Layout(None, reach, None)
    if pattern.cross or shape[1] != keys:
        return Layout(None, reach, torch.full_like(reach, blocks))
    return Layout(
        None, reach, (counting(-BLOCK_KEYS) // BLOCK_KEYS).clamp(1, max(blocks - WINDOW, 1))
    )


def in_order(x: Tensor, order: Tensor | None) -> Tensor:
    """Returns the unpadded rows of a [B, H, Lk, D] tensor, and then zeros."""
    if order is None:
        return x
    index = order[:, None, :, None]
    rows = x.gather(2, index.clamp(min=0).expand(-1, x.shape[1], -1, x.shape[3]))
    return rows.masked_fill(index < 0, 0)
