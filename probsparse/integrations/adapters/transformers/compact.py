"""The forms in which our masks travel through a model. Each is linear in the length.

In eager mode a mask is a `Compact`. A graph cannot make one, so there a causal mask is its last two
rows, and one with intervals is three rows of integers. Either has one more row if it cannot be
packed. Code that expects all rows fails on those.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils._pytree import tree_map_only

from ....core import intervals, masks
from ....core.options import Interval, Pattern
from ....core.tracing import replaceable

# These apply to the row itself. torch.compile asks many of them about each of its inputs.
_KEEPING = (
    "__get__",
    "__set__",
    "to",
    "detach",
    "contiguous",
    "dim",
    "size",
    "numel",
    "stride",
    "storage_offset",
    "untyped_storage",
    "data_ptr",
    "is_contiguous",
    "is_floating_point",
    "is_complex",
    "is_conj",
    "is_neg",
    "is_inference",
    "_is_view",
)
EDITED = "_probsparse_edited"  # on the whole rows of a mask, where those take its place


@replaceable
class Layout(NamedTuple):
    """What a mask says besides its padding."""

    queries: int
    causal: bool  # and the last query stands at the last key
    interval: Interval | None
    padded: bool  # the row may hide a key
    may_be_packed: bool  # the model was given no mask, so its position ids may separate sequences


class _AllRows:
    """A mask's whole rows. They are made on first use and then kept, so that an edit lasts."""

    def __init__(self) -> None:
        self.tensor: Tensor | None = None
        self.escaped = False  # through `data`, whose edits raise no version

    def edited(self) -> bool:
        if self.tensor is None:
            return False
        return self.escaped or torch.compiler.is_compiling() or self.tensor._version > 0


class Compact(Tensor):
    """An additive [B, 1, 1, keys] mask of the padding, which stands for the mask that its layout
    describes. To code that computes with it or edits it, it is all rows."""

    row: Tensor  # the same as a plain tensor, which a compiled graph can read
    described: Layout
    patterns: dict[tuple[int, ...], Pattern]  # as the first layer read it, for the others
    shared: _AllRows  # among a mask and its views
    view_of: "tuple[Compact, Callable[[Tensor], Tensor]] | None"

    @classmethod
    def of(cls, row: Tensor, layout: Layout) -> "Compact":
        mask = Tensor._make_subclass(cls, row)  # unlike `as_subclass`, this makes no view
        mask.row, mask.described = Tensor._make_subclass(Tensor, row), layout
        mask.patterns, mask.shared, mask.view_of = {}, _AllRows(), None
        return mask

    def viewed(self, layout: Layout, take: Callable[[Tensor], Tensor]) -> "Compact":
        mask = Compact.of(self.row, layout)
        mask.shared, mask.view_of = self.shared, (self, take)
        return mask

    def all_rows(self) -> Tensor:
        if self.view_of is not None:
            return self.view_of[1](self.view_of[0].all_rows())
        if self.shared.tensor is None:
            with torch.inference_mode(False):  # or it would have no version
                self.shared.tensor = _all_rows(self.row, self.described)
        return self.shared.tensor

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, mask = func.__name__, args[0] if args and isinstance(args[0], cls) else None
        with torch._C.DisableTorchFunctionSubclass():
            if mask is not None and name == "__getitem__" and not mask.shared.edited():
                if layout := _layout_of_rows(mask, args[1]):
                    return mask.viewed(layout, lambda whole: whole[args[1]])
            elif mask is not None and name in _KEEPING:
                result = func(*args, **(kwargs or {}))
                if not isinstance(result, Tensor) or result is mask:
                    return result
                if name == "detach":
                    return mask.viewed(mask.described, Tensor.detach)
                if name != "__get__" and result.is_floating_point() and not mask.shared.edited():
                    move = functools.partial(Tensor.to, device=result.device)
                    return cls.of(result, tree_map_only(Tensor, move, mask.described))
                mask.shared.escaped |= name == "__get__"
            whole = tree_map_only(cls, cls.all_rows, (args, kwargs or {}))
            return func(*whole[0], **whole[1])


def _layout_of_rows(mask: Compact, index: Any) -> Layout | None:
    """Returns the layout of `mask[:, :, rows]`, with which a model keeps the rows whose logits it
    wants."""
    layout, everything = mask.described, slice(None)
    if not (isinstance(index, tuple) and len(index) in (3, 4)):
        return None
    if not all(isinstance(x, slice) and x == everything for x in (*index[:2], *index[3:])):
        return None
    if isinstance(rows := index[2], slice):
        kept = range(layout.queries)[rows]
        if layout.interval is None and kept and kept == range(kept[0], layout.queries):
            return layout._replace(queries=len(kept))
    elif not (isinstance(rows, Tensor) and rows.dim() == 1):
        return None
    interval, keys = layout.interval, mask.row.shape[3]
    if interval is None:
        stop = torch.arange(keys - layout.queries, keys, device=mask.row.device)[None] + 1
        interval = Interval(torch.zeros_like(stop), stop if layout.causal else stop * 0 + keys)
    interval = interval._replace(start=interval.start[:, rows], stop=interval.stop[:, rows])
    return layout._replace(queries=interval.stop.shape[1], causal=False, interval=interval)


