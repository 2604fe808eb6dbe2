"""ProbSparse attention behind the signature of F.scaled_dot_product_attention."""

import math
from typing import Any

import torch
from torch import Tensor

from . import variants
from .blocks import dense, layout
from .core import backends, checks, intervals, masks, reading, tracing
from .core.options import DEFAULT_FACTOR, Pattern
from .core.tensors import ACCUMULATOR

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
    variant: str = "blocks",
    window: tuple[int | None, int | None] | None = None,
    segment_ids: Tensor | None = None,
    softcap: float | None = None,
    sinks: Tensor | None = None,
) -> Tensor:
    """Takes the place of torch's function of the same name.

    Under the default variant it keeps torch's answers, and runs torch's own attention for any call
    that it cannot serve, such as one with a bias or with heads above 256.

    Args:
        query: [..., H, Lq, D]. The leading dimensions of the three inputs broadcast.
        key: [..., H, Lk, D].
        value: [..., H, Lk, Dv].
        attn_mask: broadcasts to [..., H, Lq, Lk]. True, or 0 to add, lets a query see a key. The
            kernels take one that hides whole keys, whole queries, and all that lies beyond a
            diagonal. The blocks variant also takes one that shows each query an interval of the
            keys. Under another variant any other mask is an error. A query that sees no key gives
            zeros.
        dropout_p: the share of the weights to drop.
        is_causal: query i sees keys 0 to i, whatever the lengths.
        scale: multiplies the scores. The default is 1 / sqrt(D).
        enable_gqa: key and value may have fewer heads, each of which serves a run of query heads.
        factor: as in `probsparse_attention`.
        variant: as in `probsparse_attention`. "standard" is for a model that is trained under it.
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
    beyond_torch = any(x is not None for x in (window, segment_ids, softcap, sinks))
    may_be_torchs = variants.named(variant).general and not beyond_torch
    given = query, key, value, attn_mask
    unmasked = attn_mask is None and not dropout_p
    if may_be_torchs and unmasked:
        output = by_torch_alone(query, key, value, factor, is_causal, scale, enable_gqa)
        if output is not None:
            return output
    if may_be_torchs and (obstacle(*given) or _is_unknown_to_a_graph(attn_mask)):
        return _torchs(*given, dropout_p, is_causal, scale, enable_gqa)
    try:
        (query, key, value), pattern, leading = read_call(*given, is_causal, enable_gqa, variant)
    except masks.UnreadableError:
        if not may_be_torchs:
            raise
        return _torchs(*given, dropout_p, is_causal, scale, enable_gqa)
    if may_be_torchs and dims_a_whole_row(attn_mask, is_causal):
        return _torchs(*given, dropout_p, is_causal, scale, enable_gqa)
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


def dense_attention(query: Tensor, key: Tensor, value: Tensor, is_causal: bool = False) -> Tensor:
    """Computes exact attention at any length, by our CPU kernel where that is faster, and else by
    torch's.

    The inputs are [B, H, L, D]. Under a compiler, a transform or a named backend it is torch's.

    >>> query, key, value = torch.randn(3, 1, 8, 500, 64)
    >>> probsparse.dense_attention(query, key, value, is_causal=True).shape
    torch.Size([1, 8, 500, 64])
    """
    eager = tracing.mode(query, key, value).eager and not backends.is_named()
    if eager and _is_usual(query, key, value, False) and dense.is_slower_than_ours(query, key):
        return scaled_dot_product_attention(
            query, key, value, is_causal=is_causal, factor=layout.LARGEST_FACTOR
        )
    return _torchs(query, key, value, None, 0.0, is_causal, None, False)


def obstacle(query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> str:
    """Says why only torch's attention can serve a call, as far as that shows without its values."""
    if not all(isinstance(x, Tensor) and x.dim() > 1 for x in (query, key, value)):
        return ""  # our checks have the error for that
    if query.is_nested or key.is_nested or value.is_nested:
        return "its inputs are nested tensors"
    if any(hasattr(x, "device_mesh") for x in (query, key, value)):
        return "its inputs are distributed tensors"
    if query.dtype not in ACCUMULATOR or 0 in (query.shape[-1], value.shape[-1]):
        return "its inputs are of a kind that the kernels do not take"
    if mask is not None and type(mask) in tracing.PLAIN_TYPES and mask.requires_grad:
        return masks.UNREADABLE
    return checks.too_wide(max(query.shape[-1], value.shape[-1]))


def by_torch_alone(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    factor: int,
    is_causal: bool,
    scale: float | None,
    enable_gqa: bool,
) -> Tensor | None:
    """Runs an unmasked call of the blocks variant that we would hand to torch anyway, without the
    checks, which would only cost time. Returns None for any other call."""
    if not _is_torchs(query, key, value, factor, is_causal, enable_gqa):
        return None
    output = _torchs(query, key, value, None, 0.0, is_causal, scale, enable_gqa)
    return None if is_causal and dense.spoils_earlier_rows(output) else output


