"""The function that a model calls for its attention."""

import functools
import sys
from typing import Any

from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.integrations.sdpa_attention import sdpa_attention_forward

from .... import sdpa, variants
from ....blocks import dense
from ....core import checks, masks, tracing, watching
from ....core.options import Attended, Options, Pattern
from ... import changes
from . import cache, compact, inspection, keywords, names, patterns
from .masks import make

_registered: set[str] = set()


def add_implementations(*implementations: str) -> None:
    """Makes our attention and its masks known to transformers under these names."""
    for name in implementations:
        _registered.add(name)
        AttentionInterface.register(name, attend)
        AttentionMaskInterface.register(name, make)


def attend(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    dropout: float = 0.0,
    scaling: float | None = None,
    is_causal: bool | None = None,
    **more: Any,
) -> Attended:
    config = getattr(module, "config", None)
    was_converted = not names.is_ours(config) or hasattr(config, names.SAVED_KEYS[0])
    if names.SAVED not in _registered and not was_converted:  # so it may have lost its settings
        raise RuntimeError('call probsparse.register() before you name "probsparse" for a model')
    said_causal = bool(getattr(module, "is_causal", False) if is_causal is None else is_causal)
    if said_causal and attention_mask is None and _is_eager_only(type(module).__module__):
        said_causal = False
    general, known = names.is_general(config), changes.why_dense(module)
    obstacle, attention_mask = keywords.obstacle(module, more), compact.current(attention_mask)
    reason = known or obstacle or checks.too_wide(max(query.shape[3], value.shape[3]))
    with watching.call(module, query):
        if not (reason or watching.wants_dense()):
            try:
                pattern = patterns.read(attention_mask, query, key, said_causal, more, general)
            except masks.UnreadableError:
                if not general:
                    raise
                reason = masks.UNREADABLE
            else:
                inputs = query, key, value, pattern, said_causal
                return _attend_sparsely(module, *inputs, dropout, scaling, more)
        watching.note_dense(module, reason, is_news=not known)
        options = {"dropout": dropout, "scaling": scaling, **more}
        return _attend_densely(module, query, key, value, attention_mask, said_causal, options)


def _attend_sparsely(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pattern: Pattern,
    said_causal: bool,
    dropout: float,
    scaling: float | None,
    more: dict[str, Any],
) -> Attended:
    settings = names.settings(getattr(module, "config", None))
    if query.is_cuda and _is_a_plain_step(query, pattern, settings.variant, dropout, more):
        output = sdpa.by_torch_alone(query, key, value, settings.factor, False, scaling, True)
        if output is not None:
            watching.note_exact(dense.FASTER_ON_A_GPU)
            return output.transpose(1, 2).contiguous(), None
    summaries, sinks = cache.summaries_of(key), more.get("s_aux")
    query, key, value = checks.inputs(query, key, value, grouped=True)
    options = variants.options(
        settings.variant,
        query.shape[3],
        settings.factor,
        scaling,
        dropout,
        softcap=more.get("softcap"),
        fixed_sample=not module.training,
        need_weights=bool(more.get("output_attentions")),
        summaries=summaries,
        sinks=None if sinks is None else checks.sinks(sinks.flatten(), query, query.shape[1]),
    )
    if options.variant.informer_rules:
        raise ValueError("variant='informer' is not causal, so Hugging Face models do not take it")
    if options.variant.selects_queries:
        cross = query.shape[2] != key.shape[2] or _is_cross_attention(module)
        output, weights = select_queries(query, key, value, pattern._replace(cross=cross), options)
        return output.transpose(1, 2).contiguous(), weights

    exact, plain = "", pattern.diagonal is None and pattern.interval is None
    if plain and not said_causal and _is_cross_attention(module):
        exact = "a decoder's cross attention runs a step at a time, where picking does not pay"
    elif query.shape[2] == 1:  # a decoding step is the last row of a causal pass
        pattern = pattern._replace(diagonal=key.shape[2] - 1)
        if key.shape[2] >= (_window_of(module, more) or key.shape[2] + 1):
            exact = "a step's full window has moved, so all its keys would be encoded anew"
    if exact:
        watching.note_exact(exact)
        options = options._replace(factor=key.shape[2] + 1)
    output, weights = options.variant.attend(query, key, value, pattern, options)
    return output.transpose(1, 2).contiguous(), weights