def current(mask: Any) -> Any:
    """Returns the mask itself, or its whole rows if someone has edited those."""
    if not (isinstance(mask, Compact) and mask.shared.edited()):
        return mask
    setattr(whole := mask.all_rows(), EDITED, True)
    return whole


def _all_rows(row: Tensor, layout: Layout) -> Tensor:
    if layout.causal:
        return _last_rows(row, layout.queries)
    if layout.interval is None:
        return row.expand(-1, -1, layout.queries, -1).clone(memory_format=torch.contiguous_format)
    hides = intervals.outside(layout.interval, torch.arange(row.shape[3], device=row.device))
    return torch.where(hides[:, None], torch.finfo(row.dtype).min, row)


def _last_rows(last_row: Tensor, count: int) -> Tensor:
    position = torch.arange(last_row.shape[3], device=last_row.device)
    later = position > position[-count:, None]
    return torch.where(later, torch.finfo(last_row.dtype).min, last_row)


def additive(hides: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.zeros_like(hides, dtype=dtype).masked_fill(hides, torch.finfo(dtype).min)


def pack(keep: Tensor, dtype: torch.dtype, layout: Layout) -> Tensor:
    """Packs a layout into the small tensor that stands for a mask. `keep` is [B, keys]."""
    row, (queries, _, interval, _, _) = additive(~keep[:, None, None], dtype), layout
    if intervals.can_measure(row):
        return Compact.of(row, layout)
    spare = 0 if layout.may_be_packed else 1
    if interval is None:
        return row if queries == 1 else _last_rows(row, min(2 + spare, queries))
    # The bound on the intervals' width is what the rows hold beyond the keys and the queries.
    width = keep.shape[1] + queries + (interval.widest or 0)
    rows = [F.pad(x.int(), (0, width - x.shape[1])) for x in (~keep, interval.start, interval.stop)]
    return torch.stack(rows + rows[:spare], 1)[:, None]


def _spare_rows(mask: Tensor, queries: int) -> int | None:
    """Returns the spare rows in a graph's form of a mask, 0 or 1.

    For any other tensor it is None.
    """
    if mask.dim() != 4:
        return None
    for spare in (0, 1):
        if mask.dtype == torch.int32 and mask.shape[2] == 3 + spare:
            return spare
        if mask.dtype != torch.int32 and mask.shape[2] == 2 + spare < queries:
            return spare
    return None


def is_ours(mask: Tensor, queries: int) -> bool:
    return isinstance(mask, Compact) or _spare_rows(mask, queries) is not None


def may_be_packed(mask: Tensor, queries: int) -> bool:
    if isinstance(mask, Compact):
        return mask.described.may_be_packed
    return _spare_rows(mask, queries) == 0


def unpack(mask: Tensor, query: Tensor, key: Tensor) -> Pattern:
    """Reads the pattern from a packed mask.

    A causal mask is shorter than the keys where a static cache has room after the queries.
    """
    (batch, _, queries, _), keys, causal = query.shape, key.shape[2], mask.dtype != torch.int32
    if isinstance(mask, Compact):
        padding, (_, causal, interval, padded, _) = mask.row[:, 0, 0, :keys] != 0, mask.described
        if not padded and padding.shape[1] == keys:
            return Pattern(diagonal=keys - queries if causal else None, interval=interval)
    elif mask.dtype == torch.int32:
        ends, widest = mask[:, 0, 1:3, :queries].unbind(1), mask.shape[3] - keys - queries
        interval = Interval(ends[0], ends[1], int(widest) or None, packed=True)
        padding = mask[:, 0, 0, :keys] != 0
    else:
        padding, interval = masks.hidden("attention_mask", mask[:, 0, -1]), None
    filled = padding.shape[1]
    if interval is not None and (filled, interval.start.shape[1]) != (keys, queries):
        raise ValueError(f"the model's mask is not for its {queries} queries and {keys} keys")
    padding = F.pad(padding.expand(batch, -1), (0, keys - filled), value=True)
    pattern = masks.from_padding(query, key, None, padding, False)
    return pattern._replace(interval=interval, diagonal=filled - queries if causal else None)
