"""The layout of a pattern with intervals.

A query's interval becomes a span of the unpadded keys. A packed sequence that is long enough to be
picked from is moved to the start of a block, and so gets the blocks that it would have alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..core.options import Pattern
from . import layout
from .layout import BLOCK_KEYS, KEEP_ALL, WINDOW, Layout, ceil_div


class Spans(NamedTuple):
    layout: Layout  # with an origin, its order is longer than the keys, and has -1 in the gaps
    start: Tensor | None = None  # int32 [B, Lq]: a query sees none of the keys before this one
    origin: Tensor | None = None  # [B, blocks]: the first block of each block's sequence
    every_block: Tensor | None = None  # int32 [B, 1, Lq, slots], where no query can drop any


def lay_out(
    query: Tensor, key: Tensor, pattern: Pattern, factor: int, concrete: bool, picks: bool = True
) -> Spans:
    """Does what `layout.lay_out` does, for any pattern.

    Without `picks`, it leaves out what only they need.
    """
    if (interval := pattern.interval) is None:
        return Spans(layout.lay_out(query, key, pattern, concrete, picks))
    batch, queries, keys = query.shape[0], query.shape[2], key.shape[2]
    if concrete and (known := pattern.derived) is not None:
        if (name := (Spans, pattern.diagonal, pattern.cross, factor, picks)) not in known:
            alone = pattern._replace(derived=None)
            known[name] = lay_out(query, key, alone, factor, concrete, picks)
        return Spans(*known[name])

    order, reach, _ = layout.lay_out(query, key, pattern._replace(derived=None), concrete, False)
    before = (
        None if pattern.key_padding is None else F.pad((~pattern.key_padding).cumsum(1), (1, 0))
    )

    def rank(position: Tensor) -> Tensor:
        position = position.long().clamp(min=0).clamp(max=keys).expand(batch, -1)
        return position if before is None else before.gather(1, position)

    reach = rank(interval.stop).minimum(reach)
    start = rank(interval.start).minimum(reach)
    if not picks:
        return Spans(Layout(order, _stored(reach), None), _stored(start))
    if interval.widest is not None and layout.keeps_all(interval.widest, factor):
        index = _every_block(start, reach, ceil_div(interval.widest, BLOCK_KEYS) + 1)
        return Spans(Layout(order, _stored(reach), None), _stored(start), None, index)

    own, origin = rank(torch.arange(queries, device=query.device)[None] + (keys - queries)), None
    if interval.packed:
        shift, order, origin = _align(start, reach, order, keys, factor)
        start, reach, own = (x + shift for x in (start, reach, own))
    window = None
    if pattern.diagonal is None:
        end = ceil_div(reach, BLOCK_KEYS)
        near = (own // BLOCK_KEYS - 1).minimum(end - WINDOW).maximum(start // BLOCK_KEYS + 1)
        window = _stored(end if pattern.cross else near)
    return Spans(Layout(order, _stored(reach), window), _stored(start), origin)


def _stored(x: Tensor) -> Tensor:
    return x.int().contiguous()


def _every_block(start: Tensor, reach: Tensor, slots: int) -> Tensor:
    block = (start // BLOCK_KEYS)[..., None] + torch.arange(slots, device=start.device)
    seen = (block * BLOCK_KEYS < reach[..., None]) & (start < reach)[..., None]
    return _stored(torch.where(seen, block, -1))[:, None]


def _align(
    start: Tensor, reach: Tensor, order: Tensor | None, keys: int, factor: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns how far each query's keys move, the new order, and the origins."""
    rank = torch.arange(keys + 1, device=start.device).expand(len(start), -1)
    blank, joins = torch.zeros_like(rank), (start < reach).long()
    # A sequence begins at each key that no span joins to the one before it.
    marks = blank.scatter_add(1, (start + 1).clamp(max=keys), joins).scatter_add(1, reach, -joins)
    sequence = (marks.cumsum(1) == 0).cumsum(1) - 1
    lengths = blank.scatter_add(1, sequence, torch.ones_like(rank))
    first = (lengths.cumsum(1) - lengths).gather(1, sequence)
    moves = (rank == first) & (lengths.gather(1, sequence) > KEEP_ALL * factor * BLOCK_KEYS)

    # Each long sequence leaves a gap before it, which rounds up what lies since the last one.
    count = moves.cumsum(1)
    starts = blank.scatter_add(1, count, rank * moves)  # of the long sequences, from place 1 on
    since = rank - starts.gather(1, (count - 1).clamp(min=0))
    place = rank + (moves * (-since % BLOCK_KEYS)).cumsum(1)
    blocks = ceil_div(keys, BLOCK_KEYS) + keys // (KEEP_ALL * factor * BLOCK_KEYS) + 1
    positions = rank[:, :-1] if order is None else order
    moved = rank.new_full((len(rank), blocks * BLOCK_KEYS), -1).scatter(1, place[:, :-1], positions)

    block = place // BLOCK_KEYS
    origins = blank.scatter_add(1, count, block * moves)
    passed = rank.new_zeros(len(rank), blocks).scatter_add(1, block, moves.long()).cumsum(1)
    return (place - rank).gather(1, start), moved, origins.gather(1, passed)