def _is_a_plain_step(
    query: Tensor, pattern: Pattern, variant: str, dropout: float, more: dict[str, Any]
) -> bool:
    """Tells whether one query sees all keys, and the model asks for nothing that torch
    cannot give."""
    hiding = pattern.query_padding, pattern.key_padding, pattern.diagonal, pattern.interval
    special = more.get("softcap"), more.get("s_aux")
    return (
        query.shape[2] == 1
        and all(x is None for x in (*hiding, *special))
        and not (dropout or more.get("output_attentions"))
        and variants.named(variant).general
    )


def _attend_densely(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    mask: Tensor | None,
    said_causal: bool,
    options: dict[str, Any],
) -> Attended:
    """Runs transformers' SDPA, or where that would not do the model's own eager attention."""
    eager = _is_eager_only(type(module).__module__) or keywords.need_eager_attention(
        module, options
    )
    is_causal = False
    if mask is None or compact.is_ours(mask, query.shape[2]):
        pattern = patterns.read(mask, query, key, said_causal, options)
        plain = pattern.key_padding is None and pattern.interval is None
        is_causal = not eager and plain and pattern.diagonal == 0
        mask = None if is_causal else patterns.as_mask(pattern, query, key)
    function = inspection.eager_attention(type(module)) if eager else sdpa_attention_forward
    if function is None:
        raise ValueError(f"probsparse finds no eager attention for {type(module).__name__}")
    result: Attended = function(module, query, key, value, mask, is_causal=is_causal, **options)
    return result


def _window_of(module: nn.Module, more: dict[str, Any]) -> int | None:
    config = getattr(module, "config", None)
    kinds, layer = getattr(config, "layer_types", None) or (), getattr(module, "layer_idx", None)
    kind = kinds[layer] if isinstance(layer, int) and 0 <= layer < len(kinds) else ""
    if "chunked" in kind:
        return getattr(config, "attention_chunk_size", None)
    own = getattr(config, "sliding_window", None) if "sliding" in kind else None
    return more.get("sliding_window") or own


@tracing.constant
def _is_eager_only(file: str) -> bool:
    """Tells whether the file's model has no SDPA.

    Eager attention never reads `is_causal`, so such a model may have it wrong.
    """
    return _lacks_sdpa(file)


@functools.cache
def _lacks_sdpa(file: str) -> bool:
    if not file.startswith("transformers.models."):
        return False
    own = (x for x in vars(sys.modules[file]).values() if getattr(x, "__module__", None) == file)
    return not any(getattr(x, "_supports_sdpa", False) for x in own)


def _is_cross_attention(module: nn.Module) -> bool:
    """Tells whether a call that is not causal is cross attention. Models say so in three ways."""
    flags = getattr(module, "is_cross_attention", False), getattr(module, "is_decoder", False)
    return any(flags) or "Cross" in type(module).__name__


def select_queries(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, options: Options
) -> Attended:
    """Runs a variant that selects queries, on keys that may come from a cache."""
    (batch, heads, length, dim), attend = query.shape, options.variant.attend
    query_padding, padding, diagonal = pattern.query_padding, pattern.key_padding, pattern.diagonal
    if length == 1:  # a decoding step is exact, and a group's heads serve as queries of one head
        query = query.reshape(batch, key.shape[1], -1, dim)
        options = options._replace(factor=query.shape[2])
        watching.note_exact("a step of one token is exact")
        output, weights = attend(
            query, key, value, Pattern(None, padding, interval=pattern.interval), options
        )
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
