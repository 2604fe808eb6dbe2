"""ProbSparse attention behind the signature of F.scaled_dot_product_attention."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from . import checks, masks
from .functional import _attention


def scaled_dot_product_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
    factor: int = 5,
    variant: str = "standard",
) -> Tensor:
    """A replacement for torch's function, which it equals when every row is active.

    Args:
        query: [..., H, Lq, D]. The leading dimensions of the three inputs broadcast.
        key: [..., H, Lk, D].
        value: [..., H, Lk, Dv].
        attn_mask: broadcasts to [..., H, Lq, Lk]. True, or 0 to add, lets a query see a key. It may
            hide whole keys, whole queries, and all that lies beyond a diagonal. Any other mask is
            an error. A query that sees no key gives zeros.
        dropout_p: the share of the active rows' weights to drop.
        is_causal: query i sees keys 0 to i, whatever the lengths.
        scale: multiplies the scores. The default is 1 / sqrt(D).
        enable_gqa: key and value may have fewer heads, each of which serves a run of query heads.
        factor: as in `probsparse_attention`.
        variant: as in `probsparse_attention`.

    Returns:
        [..., H, Lq, Dv].
    """
    leading = _leading_shape(query, key, value, enable_gqa)
    *batch, heads = leading or (1,)
    queries, keys = query.shape[-2], key.shape[-2]
    pattern = masks.Pattern(None, None, 0 if is_causal else None)
    if attn_mask is not None:
        pattern = masks.pattern("attn_mask", attn_mask, (*leading, queries, keys), is_causal, query)

    # The kernels' padding is the same for all heads. Where the mask's is not, heads become items.
    both = (pattern.query_padding, pattern.key_padding)
    paddings = [x if x is None else _with_heads(x[..., None]) for x in both]
    apart = any(x is not None and x.shape[-3] > 1 for x in paddings)

    def arranged(x: Tensor, own_heads: int) -> Tensor:
        if apart and 1 < x.shape[-3] < heads:
            x = x.repeat_interleave(heads // x.shape[-3], -3)
        x = x.expand(*batch, heads if apart else own_heads, -1, -1)
        rows = (math.prod(batch) * heads, 1) if apart else (math.prod(batch), own_heads)
        return x.reshape(*rows, *x.shape[-2:])

    query, key, value = map(_with_heads, (query, key, value))
    query_padding, key_padding = (x if x is None else arranged(x, 1)[:, 0, :, 0] for x in paddings)
    output, _ = attend_in_pattern(
        arranged(query, heads),
        arranged(key, key.shape[-3]),
        arranged(value, value.shape[-3]),
        masks.Pattern(query_padding, key_padding, pattern.diagonal),
        dropout_p=dropout_p,
        scale=scale,
        factor=factor,
        variant=variant,
    )
    return output.reshape(*leading, queries, value.shape[-1])


def attend_in_pattern(
    query: Tensor, key: Tensor, value: Tensor, pattern: masks.Pattern, **options: Any
) -> tuple[Tensor, Tensor | None]:
    """functional._attention, on keys that may have fewer heads, and with any diagonal.

    Where queries are selected, the kernels' diagonal is the main one. So padded queries or keys are
    added to move it there.
    """
    query_padding, key_padding, diagonal = pattern
    if options["variant"] == "blocks":
        options["diagonal"], diagonal = diagonal, None
    queries, keys = query.shape[2], key.shape[2]
    first_query, first_key, spare_keys = 0, 0, 0
    if diagonal is not None and (diagonal != 0 or queries != keys):
        first_query, first_key = max(diagonal, 0), max(-diagonal, 0)
        spare_keys = queries + diagonal - keys  # negative for keys that no query sees
        query_padding = _padded(query_padding, query, first_query, 0)
        key_padding = _padded(key_padding, key, first_key, spare_keys)
        query = _extended(query, first_query, 0)
        key, value = (_extended(x, first_key, spare_keys) for x in (key, value))
    output, weights = _attention(
        query,
        key,
        value,
        is_causal=diagonal is not None,
        query_padding_mask=query_padding,
        key_padding_mask=key_padding,
        grouped=True,
        **options,
    )
    if weights is not None:
        weights = F.pad(weights[:, :, first_query:], (-first_key, -spare_keys))
    return output[:, :, first_query:] if first_query else output, weights


def _extended(x: Tensor, before: int, after: int) -> Tensor:
    if after < 0:
        x, after = x[:, :, :after], 0
    return F.pad(x, (0, 0, before, after)) if before or after else x


def _padded(padding: Tensor | None, rows: Tensor, before: int, after: int) -> Tensor | None:
    if padding is None and before == 0 and after <= 0:
        return None
    if padding is None:
        padding = rows.new_zeros((rows.shape[0], rows.shape[2]), dtype=torch.bool)
    return F.pad(padding, (before, after), value=True)


def _with_heads(x: Tensor) -> Tensor:
    return x[None] if x.dim() == 2 else x


def _leading_shape(query: Tensor, key: Tensor, value: Tensor, enable_gqa: bool) -> tuple[int, ...]:
    """The output's dimensions in front of the last two."""
    shapes = []
    for name, x in (("query", query), ("key", key), ("value", value)):
        checks.tensor(name, x)
        if x.dim() < 2:
            raise ValueError(f"{name} must be [..., length, dim], not {list(x.shape)}")
        shape = tuple(x.shape[:-2])
        if enable_gqa and shape and query.dim() > 2 and shape[-1] != query.shape[-3]:
            if shape[-1] == 0 or query.shape[-3] % shape[-1]:
                raise ValueError(
                    f"{name}'s {shape[-1]} heads must divide query's {query.shape[-3]}"
                )
            shape = (*shape[:-1], 1)
        shapes.append(shape)
    if key.shape[-2] != value.shape[-2]:
        raise ValueError(f"value has length {value.shape[-2]}, but key has {key.shape[-2]}")
    if (leading := checks.broadcast(*shapes)) is None:
        raise ValueError(
            f"query {list(query.shape)}, key {list(key.shape)} and value {list(value.shape)} "
            "do not broadcast" + ("" if enable_gqa else "; grouped heads need enable_gqa=True")
        )
    return leading
