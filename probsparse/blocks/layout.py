"""The blocks of keys, the tree of their means, and what each query sees of them.

Blocks count the unpadded keys alone, and all that is said of a query follows from the keys that it
sees. So padding moves nothing, and no row depends on a later one. csrc/cpu/blocks/problem.h has
the same constants.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn import functional as F

from ..core.options import Pattern
from ..core.tensors import ACCUMULATOR

BLOCK_KEYS = 32
WINDOW = 3  # a query's own block and its neighbours
PARTS = 8  # a node is as good as its best part: one mean of it all would drown a lone key
FAN_OUT = 16  # the nodes in a group, which are the children of one node of the next level
WIDEST_LEVEL = 256  # a level is searched whole if at most so many nodes precede a query's last
# Up to this many times `factor` blocks, all are kept. Over half would be anyway, and picking them
# would cost about what it saves.
_KEEP_ALL = 10

Count = TypeVar("Count", int, Tensor)


class Layout(NamedTuple):
    order: Tensor | None  # [B, Lk]: the positions of the unpadded keys, and then -1
    # The rest is int32 [B, Lq].
    reach: Tensor  # how many of those keys a query sees; 0 if it is padded
    count: Tensor  # type: ignore[assignment]  # how many blocks it keeps
    window: Tensor  # the first of WINDOW blocks that it keeps for certain, like block 0


def ceil_div(count: int, size: int) -> int:
    return (count + size - 1) // size


def keeps_all(key_length: int, factor: int) -> bool:
    return key_length <= _KEEP_ALL * factor * BLOCK_KEYS


def slots(key_length: int, factor: int) -> int:
    """The most blocks that any query keeps."""
    blocks, power = ceil_div(key_length, BLOCK_KEYS), _KEEP_ALL
    while blocks > 2 ** (power + 2):  # a logarithm would tie a compiled graph to a single length
        power += 1
    return torch.sym_min(blocks, factor * power)


def kept(blocks: Tensor, factor: int) -> Tensor:
    """How many of the blocks that a query sees it keeps: at least one beyond the fixed ones."""
    factor = min(factor, 1 << 24)  # which keeps all, and cannot overflow
    power = (blocks.clamp(min=1).float() - 0.5).log2().ceil()  # the half outweighs any rounding
    few = (factor * (power - 2)).clamp(min=WINDOW + 2).to(blocks.dtype)
    return torch.where(blocks <= _KEEP_ALL * factor, blocks, few.minimum(blocks))


def beam(count: Count) -> Count:
    """How many nodes of a level a search keeps, for a query that will keep `count` blocks. They
    have at least twice as many children."""
    return 7 + count // 8


def lay_out(query: Tensor, key: Tensor, pattern: Pattern, factor: int) -> Layout:
    """Without a diagonal, a query has a block of its own only where there are as many queries as
    keys, and the pattern does not say that it is cross attention."""
    query_padding, key_padding, diagonal = pattern[:3]
    batch, queries, keys = query.shape[0], query.shape[2], key.shape[2]
    position = torch.arange(queries, device=query.device)[None]
    before = None if key_padding is None else F.pad((~key_padding).long().cumsum(1), (1, 0))

    def keys_before(stop: Tensor) -> Tensor:
        stop = stop.clamp(min=0).clamp(max=keys)
        return stop if before is None else before.gather(1, stop.expand(batch, -1))

    reach = keys_before(position + (keys if diagonal is None else diagonal + 1))
    blocks = (reach + BLOCK_KEYS - 1) // BLOCK_KEYS
    own, aligned = reach - 1, None
    if diagonal is None and query_padding is None:
        own = torch.where(position[:, -1:] + 1 == keys, keys_before(position), position)
        aligned = (position[:, -1:] + 1 == keys) | (position[:, -1:] + 1 == reach)
    elif diagonal is None and query_padding is not None:
        own = (~query_padding).long().cumsum(1) - 1
        aligned = own[:, -1:] + 1 == reach  # as many queries as keys
    window = (own // BLOCK_KEYS - 1).minimum(blocks - WINDOW).clamp(min=1)
    if aligned is not None:
        window = blocks if pattern.cross else torch.where(aligned, window, blocks)
    if query_padding is not None:
        reach, blocks = (torch.where(query_padding, 0, x) for x in (reach, blocks))

    order = None
    if key_padding is not None and before is not None:
        place = before[:, :-1].masked_fill(key_padding, keys)  # padding lands in a spare last place
        everyone = torch.arange(keys, device=key.device).expand(batch, -1)
        order = torch.full_like(before, -1).scatter(1, place, everyone)[:, :-1].contiguous()
    parts = (x.expand(batch, -1).int().contiguous() for x in (reach, kept(blocks, factor), window))
    return Layout(order, *parts)


def in_order(x: Tensor, order: Tensor | None) -> Tensor:
    """The unpadded rows of a [B, H, Lk, D] tensor, and then zeros."""
    if order is None:
        return x
    index = order[:, None, :, None]
    return x.gather(2, index.clamp(min=0).expand_as(x)).masked_fill(index < 0, 0)


def levels(key_length: int) -> list[int]:
    """How many nodes each level of the tree has, from the blocks up."""
    sizes = [ceil_div(key_length, BLOCK_KEYS)]
    while sizes[-1] - 1 > WIDEST_LEVEL:
        sizes.append(ceil_div(sizes[-1], FAN_OUT))
    return sizes


def pool(key: Tensor, order: Tensor | None) -> list[Tensor]:
    """The mean keys, [B, H, nodes, PARTS, D] for each level. A block's empty parts repeat its
    first. Above the blocks, the last node that a query sees is never scored."""
    key, length, size = in_order(key.detach(), order), key.shape[2], BLOCK_KEYS // PARTS
    valid = length if order is None else (order >= 0).sum(1)[:, None, None, None]
    sums = _in_groups(_sums(key, size), PARTS)
    held = valid - size * torch.arange(sums.shape[2] * PARTS, device=key.device).view(-1, PARTS)
    parts = sums / held.clamp(1, size)[..., None]
    means = [torch.where(held[..., None] > 0, parts, parts[:, :, :, :1])]
    for _ in levels(length)[1:]:
        means.append(_in_groups(_sums(means[-1].flatten(2, 3), FAN_OUT) / FAN_OUT, PARTS))
    return means


def _in_groups(x: Tensor, size: int) -> Tensor:
    """Splits dimension 2, filled up with zeros."""
    if spare := -x.shape[2] % size:
        x = F.pad(x, (0, 0) * (x.dim() - 3) + (0, spare))
    return x.unflatten(2, (x.shape[2] // size, size))


def _sums(x: Tensor, size: int) -> Tensor:
    whole, dtype = x.shape[2] // size, ACCUMULATOR[x.dtype]
    parts = [x[:, :, : whole * size].unflatten(2, (whole, size)).sum(3, dtype=dtype)]
    if x.shape[2] % size:
        parts.append(x[:, :, whole * size :].sum(2, keepdim=True, dtype=dtype))
    return torch.cat(parts, 2)


def pack(means: list[Tensor]) -> Tensor:
    """The tree as the kernels take it, [B, H, _, FAN_OUT]: by level, group, part and column."""
    return (
        torch.cat([_in_groups(x, FAN_OUT).movedim(3, 5) for x in means], 2)
        .flatten(2, 4)
        .contiguous()
    )
