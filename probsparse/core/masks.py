"""Reads masks into a Pattern. What cannot be honoured is an error, and is never ignored."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import checks, intervals, reading, tracing
from .options import Interval, Pattern

# An additive mask hides a key with -inf, or with a large negative number such as -1e4 or -1e9.
_HIDING = -9_000
UNREADABLE = "its mask holds a bias, or shows a query more than one interval of the keys"


class UnreadableError(ValueError):
    """The mask is a valid one, but no Pattern describes it."""


def from_padding(
    query: Tensor,
    key: Tensor,
    query_padding: Tensor | None,
    key_padding: Tensor | None,
    is_causal: bool,
) -> Pattern:
    """Checks the arguments that already are a pattern's parts. Query and key are [B, ..., L, D]."""
    if is_causal and query.shape[-2] != key.shape[-2]:
        lengths = f"query has {query.shape[-2]} and key {key.shape[-2]}"
        raise ValueError(f"is_causal needs equal lengths, but {lengths}")
    return Pattern(
        None if query_padding is None else _padding("query_padding_mask", query_padding, query),
        None if key_padding is None else _padding("key_padding_mask", key_padding, key),
        0 if is_causal else None,
    )


def _padding(name: str, mask: Tensor, rows: Tensor) -> Tensor:
    checks.tensor(name, mask, rows)
    if mask.dtype != torch.bool:
        raise TypeError(f"{name} must be boolean, with True for padding, not {mask.dtype}")
    batch, length = rows.shape[0], rows.shape[-2]
    if mask.dim() != 2 or mask.shape[0] != batch or mask.shape[1] != length:
        raise ValueError(f"{name} must be {[batch, length]}, not {list(mask.shape)}")
    return mask.contiguous()


def hidden(name: str, mask: Tensor) -> Tensor:
    """Turns a mask of nn.MultiheadAttention, boolean or additive, into booleans that are True to
    hide."""
    checks.tensor(name, mask)
    if mask.dtype == torch.bool:
        return mask
    if not mask.is_floating_point():
        raise TypeError(f"{name} must be boolean or floating point, not {mask.dtype}")
    hides = mask <= _HIDING
    reading.require(
        mask,
        f"{name} may hold only 0 and -inf: ProbSparse attention cannot add a bias to the scores",
        lambda: hides | (mask == 0),
        UnreadableError,
    )
    return hides


def is_causal_bias(mask: object) -> bool:
    return type(mask).__name__ == "CausalBias"  # of torch.nn.attention.bias, whose import is slow


