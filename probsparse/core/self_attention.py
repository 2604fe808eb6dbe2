"""Tells self-attention from cross attention where the caller does not say.

It goes by the values, since tensors lose their identity under a compiler, a transform and
activation checkpointing.
"""

import torch
from torch import Tensor

from . import tracing
from .options import Pattern


def resolve(query: Tensor, key: Tensor, pattern: Pattern, may_decode: bool) -> Pattern:
    """Returns the pattern for [B, L, E] inputs, of which an item is self-attention if query equals
    key.

    There the key's padding covers the queries too. With `may_decode` the queries of any other item
    may be a decoder's, so no row of it may depend on a later one.
    """
    padding = pattern.key_padding if pattern.query_padding is None else None
    if query is key or pattern.diagonal is not None:
        return pattern if padding is None else pattern._replace(query_padding=padding)
    if (padding is None and not may_decode) or _differ_in_shape(query, key):
        return pattern._replace(causal_queries=may_decode)

    same: bool | Tensor
    if tracing.mode().exported:  # the program serves any two lengths, so it compares them itself
        row = torch.arange(query.shape[1], device=key.device)
        equal_lengths, row = row[-1] == key.shape[1] - 1, row.clamp(max=key.shape[1] - 1)
        same = _equal(query, key[:, row]) & equal_lengths
        padding = None if padding is None else padding[:, row]
    else:
        same = _equal_at_a_glance(query, key)
    if isinstance(same, Tensor) and padding is not None:
        pattern = pattern._replace(query_padding=padding & same[:, None])
    elif padding is not None:
        nothing = query.new_zeros(query.shape[:2], dtype=torch.bool)
        pattern = pattern._replace(query_padding=padding if same else nothing)
    return pattern._replace(causal_queries=may_decode and same ^ True)


def _differ_in_shape(query: Tensor, key: Tensor) -> bool:
    if query.shape[0] != key.shape[0] or query.shape[2] != key.shape[2]:
        return True
    if not tracing.mode().exported:
        return query.shape[1] != key.shape[1]
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    return statically_known_true(query.shape[1] != key.shape[1])


def _equal_at_a_glance(query: Tensor, key: Tensor) -> bool | Tensor:
    """Returns what `_equal` does, or one boolean for all items where that takes no pass and no wait
    for a GPU."""
    mode = tracing.mode()
    if tracing.can_read(query) and not mode.transformed:
        if query.is_set_to(key):
            return True
        if (query.is_cpu or mode.jit) and not _equal(query[:, :1], key[:, :1]).any():
            return False
    return _equal(query, key)


def _equal(query: Tensor, key: Tensor) -> Tensor:
    """Tells whether each item's query equals its key. NaN equals NaN, since padding may hold it."""
    return ((query == key) | (query.isnan() & key.isnan())).flatten(1).all(1)
