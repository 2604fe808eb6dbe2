"""Reads masks into a Pattern. What cannot be honoured is an error, and is never ignored."""

import torch
from torch import Tensor

from . import checks, tracing
from .options import Pattern

# An additive mask hides a key with -inf, or with a large negative number such as -1e4 or -1e9.
_HIDING = -9_000


def from_padding(
    query: Tensor, key: Tensor, query_padding: Tensor | None, key_padding: Tensor | None,
    is_causal: bool,
) -> Pattern:  # fmt: skip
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
    """A mask of nn.MultiheadAttention, boolean or additive, as booleans that are True to hide."""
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


def read(
    name: str, mask: Tensor, shape: tuple[int, ...], query: Tensor, refusal: str, *,
    is_causal: bool = False, causal_in_a_graph: bool = True,
) -> Pattern:  # fmt: skip
    """Reads a mask of F.scaled_dot_product_attention for scores of the given shape. The paddings
    keep its leading dimensions. `refusal` is the error for a mask that no Pattern describes.

    A graph cannot branch on values. There a mask with rows and columns must be causal, with the
    last query at the last key, or without `causal_in_a_graph` must hold only padding.
    """
    queries, keys = shape[-2:]
    if type(mask).__name__ == "CausalBias":  # torch.nn.attention.bias, whose import is slow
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

    row, column = (torch.arange(n, device=mask.device) for n in (queries, keys))
    if is_causal:
        hides = hides | (column > row[:, None])
    in_a_graph = not tracing.can_read(hides) or tracing.mode().jit
    if not in_a_graph and not tracing.unwrapped(hides != (column > row[:, None])).any():
        return Pattern(diagonal=0)  # the commonest mask needs no more passes
    rows, columns = hides.all(-1), hides.all(-2)
    padding = rows[..., None] | columns[..., None, :]
    if in_a_graph:
        diagonal = 0 if is_causal else keys - queries if causal_in_a_graph else None
    elif not is_causal and tracing.unwrapped(hides != padding).any():
        last_seen = keys - 1 - hides.flip(-1).to(torch.uint8).argmin(-1)
        diagonal = int(tracing.unwrapped((last_seen - row).masked_fill(rows, -queries)).max())
    if diagonal is not None:
        padding = padding | (column > row[:, None] + diagonal)
    checks.holds(hides == padding, refusal)
    return Pattern(_alike_in_heads(rows), _alike_in_heads(columns), diagonal)


def _alike_in_heads(padding: Tensor) -> Tensor:
    if padding.dim() < 2 or not tracing.can_read(padding):
        return padding
    first = padding[..., :1, :]
    return first if tracing.unwrapped(padding == first).all() else padding
