"""Reads the masks of nn.MultiheadAttention. What cannot be honoured is an error, never ignored."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import checks, internals

# An additive mask hides a key with -inf, or with a large negative number such as -1e4 or -1e9.
_HIDING = -9_000


class CrossAttentionMasks(NamedTuple):
    """A decoder layer's masks, passed to its cross attention in place of key_padding_mask."""

    key_padding: Tensor | None
    query_padding: Tensor | None
    causal_queries: bool


class Pattern(NamedTuple):
    """What a mask hides. The paddings are True for whole rows and columns."""

    query_padding: Tensor | None
    key_padding: Tensor | None
    diagonal: int | None  # query i sees no key beyond i + diagonal


def hidden(name: str, mask: Tensor) -> Tensor:
    """A boolean or additive mask as booleans, True where it hides."""
    checks.tensor(name, mask)
    if mask.dtype == torch.bool:
        return mask
    if not mask.is_floating_point():
        raise TypeError(f"{name} must be boolean or floating point, not {mask.dtype}")
    hides = mask <= _HIDING
    checks.holds(
        hides | (mask == 0),
        f"{name} may hold only 0 and -inf: ProbSparse attention cannot add a bias to the scores",
    )
    return hides


def is_causal(name: str, mask: Tensor, query_length: int, key_length: int) -> bool:
    """True for the causal mask, False for one that hides nothing. In a graph it must be causal."""
    hides = hidden(name, mask)
    if mask.dim() not in (2, 3) or mask.shape[-2] != query_length or mask.shape[-1] != key_length:
        raise ValueError(f"{name} must be [{query_length}, {key_length}], not {list(mask.shape)}")
    if checks.can_read(hides) and not internals.unwrapped(hides).any():
        return False
    message = (
        f"{name} must be the causal mask: ProbSparse attention takes no other pattern. "
        "Pass padding as key_padding_mask"
    )
    if query_length != key_length:
        raise ValueError(message)
    position = torch.arange(key_length, device=mask.device)
    checks.holds(hides == (position > position[:, None]), message)
    return True


def pattern(
    name: str,
    mask: Tensor,
    shape: tuple[int, ...],
    is_causal: bool,
    query: Tensor,
    causal_in_a_graph: bool = True,
    message: str | None = None,
) -> Pattern:
    """Reads a mask of F.scaled_dot_product_attention for scores of the given shape.

    A graph cannot branch on values. There a mask with rows and columns must be causal, with the
    last query at the last key, or without `causal_in_a_graph` must hold only padding.
    """
    queries, keys = shape[-2:]
    if type(mask).__name__ == "CausalBias":  # torch.nn.attention.bias, whose import is slow
        sizes = vars(mask)
        if (sizes["seq_len_q"], sizes["seq_len_kv"]) != (queries, keys) or is_causal:
            raise ValueError(f"{name} must be for {queries} by {keys}, and is_causal must be False")
        return Pattern(None, None, keys - queries if sizes["variant"].name == "LOWER_RIGHT" else 0)
    checks.tensor(name, mask, query)
    if checks.broadcast(tuple(mask.shape), shape) != tuple(shape):
        raise ValueError(f"{name} must broadcast to {list(shape)}, not {list(mask.shape)}")
    mask = _without_repeats(mask)[(None,) * (len(shape) - mask.dim())]
    hides = ~mask if mask.dtype == torch.bool else hidden(name, mask)
    diagonal = 0 if is_causal else None
    if hides.shape[-2] == 1 or queries * keys == 0:
        return Pattern(None, hides.all(-2).expand(*hides.shape[:-2], keys), diagonal)
    if hides.shape[-1] == 1:
        return Pattern(hides[..., 0], None, diagonal)

    row, column = (torch.arange(n, device=mask.device) for n in (queries, keys))
    if is_causal:
        hides = hides | (column > row[:, None])
    rows, columns = hides.all(-1), hides.all(-2)
    padding = rows[..., None] | columns[..., None, :]
    if not checks.can_read(hides) or torch.jit.is_tracing():
        diagonal = 0 if is_causal else keys - queries if causal_in_a_graph else None
    elif not is_causal and internals.unwrapped(hides != padding).any():
        last_seen = keys - 1 - hides.flip(-1).to(torch.uint8).argmin(-1)
        diagonal = int(internals.unwrapped((last_seen - row).masked_fill(rows, -queries)).max())
    if diagonal is not None:
        padding = padding | (column > row[:, None] + diagonal)
    checks.holds(
        hides == padding,
        message
        or f"{name} may hold only padding and causality: ProbSparse attention takes no other "
        "pattern. In a compiled graph, give padding alone as [..., 1, Lk]",
    )
    return Pattern(_alike_in_heads(rows), _alike_in_heads(columns), diagonal)


def _without_repeats(mask: Tensor) -> Tensor:
    """Undoes `expand`."""
    for dim in range(mask.dim()):
        if mask.stride(dim) == 0 and mask.shape[dim] > 1:
            mask = mask.narrow(dim, 0, 1)
    return mask


def _alike_in_heads(padding: Tensor) -> Tensor:
    if padding.dim() < 2 or not checks.can_read(padding):
        return padding
    first = padding[..., :1, :]
    return first if internals.unwrapped(padding == first).all() else padding
