"""attn_implementation="probsparse" for Hugging Face transformers."""

from typing import Any

import transformers
from packaging.version import Version
from torch import Tensor, nn

from .. import masks
from ..sdpa import attend_in_pattern

__all__ = ["register"]

if Version(transformers.__version__).release < (4, 57):
    raise ImportError(
        f"probsparse needs transformers 4.57 or later, and this is {transformers.__version__}; "
        "run `pip install --upgrade transformers`"
    )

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
    `probsparse_factor` sets the factor."""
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
    if (options.get("sliding_window") or key.shape[2]) < key.shape[2]:
        raise ValueError(_transformers_masks.PATTERN)
    said_causal = bool(getattr(module, "is_causal", False) if is_causal is None else is_causal)
    output, weights = _attend_to_cache(
        query,
        key,
        value,
        _transformers_masks.read(attention_mask, query, key, said_causal),
        query.shape[2] != key.shape[2] or _is_cross_attention(module),
        factor=getattr(getattr(module, "config", None), "probsparse_factor", 5),
        scale=scaling,
        dropout_p=dropout,
        variant="standard",
        fixed_sample=not module.training,
        need_weights=bool(options.get("output_attentions")),
    )
    return output.transpose(1, 2).contiguous(), weights


def _is_cross_attention(module: nn.Module) -> bool:
    """Of a call that is not causal. Models say so in three ways."""
    flags = getattr(module, "is_cross_attention", False), getattr(module, "is_decoder", False)
    return any(flags) or "Cross" in type(module).__name__


def _attend_to_cache(
    query: Tensor, key: Tensor, value: Tensor, pattern: masks.Pattern, cross: bool, **options: Any
) -> tuple[Tensor, Tensor | None]:
    """Keys may have fewer heads than the queries. `cross` counts only without a diagonal."""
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
