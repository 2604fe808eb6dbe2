"""attn_implementation="probsparse" for Hugging Face transformers."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import bidirectional_mask_function

from .. import checks, masks
from ..functional import _attention

__all__ = ["register"]

_NAME = "probsparse"
_REFUSED = {
    "position_bias": "a position bias",
    "softcap": "soft-capped scores",
    "s_aux": "attention sinks",
    "head_mask": "a head mask",
    "cu_seq_lens_q": "packed sequences",
}
_PATTERN = (
    "probsparse attention is causal or full, with padding. It cannot honour a sliding window, "
    "chunks, packed sequences or another mask pattern"
)


def register() -> None:
    """Adds attn_implementation="probsparse". A config's `probsparse_factor` sets the factor."""
    AttentionInterface.register(_NAME, _attend)
    AttentionMaskInterface.register(_NAME, _mask)


def _mask(
    batch_size: int,
    q_length: int,
    kv_length: int,
    mask_function: Callable[..., Tensor],
    q_offset: int | Tensor = 0,
    attention_mask: Tensor | None = None,
    use_vmap: bool = False,
    device: torch.device | str = "cpu",
    **_: Any,
) -> Tensor | None:
    """[B, 1, 1, keys], True for a key to attend to, or None for all of them.

    It is shorter than the keys where a static cache has room after several new queries.
    """
    if use_vmap:  # the model laid a function of its own over the mask
        raise ValueError(_PATTERN)
    if mask_function is not bidirectional_mask_function:
        # Windows, chunks and packing all hide the first key from some query, and an overlay shows
        # only some queries their next key. So two keys for each query tell the pattern.
        batch = torch.arange(batch_size, device=device)[:, None]
        query = torch.arange(q_length, device=device)[None] + q_offset
        first = batch[:1] * 0
        sees_next = mask_function(batch, first, query[:, :-1], query[:, 1:])
        checks.holds(mask_function(batch, first, query, first), _PATTERN)
        checks.holds(sees_next == sees_next.any(), _PATTERN)

        filled = q_offset + q_length
        if q_length > 1 and isinstance(filled, Tensor):
            filled = int(filled)
        if q_length > 1 and filled < kv_length:
            kv_length = int(filled)
        elif isinstance(filled, int) and filled >= kv_length:
            return None if attention_mask is None else attention_mask[:, None, None, :kv_length]
        keep = (torch.arange(kv_length, device=device) < filled).expand(batch_size, -1)
        if attention_mask is not None:
            keep = keep & F.pad(attention_mask, (0, kv_length - attention_mask.shape[1]))
        attention_mask = keep
    return None if attention_mask is None else attention_mask[:, None, None, :kv_length]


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
        raise ValueError(_PATTERN)
    causal = bool(getattr(module, "is_causal", True) if is_causal is None else is_causal)
    if causal and attention_mask is not None and attention_mask.shape[-1] < key.shape[2]:
        key, value = (x[:, :, : attention_mask.shape[-1]] for x in (key, value))
    cross = not causal and (query.shape[2] != key.shape[2] or _is_cross_attention(module))
    output, weights = _attend_to_cache(
        query,
        key,
        value,
        _key_padding(attention_mask, query, key, causal),
        causal,
        cross,
        factor=getattr(getattr(module, "config", None), "probsparse_factor", 5),
        scale=scaling,
        dropout_p=dropout,
        variant="standard",
        fixed_sample=not module.training,
        need_weights=bool(options.get("output_attentions")),
    )
    return output.transpose(1, 2).contiguous(), weights


def _is_cross_attention(module: nn.Module) -> bool:
    """Of a module that is not causal. Models say so in three ways."""
    flags = getattr(module, "is_cross_attention", False), getattr(module, "is_decoder", False)
    return any(flags) or "Cross" in type(module).__name__


def _key_padding(mask: Tensor | None, query: Tensor, key: Tensor, causal: bool) -> Tensor | None:
    """From our own mask, or from a full one that holds only padding and causality."""
    if mask is None:
        return None
    if mask.dim() != 4 or mask.shape[3] != key.shape[2]:
        raise ValueError(f"attention_mask must be [B, 1, 1 or Lq, Lk], not {list(mask.shape)}")
    hidden = ~mask if mask.dtype == torch.bool else masks.hidden("attention_mask", mask)
    padding = hidden[:, :1, -1:]
    if mask.shape[1] > 1 or mask.shape[2] > 1:
        position = torch.arange(key.shape[2], device=key.device)
        later = (position > position[-query.shape[2] :, None]) if causal else False
        checks.holds(hidden == (padding | later), _PATTERN)
    return padding[:, 0, 0].expand(query.shape[0], -1)


def _attend_to_cache(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    padding: Tensor | None,
    causal: bool,
    cross: bool,
    **options: Any,
) -> tuple[Tensor, Tensor | None]:
    """Keys may have fewer heads than the queries, and causal queries are the keys' last ones."""
    batch, heads, length, dim = query.shape
    groups, earlier = heads // key.shape[1], key.shape[2] - length if causal else 0
    if length == 1:  # a decoding step is exact, and a group's heads serve as queries of one head
        query = query.reshape(batch, -1, groups, dim)
        options["factor"] = groups
        output, weights = _attention(
            query, key, value, is_causal=False, key_padding_mask=padding, **options
        )
        weights = None if weights is None else weights.reshape(batch, heads, 1, -1)
        return output.reshape(batch, heads, 1, -1), weights

    if groups > 1:
        key, value = key.repeat_interleave(groups, 1), value.repeat_interleave(groups, 1)
    query_padding = None if cross else padding
    if earlier:
        query = F.pad(query, (0, 0, earlier, 0))
        cached = (torch.arange(key.shape[2], device=key.device) < earlier).expand(batch, -1)
        query_padding = cached if padding is None else cached | padding
    output, weights = _attention(
        query,
        key,
        value,
        is_causal=causal,
        key_padding_mask=padding,
        query_padding_mask=query_padding,
        causal_queries=cross,
        **options,
    )
    return output[:, :, earlier:], None if weights is None else weights[:, :, earlier:]