def _is_torchs(
    query: Tensor, key: Tensor, value: Tensor, factor: int, is_causal: bool, enable_gqa: bool
) -> bool:
    if not _is_usual(query, key, value, enable_gqa) or not tracing.mode(query, key, value).eager:
        return False
    exact = layout.keeps_all(key.shape[2], checks.integer("factor", factor, 1))
    if query.is_cuda and not exact and factor == DEFAULT_FACTOR:
        exact = dense.is_faster_on_a_gpu(query, key, Pattern(diagonal=0 if is_causal else None))
    if not exact or backends.is_named():
        return False
    if query.is_cuda:
        return dense.is_fused(query, key, value, dropout_p=0.0, masked=False)
    if query.is_cpu and dense.is_small(query, key):
        return True
    return query.shape[1] == key.shape[1] and not dense.is_slower_than_ours(query, key)


def _is_usual(query: Tensor, key: Tensor, value: Tensor, enable_gqa: bool) -> bool:
    """Tells whether the inputs are plain [B, H, L, D] tensors, of which none needs broadcasting."""
    if not (type(query) is type(key) is type(value) is Tensor and not query.is_nested):
        return False
    shape, of_key = query.shape, key.shape
    if not (len(shape) == len(of_key) == 4 and of_key[:3] == value.shape[:-1]):
        return False
    grouped = enable_gqa and 0 < of_key[1] < shape[1] and shape[1] % of_key[1] == 0
    return shape[0] == of_key[0] and (grouped or shape[1] == of_key[1])


def _is_unknown_to_a_graph(mask: Tensor | None) -> bool:
    """Tells whether a graph could not be sure what the mask holds.

    A graph cannot look at a mask. Only booleans with one row surely hold nothing but padding.
    """
    if not isinstance(mask, Tensor) or masks.is_causal_bias(mask) or backends.is_named():
        return False
    is_padding = mask.dtype == torch.bool and (mask.dim() < 2 or mask.shape[-2] == 1)
    return not (is_padding or intervals.can_measure(mask))


def dims_a_whole_row(mask: Tensor | None, is_causal: bool) -> bool:
    """Tells whether a query sees only keys that a finite number hides.

    torch still attends to those.
    """
    if mask is None or masks.is_causal_bias(mask) or not mask.is_floating_point():
        return False
    if not mask.numel() or not intervals.can_measure(mask):
        return False

    def answer() -> Tensor:
        best = mask.cummax(-1).values if is_causal else mask.amax(-1)
        return tracing.unwrapped((best < 0) & best.isfinite()).any()

    return bool(reading.ask(mask, ("dims a whole row", is_causal), answer))


def _torchs(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    mask: Any,
    dropout_p: float,
    is_causal: bool,
    scale: float | None,
    enable_gqa: bool,
) -> Tensor:
    """Calls torch's own function, whatever stands under its name in torch.nn.functional."""
    if masks.is_causal_bias(mask):  # which would know the call only by that name
        mask = mask._materialize(query.device)
    return torch._C._nn.scaled_dot_product_attention(
        query, key, value, mask, dropout_p, is_causal, scale=scale, enable_gqa=enable_gqa
    )


def read_call(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None,
    is_causal: bool,
    enable_gqa: bool,
    variant: str,
) -> tuple[tuple[Tensor, ...], Pattern, tuple[int, ...]]:
    """Returns the checked inputs as [B, H, L, D], their pattern, and the output's leading
    dimensions."""
    usual = _is_usual(query, key, value, enable_gqa)
    leading = query.shape[:2] if usual else _leading_shape(query, key, value, enable_gqa)
    pattern = Pattern(diagonal=0 if is_causal else None)
    if attn_mask is not None:
        shape = (*leading, query.shape[-2], key.shape[-2])
        pattern = masks.read(
            "attn_mask",
            attn_mask,
            shape,
            query,
            _REFUSAL,
            is_causal=is_causal,
            general=variants.named(variant).general,
        )
    if not usual or attn_mask is not None:
        query, key, value, pattern = _as_batch_and_heads(leading, query, key, value, pattern)
    return checks.inputs(query, key, value, grouped=True), pattern, leading


def _as_batch_and_heads(
    leading: tuple[int, ...], query: Tensor, key: Tensor, value: Tensor, pattern: Pattern
) -> tuple[Tensor, Tensor, Tensor, Pattern]:
    """Rearranges the inputs as [B, H, L, D].

    The kernels' padding is the same for all heads. Where a mask's is not, heads become items.
    """
    *batch, heads = leading or (1,)
    pattern = masks.mapped(lambda x: _with_heads(x[..., None]), pattern)
    parts = [pattern.query_padding, pattern.key_padding]
    if pattern.interval is not None:
        parts += [pattern.interval.start, pattern.interval.stop]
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
    """Returns the output's dimensions in front of the last two."""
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
