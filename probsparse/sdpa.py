"""ProbSparse attention behind the signature of F.scaled_dot_product_attention."""

import math

from torch import Tensor

from . import variants
from .core import checks, masks
from .core.options import Pattern

_REFUSAL = (
    "attn_mask may hold only padding and causality: ProbSparse attention takes no other pattern. "
    "In a compiled graph, give padding alone as [..., 1, Lk]"
)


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

    >>> query, (key, value) = torch.randn(2, 8, 500, 64), torch.randn(2, 2, 2, 500, 64)
    >>> probsparse.scaled_dot_product_attention(query, key, value, enable_gqa=True).shape
    torch.Size([2, 8, 500, 64])
    """
    dense = type(query) is type(key) is type(value) is Tensor and not query.is_nested
    usual = dense and query.dim() == 4 and query.shape[:2] == key.shape[:-2] == value.shape[:-2]
    leading = query.shape[:2] if usual else _leading_shape(query, key, value, enable_gqa)
    pattern = Pattern(diagonal=0 if is_causal else None)
    if attn_mask is not None:
        shape = (*leading, query.shape[-2], key.shape[-2])
        pattern = masks.read("attn_mask", attn_mask, shape, query, _REFUSAL, is_causal=is_causal)
    if not usual or attn_mask is not None:
        query, key, value, pattern = _as_batch_and_heads(leading, query, key, value, pattern)
    query, key, value = checks.inputs(query, key, value, grouped=True)
    options = variants.options(variant, query.shape[3], factor, scale, dropout_p)
    output = options.variant.attend(query, key, value, pattern, options)[0]
    return output.reshape(*leading, *output.shape[2:])


def _as_batch_and_heads(
    leading: tuple[int, ...], query: Tensor, key: Tensor, value: Tensor, pattern: Pattern
) -> tuple[Tensor, Tensor, Tensor, Pattern]:
    """The kernels' padding is the same for all heads. Where a mask's is not, heads become items."""
    *batch, heads = leading or (1,)
    paddings = [x if x is None else _with_heads(x[..., None]) for x in pattern[:2]]
    apart = any(x is not None and x.shape[-3] > 1 for x in paddings)

    def arranged(x: Tensor, own_heads: int) -> Tensor:
        if apart and 1 < x.shape[-3] < heads:
            x = x.repeat_interleave(heads // x.shape[-3], -3)
        x = x.expand(*batch, heads if apart else own_heads, -1, -1)
        rows = (math.prod(batch) * heads, 1) if apart else (math.prod(batch), own_heads)
        return x.reshape(*rows, *x.shape[-2:])

    rows, columns = (x if x is None else arranged(x, 1)[:, 0, :, 0].contiguous() for x in paddings)
    key, value = (arranged(x, x.shape[-3]) for x in map(_with_heads, (key, value)))
    return arranged(_with_heads(query), heads), key, value, Pattern(rows, columns, pattern.diagonal)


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
    if (leading := checks.broadcast(*shapes)) is None:
        raise ValueError(
            f"query {list(query.shape)}, key {list(key.shape)} and value {list(value.shape)} "
            "do not broadcast" + ("" if enable_gqa else "; grouped heads need enable_gqa=True")
        )
    return leading
