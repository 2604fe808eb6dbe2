"""Adds the blocks of keys that the caller wants exact to each query's picks."""

import torch
from torch import Tensor

from .layout import BLOCK_KEYS, BOOST_UNIT, KEEP_ALL, ceil_div
from .spans import Spans


def add_keys(index: Tensor, spans: Spans, keys: range) -> Tensor:
    """Adds these keys' blocks to the picks, in slots of their own and with no boost.

    Every other pick keeps the chance that it had.
    """
    order, reach, _ = spans.layout
    first, stop = reach.new_full((1, 1), keys.start), reach.new_full((1, 1), keys.stop)
    if order is not None:
        rank = torch.arange(order.shape[1], dtype=torch.int32, device=order.device)
        named = (order >= keys.start) & (order < keys.stop)
        first = torch.where(named, rank, order.shape[1]).amin(1, keepdim=True)
        stop = torch.where(named, rank + 1, 0).amax(1, keepdim=True)
    first, stop = first if spans.start is None else first.maximum(spans.start), stop.minimum(reach)
    begin = first // BLOCK_KEYS
    end = torch.where(first < stop, ceil_div(stop, BLOCK_KEYS), begin)
    begin, end = begin[:, None, :, None], end[:, None, :, None]

    block = index & (BOOST_UNIT - 1)  # an unused slot becomes the highest
    before, up_to_end = ((block < x).sum(3, keepdim=True, dtype=torch.int32) for x in (begin, end))
    # The keys may straddle two blocks, and each long packed sequence among them leaves a gap.
    more = ceil_div(len(keys), BLOCK_KEYS) + 2 + len(keys) // (KEEP_ALL * BLOCK_KEYS)
    slot = torch.arange(index.shape[3] + more, dtype=torch.int32, device=index.device)
    added = slot - before + begin
    source = torch.where(added < begin, slot, added - end + up_to_end)
    others = index.gather(3, source.clamp(0, index.shape[3] - 1).long())
    others = others.masked_fill(source >= index.shape[3], -1)
    return torch.where((added >= begin) & (added < end), added, others)