def read(
    name: str,
    mask: Tensor,
    shape: tuple[int, ...],
    query: Tensor,
    refusal: str,
    *,
    is_causal: bool = False,
    causal_in_a_graph: bool = True,
    general: bool = False,
) -> Pattern:
    """Reads a mask of F.scaled_dot_product_attention for scores of the given shape. The paddings
    and intervals keep its leading dimensions. `refusal` is the error for a mask that no Pattern
    describes.

    A graph cannot branch on values. There a mask with rows and columns is read as intervals for a
    `general` variant. For any other it must be causal, with the last query at the last key, or
    without `causal_in_a_graph` must hold only padding.
    """
    queries, keys = shape[-2:]
    if is_causal_bias(mask):
        sizes = vars(mask)
        if (sizes["seq_len_q"], sizes["seq_len_kv"]) != (queries, keys) or is_causal:
            raise ValueError(f"{name} must be for {queries} by {keys}, and is_causal must be False")
        return Pattern(diagonal=keys - queries if sizes["variant"].name == "LOWER_RIGHT" else 0)
    checks.tensor(name, mask, query)
    if checks.broadcast(tuple(mask.shape), shape) != tuple(shape):
        raise ValueError(f"{name} must broadcast to {list(shape)}, not {list(mask.shape)}")
    for dim in range(mask.dim()):  # this undoes `expand`
        if mask.stride(dim) == 0 and mask.shape[dim] > 1:
            mask = mask.narrow(dim, 0, 1)
    mask = mask[(None,) * (len(shape) - mask.dim())]
    hides = ~mask if mask.dtype == torch.bool else hidden(name, mask)
    diagonal = 0 if is_causal else None
    if hides.shape[-2] == 1 or queries * keys == 0:
        return Pattern(None, hides.all(-2).expand(*hides.shape[:-2], keys), diagonal)
    if hides.shape[-1] == 1:
        return Pattern(hides[..., 0], None, diagonal)

    if is_causal:
        hides = hides | beyond(0, hides)
    if general and not intervals.can_measure(hides):
        return as_intervals(hides, refusal)
    if not intervals.can_measure(hides):
        diagonal = 0 if is_causal else keys - queries if causal_in_a_graph else None
        rows, columns = hides.all(-1), hides.all(-2)
        checks.holds(hides == _as_mask(rows, columns, diagonal, hides), refusal)
        return Pattern(rows, columns, diagonal)

    def always(question: str, condition: Callable[[], Tensor]) -> bool:
        asked = question, is_causal
        return bool(reading.ask(mask, asked, lambda: tracing.unwrapped(condition()).all()))

    def furthest_seen() -> Tensor:
        last_seen = keys - 1 - hides.flip(-1).to(torch.uint8).argmin(-1)
        ahead = last_seen - torch.arange(queries, device=mask.device)
        return tracing.unwrapped(ahead.masked_fill(rows, -queries)).max()

    def alike_in_heads(name: str, x: Tensor) -> Tensor:
        several = x.dim() > 1 and x.shape[-2] > 1
        return x[..., :1, :] if several and always(name, lambda: x == x[..., :1, :]) else x

    if always("causal", lambda: hides == beyond(0, hides)):
        return Pattern(diagonal=0)  # the commonest mask needs no more passes
    rows, columns = hides.all(-1), hides.all(-2)
    if is_causal or not always("padding", lambda: hides == _as_mask(rows, columns, None, hides)):
        diagonal = 0 if is_causal else reading.ask(mask, "diagonal", furthest_seen)
        if not always("both", lambda: hides == _as_mask(rows, columns, diagonal, hides)):
            found = intervals.of_mask(hides)
            if not always("intervals", lambda: _fits(hides, found)):
                raise UnreadableError(refusal)
            start, stop = alike_in_heads("starts", found.start), alike_in_heads("stops", found.stop)
            widest = reading.ask(mask, ("widest", is_causal), lambda: intervals.widest(found))
            found = found._replace(start=start, stop=stop, widest=widest)
            return Pattern(None, alike_in_heads("columns", columns), interval=found)
    return Pattern(alike_in_heads("rows", rows), alike_in_heads("columns", columns), diagonal)


def beyond(diagonal: int, like: Tensor) -> Tensor:
    """Marks the keys that lie beyond the diagonal, for the last two sizes of `like`."""
    row, column = (torch.arange(n, device=like.device) for n in like.shape[-2:])
    return column > row[:, None] + diagonal


def as_intervals(hides: Tensor, refusal: str) -> Pattern:
    """Reads a mask with rows and columns as intervals, whether or not a simpler pattern fits."""
    found = intervals.of_mask(hides)
    checks.holds(_fits(hides, found), refusal, UnreadableError)
    if intervals.can_measure(hides):
        found = found._replace(widest=int(intervals.widest(found)))
    return Pattern(None, hides.all(-2), interval=found)


def for_each_item(pattern: Pattern, batch: int, refusal: str) -> Pattern:
    """Takes the heads' dimension off what `read` found for [B, H, Lq, Lk] scores."""

    def of_items(x: Tensor) -> Tensor:
        if x.shape[1] > 1:
            checks.holds(x == x[:, :1], refusal, UnreadableError)
        return x[:, 0].expand(batch, -1).contiguous()

    return mapped(of_items, pattern)


def mapped(function: Callable[[Tensor], Tensor], pattern: Pattern) -> Pattern:
    """Applies the function to the paddings and to the ends of the intervals."""
    paddings = pattern.query_padding, pattern.key_padding
    rows, columns = (x if x is None else function(x) for x in paddings)
    if (interval := pattern.interval) is not None:
        interval = interval._replace(start=function(interval.start), stop=function(interval.stop))
    return pattern._replace(query_padding=rows, key_padding=columns, interval=interval)


def _fits(hides: Tensor, interval: Interval) -> Tensor:
    """Tells whether the mask hides no more than whole keys and what lies outside the intervals."""
    keys = torch.arange(hides.shape[-1], device=hides.device)
    return hides == (intervals.outside(interval, keys) | hides.all(-2, keepdim=True))


def _as_mask(rows: Tensor, columns: Tensor, diagonal: int | None, like: Tensor) -> Tensor:
    padding = rows[..., None] | columns[..., None, :]
    return padding if diagonal is None else padding | beyond(diagonal, like)
