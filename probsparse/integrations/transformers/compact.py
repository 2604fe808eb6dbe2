"""The forms in which our masks travel through a model. Each is linear in the length.

In eager mode a mask is a `Compact`. A graph cannot make one, so there a causal mask is its last two
rows, and one with intervals is three rows of integers. Code that expects all rows fails on those.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils._pytree import tree_map_only

from ...core import intervals, masks
from ...core.options import Interval, Pattern

# These apply to the row itself. torch.compile asks many of them about each of its inputs.
_KEEPING = (
    "__get__", "__set__", "to", "detach", "contiguous", "dim", "size", "numel", "stride",
    "storage_offset", "untyped_storage", "data_ptr", "is_contiguous", "is_floating_point",
    "is_complex", "is_conj", "is_neg", "is_inference", "_is_view",
)  # fmt: skip


class Compact(Tensor):
    """An additive [B, 1, 1, keys] mask of the padding, which stands for a causal mask, or for one
    with intervals. To code that computes with it, it is all rows."""

    row: Tensor  # the same as a plain tensor, which a compiled graph can read
    queries: int
    padded: bool  # the row may hide a key
    interval: Interval | None
    patterns: dict[tuple[int, ...], Pattern]  # as the first layer read it, for the others

    @classmethod
    def of(cls, row: Tensor, queries: int, padded: bool, interval: Interval | None) -> "Compact":
        mask = Tensor._make_subclass(cls, row)  # unlike `as_subclass`, this makes no view
        mask.row = Tensor._make_subclass(Tensor, row)
        mask.queries, mask.padded, mask.interval, mask.patterns = queries, padded, interval, {}
        return mask

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, own = func.__name__, bool(args) and isinstance(args[0], cls)
        with torch._C.DisableTorchFunctionSubclass():
            if own and name in _KEEPING:
                result, old = func(*args, **(kwargs or {})), args[0]
                if not isinstance(result, Tensor):
                    return result
                if name != "__get__" and result.is_floating_point():
                    interval = tree_map_only(Tensor, lambda x: x.to(result.device), old.interval)
                    return cls.of(result, old.queries, old.padded, interval)
            whole = tree_map_only(cls, _all_rows, (args, kwargs or {}))
            return func(*whole[0], **whole[1])


def _all_rows(mask: Compact) -> Tensor:
    if mask.interval is None:
        return _last_rows(mask, mask.queries)
    hides = intervals.outside(mask.interval, torch.arange(mask.shape[3], device=mask.device))
    return torch.where(hides[:, None], torch.finfo(mask.dtype).min, mask)


def _last_rows(last_row: Tensor, count: int) -> Tensor:
    position = torch.arange(last_row.shape[3], device=last_row.device)
    later = position > position[-count:, None]
    return torch.where(later, torch.finfo(last_row.dtype).min, last_row)


def additive(hides: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.zeros_like(hides, dtype=dtype).masked_fill(hides, torch.finfo(dtype).min)


def pack(
    keep: Tensor, queries: int, dtype: torch.dtype, padded: bool, interval: Interval | None = None
) -> Tensor:
    """`keep` is [B, keys]. Without an interval the mask is causal, and ends with the last query."""
    row = additive(~keep[:, None, None], dtype)
    if intervals.can_measure(row):
        return Compact.of(row, queries, padded, interval)
    if interval is None:
        return row if queries == 1 else _last_rows(row, 2)
    # The bound on the intervals' width is what the rows hold beyond the keys and the queries.
    width = keep.shape[1] + queries + (interval.widest or 0)
    rows = [F.pad(x.int(), (0, width - x.shape[1])) for x in (~keep, *interval[:2])]
    return torch.stack(rows, 1)[:, None]


def is_ours(mask: Tensor, queries: int) -> bool:
    if isinstance(mask, Compact):
        return True
    if mask.dim() != 4:
        return False
    return bool(mask.shape[2] == 3 if mask.dtype == torch.int32 else mask.shape[2] == 2 < queries)


def unpack(mask: Tensor, query: Tensor, key: Tensor) -> Pattern:
    """A causal mask is shorter than the keys where a static cache has room after the queries."""
    (batch, _, queries, _), keys = query.shape, key.shape[2]
    if isinstance(mask, Compact):
        padding, interval = mask.row[:, 0, 0] != 0, mask.interval
        if not mask.padded and padding.shape[1] == keys:
            return Pattern(diagonal=keys - queries if interval is None else None, interval=interval)
    elif mask.dtype == torch.int32:
        ends, widest = mask[:, 0, 1:, :queries].unbind(1), mask.shape[3] - keys - queries
        interval = Interval(ends[0], ends[1], int(widest) or None, packed=True)
        padding = mask[:, 0, 0, :keys] != 0
    else:
        padding, interval = masks.hidden("attention_mask", mask[:, 0, -1]), None
    filled = padding.shape[1]
    if interval is not None and (filled, interval.start.shape[1]) != (keys, queries):
        raise ValueError(f"the model's mask is not for its {queries} queries and {keys} keys")
    padding = F.pad(padding.expand(batch, -1), (0, keys - filled), value=True)
    pattern = masks.from_padding(query, key, None, padding, False)
    return pattern._replace(interval=interval, diagonal=None if interval else filled - queries)
