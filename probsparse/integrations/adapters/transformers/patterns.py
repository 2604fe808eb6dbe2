"""Reads a layer's mask, and what else the model says of packed sequences, into a Pattern."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ....core import checks, intervals, masks, reading, tracing
from ....core.options import Pattern
from . import compact
from .masks import PATTERN, UNREADABLE


def read(
    mask: Tensor | None,
    query: Tensor,
    key: Tensor,
    said_causal: bool,
    more: dict[str, Any] | None = None,
    general: bool = False,
) -> Pattern:
    """Reads the pattern of an attention call.

    The mask is ours or a model's. `said_causal` counts where there is none, or in a graph.
    """
    sizes, mask = (query.shape[0], query.shape[2], key.shape[2]), compact.current(mask)
    known = mask.patterns if isinstance(mask, compact.Compact) and tracing.can_read(query) else None
    if known is not None and sizes in known:
        return known[sizes]
    pattern = _read(mask, query, key, said_causal, general)
    if (more or {}).get("cu_seq_lens_q") is not None:
        pattern = _with_lengths(pattern, more or {}, sizes)
    elif mask is not None and compact.may_be_packed(mask, sizes[1]) and sizes[1] == sizes[2] > 1:
        pattern = _with_positions(pattern, (more or {}).get("position_ids"), sizes)
    if known is not None:
        pattern = known[sizes] = pattern._replace(derived={})
    return pattern


def _read(
    mask: Tensor | None, query: Tensor, key: Tensor, said_causal: bool, general: bool
) -> Pattern:
    (batch, _, queries, _), keys = query.shape, key.shape[2]
    if mask is None:
        return Pattern(None, None, keys - queries if said_causal and queries > 1 else None)
    if isinstance(mask, Tensor) and compact.is_ours(mask, queries):
        return compact.unpack(mask, query, key)
    checks.tensor("attention_mask", mask)
    if mask.dim() != 4:
        raise ValueError(f"attention_mask must be [B, 1, 1 or Lq, Lk], not {list(mask.shape)}")
    if mask.requires_grad or hasattr(mask, UNREADABLE):
        raise masks.UnreadableError(PATTERN)
    if mask.shape[3] > keys:  # eager attention cuts it too
        mask = mask[..., :keys]
    elif 1 < mask.shape[3] < keys and hasattr(mask, compact.EDITED):  # a static cache has room
        mask = F.pad(mask, (0, keys - mask.shape[3]), value=torch.finfo(mask.dtype).min)
    found = masks.read(
        "attention_mask",
        mask,
        (*query.shape[:3], keys),
        query,
        PATTERN,
        causal_in_a_graph=said_causal,
        general=general,
    )
    return masks.for_each_item(found, batch, PATTERN)


def _with_lengths(pattern: Pattern, more: dict[str, Any], sizes: tuple[int, ...]) -> Pattern:
    """Adds packed sequences to the pattern, by their lengths.

    Flash attention's arguments give the ends of the sequences in the flattened batch.
    """
    ends, (batch, queries, keys) = more["cu_seq_lens_q"], sizes
    message = "probsparse attention takes packed sequences only with the same queries and keys"
    key_ends = ends if more.get("cu_seq_lens_k") is None else more["cu_seq_lens_k"]
    if queries != keys or key_ends.shape != ends.shape:
        raise ValueError(message)
    reading.require(ends, message, lambda: (ends == key_ends) & (ends[-1] == batch * keys))
    tokens = torch.arange(batch * keys, device=ends.device, dtype=ends.dtype)
    ids = torch.searchsorted(ends, tokens, right=True).view(batch, keys)
    return _with_ids(pattern, ids, ends)


def _with_positions(pattern: Pattern, positions: Any, sizes: tuple[int, ...]) -> Pattern:
    """Adds packed sequences to the pattern, by their position ids.

    As for flash attention, a sequence begins where the positions of a batch without a mask start
    again. A model's own mask says so too, but only in a call without a cache.
    """
    shapes = ((1, sizes[1]), sizes[:2])
    if not isinstance(positions, Tensor) or positions.dim() != 2 or positions.shape not in shapes:
        return pattern
    begins = positions == positions.amin(1, keepdim=True)
    if intervals.can_measure(positions) or pattern.interval is not None:
        return _with_ids(pattern, begins.cumsum(1), positions)
    checks.holds(~begins[:, 1:], "compiled, probsparse takes packed sequences with use_cache=False")
    return pattern


def _with_ids(pattern: Pattern, ids: Tensor, source: Tensor) -> Pattern:
    found = intervals.of_runs(ids)
    if intervals.can_measure(ids):
        narrowest, widest = tracing.unwrapped(found.stop - found.start).aminmax()
        # It is 0 where each item is one sequence, so that the host waits once.
        width = reading.ask(source, ids.shape, lambda: widest * (narrowest < ids.shape[1]))
        if not width:
            return pattern
        found = found._replace(widest=width)
    return pattern._replace(interval=intervals.both(pattern.interval, found))


def as_mask(pattern: Pattern, query: Tensor, key: Tensor) -> Tensor | None:
    """Returns an additive mask for dense attention, or None where nothing is hidden."""
    row, column = (torch.arange(x.shape[2], device=key.device) for x in (query, key))
    parts = [] if pattern.key_padding is None else [pattern.key_padding[:, None]]
    if pattern.diagonal is not None and query.shape[2] > 1:
        parts.append((column > row[:, None] + pattern.diagonal)[None])
    if pattern.interval is not None:
        parts.append(intervals.outside(pattern.interval, column))
    for part in parts[1:]:
        parts[0] = parts[0] | part
    return compact.additive(parts[0][:, None], query.dtype) if parts else None
