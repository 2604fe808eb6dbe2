"""attn_implementation="probsparse" for Hugging Face transformers."""

import sys
from typing import Any

import transformers
from packaging.version import Version
from torch import Tensor, nn

from .. import checks, masks
from ..sdpa import attend_in_pattern

__all__ = ["register"]

if Version(transformers.__version__).release < (4, 57):
    raise ImportError(
        f"probsparse needs transformers 4.57 or later, and this is {transformers.__version__}; "
        "run `pip install --upgrade transformers`"
    )

from transformers.integrations.sdpa_attention import sdpa_attention_forward

from . import _transformers_masks, _transformers_saving

_REFUSED = {
    "position_bias": "a position bias",
    "softcap": "soft-capped scores",
    "s_aux": "attention sinks",
    "head_mask": "a head mask",
    "cu_seq_lens_q": "packed sequences",
    "indices": "a selection of keys of its own",
}


def register() -> None:
    """Adds attn_implementation="probsparse", and has configs save it. A config's
    `probsparse_factor` and `probsparse_variant` set the factor and the variant."""
    for name in _transformers_saving.NAMES:
        transformers.AttentionInterface.register(name, _attend)
        transformers.AttentionMaskInterface.register(name, _transformers_masks.make)
    _transformers_saving.install()


def _attend(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    dropout: float = 0.0,
    scaling: float | None = None,
    is_causal: bool | None = None,
    **options: Any,
) -> tuple[Tensor, Tensor | None]:
    for name, feature in _REFUSED.items():
        if options.get(name) is not None:
            raise ValueError(f"probsparse attention cannot honour {feature} ({name})")
    config = getattr(module, "config", None)
    variant = _variant(config)
    if variant == "blocks" and _is_local(module, options):
        return sdpa_attention_forward(
            module, query, key, value, attention_mask,
            dropout=dropout, scaling=scaling, is_causal=is_causal, **options,
        )  # fmt: skip
    if (options.get("sliding_window") or key.shape[2]) < key.shape[2]:
        raise ValueError(_transformers_masks.PATTERN)
    said_causal = bool(getattr(module, "is_causal", False) if is_causal is None else is_causal)
    if said_causal and attention_mask is None and _is_eager_only(module):
        said_causal = False
    pattern = _transformers_masks.read(attention_mask, query, key, said_causal)
    settings = {
        "factor": getattr(config, "probsparse_factor", 5),
        "scale": scaling,
        "dropout_p": dropout,
        "variant": variant,
        "need_weights": bool(options.get("output_attentions")),
    }
    if variant == "blocks":
        if pattern.diagonal is None and not said_causal and _is_cross_attention(module):
            # It mostly runs a step at a time, where picking would take longer than it saves.
            settings["factor"] = key.shape[2] + 1
        elif query.shape[2] == 1:  # a decoding step is the last row of a causal pass
            pattern = pattern._replace(diagonal=key.shape[2] - 1)
        output, weights = attend_in_pattern(query, key, value, pattern, **settings)
    else:
        cross = query.shape[2] != key.shape[2] or _is_cross_attention(module)
        output, weights = _attend_to_cache(
            query, key, value, pattern, cross, fixed_sample=not module.training, **settings
        )
    return output.transpose(1, 2).contiguous(), weights


def _variant(config: Any) -> str:
    variant = checks.variant(getattr(config, "probsparse_variant", "standard"))
    if variant == "informer":
        raise ValueError("variant='informer' is not causal, so Hugging Face models do not take it")
    return variant


def _is_local(module: nn.Module, options: dict[str, Any]) -> bool:
    """Whether the model itself keeps this layer to a window or a chunk."""
    kinds = getattr(getattr(module, "config", None), "layer_types", None) or ()
    layer = getattr(module, "layer_idx", None)
    kind = kinds[layer] if isinstance(layer, int) and 0 <= layer < len(kinds) else ""
    return bool(options.get("sliding_window")) or "sliding" in kind or "chunked" in kind


def _is_eager_only(module: nn.Module) -> bool:
    """Eager attention never reads `is_causal`, so such a model may have it wrong."""
    file = type(module).__module__
    if not file.startswith("transformers.models."):
        return False
    own = (x for x in vars(sys.modules[file]).values() if getattr(x, "__module__", None) == file)
    return not any(getattr(x, "_supports_sdpa", False) for x in own)


def _is_cross_attention(module: nn.Module) -> bool:
    """Of a call that is not causal. Models say so in three ways."""
    flags = getattr(module, "is_cross_attention", False), getattr(module, "is_decoder", False)
    return any(flags) or "Cross" in type(module).__name__


def _attend_to_cache(
    query: Tensor, key: Tensor, value: Tensor, pattern: masks.Pattern, cross: bool, **options: Any
) -> tuple[Tensor, Tensor | None]:
    """For the variants that select queries. `cross` counts only where there is no diagonal."""
    batch, heads, length, dim = query.shape
    query_padding, padding, diagonal = pattern
    if length == 1:  # a decoding step is exact, and a group's heads serve as queries of one head
        query = query.reshape(batch, key.shape[1], -1, dim)
        options["factor"] = query.shape[2]
        pattern = masks.Pattern(None, padding, None)
        output, weights = attend_in_pattern(query, key, value, pattern, **options)
        weights = None if weights is None else weights.reshape(batch, heads, 1, -1)
        return output.reshape(batch, heads, 1, -1), weights

    if diagonal is None and cross:
        options["causal_queries"] = True
    elif diagonal is None:  # a model may pool or convolve its padded rows, so they are not zeroed
        options["last_choice"] = padding
    elif padding is not None and 0 <= diagonal <= key.shape[2] - length:
        own = padding[:, diagonal : diagonal + length]
        pattern = pattern._replace(
            query_padding=own if query_padding is None else own | query_padding
        )
    return attend_in_pattern(query, key, value, pattern, **options)
