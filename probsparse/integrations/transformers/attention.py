"""The function that a model calls for its attention."""

import functools
import sys
from typing import Any

from torch import Tensor, nn
from transformers.integrations.sdpa_attention import sdpa_attention_forward

from ... import variants
from ...core import checks, tracing
from ...core.options import Attended, Options, Pattern
from . import cache, masks

_REFUSED = {
    "position_bias": "a position bias",
    "softcap": "soft-capped scores",
    "s_aux": "attention sinks",
    "head_mask": "a head mask",
    "cu_seq_lens_q": "packed sequences",
    "indices": "a selection of keys of its own",
}


def attend(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor | None,
    dropout: float = 0.0, scaling: float | None = None, is_causal: bool | None = None, **more: Any,
) -> Attended:  # fmt: skip
    for name, feature in _REFUSED.items():
        if more.get(name) is not None:
            raise ValueError(f"probsparse attention cannot honour {feature} ({name})")
    config = getattr(module, "config", None)
    if stays_dense(module, more):
        return sdpa_attention_forward(
            module, query, key, value, attention_mask,
            dropout=dropout, scaling=scaling, is_causal=is_causal, **more,
        )  # fmt: skip
    if (more.get("sliding_window") or key.shape[2]) < key.shape[2]:
        raise ValueError(masks.PATTERN)
    summaries = cache.summaries_of(key)
    query, key, value = checks.inputs(query, key, value, grouped=True)
    options = variants.options(
        masks.variant_name(config), query.shape[3],
        getattr(config, "probsparse_factor", variants.DEFAULT_FACTOR), scaling, dropout,
        fixed_sample=not module.training, need_weights=bool(more.get("output_attentions")),
        summaries=summaries,
    )  # fmt: skip
    if options.variant.informer_rules:
        raise ValueError("variant='informer' is not causal, so Hugging Face models do not take it")
    said_causal = bool(getattr(module, "is_causal", False) if is_causal is None else is_causal)
    if said_causal and attention_mask is None and _is_eager_only(type(module).__module__):
        said_causal = False
    pattern = masks.read(attention_mask, query, key, said_causal)
    if options.variant.selects_queries:
        cross = query.shape[2] != key.shape[2] or _is_cross_attention(module)
        output, weights = select_queries(query, key, value, pattern._replace(cross=cross), options)
    else:
        if pattern.diagonal is None and not said_causal and _is_cross_attention(module):
            # It mostly runs a step at a time, where picking would take longer than it saves.
            options = options._replace(factor=key.shape[2] + 1)
        elif query.shape[2] == 1:  # a decoding step is the last row of a causal pass
            pattern = pattern._replace(diagonal=key.shape[2] - 1)
        output, weights = options.variant.attend(query, key, value, pattern, options)
    return output.transpose(1, 2).contiguous(), weights


def stays_dense(module: nn.Module, more: dict[str, Any]) -> bool:
    """Whether the model keeps this layer to a window or a chunk, and the variant leaves it so."""
    config = getattr(module, "config", None)
    kinds = getattr(config, "layer_types", None) or ()
    layer = getattr(module, "layer_idx", None)
    kind = kinds[layer] if isinstance(layer, int) and 0 <= layer < len(kinds) else ""
    local = bool(more.get("sliding_window")) or "sliding" in kind or "chunked" in kind
    return local and masks.leaves_windows(config)


@tracing.constant
def _is_eager_only(file: str) -> bool:
    """Eager attention never reads `is_causal`, so such a model may have it wrong."""
    return _lacks_sdpa(file)


@functools.cache
def _lacks_sdpa(file: str) -> bool:
    if not file.startswith("transformers.models."):
        return False
    own = (x for x in vars(sys.modules[file]).values() if getattr(x, "__module__", None) == file)
    return not any(getattr(x, "_supports_sdpa", False) for x in own)


def _is_cross_attention(module: nn.Module) -> bool:
    """Whether a call that is not causal is cross attention. Models say so in three ways."""
    flags = getattr(module, "is_cross_attention", False), getattr(module, "is_decoder", False)
    return any(flags) or "Cross" in type(module).__name__


def select_queries(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, options: Options
) -> Attended:
    """Runs a variant that selects queries, on keys that may come from a cache."""
    (batch, heads, length, dim), attend = query.shape, options.variant.attend
    query_padding, padding, diagonal = pattern[:3]
    if length == 1:  # a decoding step is exact, and a group's heads serve as queries of one head
        query = query.reshape(batch, key.shape[1], -1, dim)
        options = options._replace(factor=query.shape[2])
        output, weights = attend(query, key, value, Pattern(None, padding), options)
        weights = None if weights is None else weights.reshape(batch, heads, 1, -1)
        return output.reshape(batch, heads, 1, -1), weights

    if diagonal is None and pattern.cross:
        pattern = pattern._replace(causal_queries=True)
    elif diagonal is None:  # a model may pool or convolve its padded rows, so they are not zeroed
        pattern = pattern._replace(unimportant=padding)
    elif padding is not None and 0 <= diagonal <= key.shape[2] - length:
        own = padding[:, diagonal : diagonal + length].contiguous()
        pattern = pattern._replace(
            query_padding=own if query_padding is None else own | query_padding
        )
    return attend(query, key, value, pattern, options)
