"""ProbSparse attention behind the signature of F.scaled_dot_product_attention."""

import math

from torch import Tensor

from . import variants
from .core import checks, intervals, masks
from .core.options import Pattern

_REFUSAL = (
    "attn_mask may hold only padding and causality, and with variant='blocks' an interval of the "
    "keys for each query: ProbSparse attention takes no other pattern. "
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
    window: tuple[int | None, int | None] | None = None,
    segment_ids: Tensor | None = None,
    softcap: float | None = None,
    sinks: Tensor | None = None,
) -> Tensor:
    """A replacement for torch's function, which it equals when every row is active.

    Args:
        query: [..., H, Lq, D]. The leading dimensions of the three inputs broadcast.
        key: [..., H, Lk, D].
        value: [..., H, Lk, Dv].
        attn_mask: broadcasts to [..., H, Lq, Lk]. True, or 0 to add, lets a query see a key. It may
            hide whole keys, whole queries, and all that lies beyond a diagonal. The blocks variant
            also takes one that shows each query an interval of the keys. Any other mask is an
            error. A query that sees no key gives zeros.
        dropout_p: the share of the active rows' weights to drop.
        is_causal: query i sees keys 0 to i, whatever the lengths.
        scale: multiplies the scores. The default is 1 / sqrt(D).
        enable_gqa: key and value may have fewer heads, each of which serves a run of query heads.
        factor: as in `probsparse_attention`.
        variant: as in `probsparse_attention`.
        window: as there, but with `is_causal` query i stands at key i.
        segment_ids: as there, with the dimensions in front of H, and then L.
        softcap: as in `probsparse_attention`.
        sinks: as in `probsparse_attention`.

    Returns:
        [..., H, Lq, Dv].

    >>> query, (key, value) = torch.randn(2, 8, 500, 64), torch.randn(2, 2, 2, 500, 64)
    >>> probsparse.scaled_dot_product_attention(query, key, value, enable_gqa=True).shape
    torch.Size([2, 8, 500, 64])
    """
    (query, key, value), pattern, leading = read_call(
        query, key, value, attn_mask, is_causal, enable_gqa, variant
    )
    *batch, heads = leading or (1,)
    if segment_ids is not None:
        checks.tensor("segment_ids", segment_ids)
        if segment_ids.shape != (wanted := (*batch, key.shape[2])):
            raise ValueError(f"segment_ids must be {list(wanted)}, not {list(segment_ids.shape)}")
        segment_ids = segment_ids.reshape(math.prod(batch), key.shape[2])
        if query.shape[1] != heads:  # the heads have become items
            segment_ids = segment_ids.repeat_interleave(heads, 0)
    if window is not None or segment_ids is not None:
        pattern = intervals.restrict(pattern, query, key, window, segment_ids)
    if sinks is not None:
        sinks = checks.sinks(sinks, query, heads)
        sinks = sinks if query.shape[1] == heads else sinks.repeat(1, math.prod(batch)).mT
    options = variants.options(
        variant, query.shape[3], factor, scale, dropout_p, None, softcap, sinks=sinks
    )
    output = options.variant.attend(query, key, value, pattern, options)[0]
    return output.reshape(*leading, *output.shape[2:])


def read_call(
    query: Tensor, key: Tensor, value: Tensor, attn_mask: Tensor | None, is_causal: bool,
    enable_gqa: bool, variant: str,
) -> tuple[tuple[Tensor, ...], Pattern, tuple[int, ...]]:  # fmt: skip
    """The checked inputs as [B, H, L, D], their pattern, and the output's leading dimensions."""
    dense = type(query) is type(key) is type(value) is Tensor and not query.is_nested
    usual = dense and query.dim() == 4 and query.shape[:2] == key.shape[:-2] == value.shape[:-2]
    leading = query.shape[:2] if usual else _leading_shape(query, key, value, enable_gqa)
    pattern = Pattern(diagonal=0 if is_causal else None)
    if attn_mask is not None:
        shape = (*leading, query.shape[-2], key.shape[-2])
        pattern = masks.read(
            "attn_mask", attn_mask, shape, query, _REFUSAL, is_causal=is_causal,
            general=variants.named(variant).general,
        )  # fmt: skip
    if not usual or attn_mask is not None:
        query, key, value, pattern = _as_batch_and_heads(leading, query, key, value, pattern)
    return checks.inputs(query, key, value, grouped=True), pattern, leading


def _as_batch_and_heads(
    leading: tuple[int, ...], query: Tensor, key: Tensor, value: Tensor, pattern: Pattern
) -> tuple[Tensor, Tensor, Tensor, Pattern]:
    """The kernels' padding is the same for all heads. Where a mask's is not, heads become items."""
    *batch, heads = leading or (1,)
    pattern = masks.mapped(lambda x: _with_heads(x[..., None]), pattern)
    parts = pattern[:2] if pattern.interval is None else (*pattern[:2], *pattern.interval[:2])
    apart = any(x is not None and x.shape[-3] > 1 for x in parts)

    def arranged(x: Tensor, own_heads: int) -> Tensor:
        if apart and 1 < x.shape[-3] < heads:
            x = x.repeat_interleave(heads // x.shape[-3], -3)
        x = x.expand(*batch, heads if apart else own_heads, -1, -1)
        rows = (math.prod(batch) * heads, 1) if apart else (math.prod(batch), own_heads)
        return x.reshape(*rows, *x.shape[-2:])

    pattern = masks.mapped(lambda x: arranged(x, 1)[:, 0, :, 0].contiguous(), pattern)
    key, value = (arranged(x, x.shape[-3]) for x in map(_with_heads, (key, value)))
    return arranged(_with_heads(query), heads), key, value, pattern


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
