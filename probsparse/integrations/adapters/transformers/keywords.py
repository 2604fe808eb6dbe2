"""The keywords that a model gives its attention. One that we do not know is an obstacle."""

from typing import Any

from torch import nn

from ....core import tracing
from . import inspection

_HONOURED = {
    "cu_seq_lens_k",
    "cu_seq_lens_q",
    "output_attentions",
    "position_ids",
    "s_aux",
    "sliding_window",  # the mask has it
    "softcap",
}
# A model hands on what its caller gave it. These are meant for other parts of it.
_FOR_OTHERS = {
    "cache",
    "cache_position",
    "deterministic",
    "encoder_attention_mask",
    "encoder_hidden_states",
    "interpolate_pos_encoding",
    "labels",
    "logits_to_keep",
    "max_length_k",
    "max_length_q",
    "mm_token_type_ids",
    "modality",
    "num_items_in_batch",
    "output_hidden_states",
    "output_router_logits",
    "past_key_values",
    "position_embeddings",
    "return_dict",
    "seq_idx",
    "shift_labels",
    "token_type_ids",
    "use_cache",
}
_OBSTACLES = {
    "position_bias": inspection.BIAS,
    "head_mask": "it has a head mask",
    "sinks": "it has sinks of a kind of its own",
}
_IN_SDPA = ("dropout", "scaling", "position_bias")
_BEYOND_SDPA = ("head_mask", "sinks", "softcap", "s_aux", "output_attentions")


def obstacle(module: nn.Module, keywords: dict[str, Any]) -> str:
    """Says why the call must stay dense, or ""."""
    for name, value in keywords.items():
        if value is None or name in _HONOURED or name in _FOR_OTHERS:
            continue
        if name in inspection.SELECTION_KEYWORDS or _only_for_other_kernels(type(module), name):
            raise ValueError(
                f"{type(module).__name__} gives probsparse attention `{name}`, which dense "
                "attention would not honour either. For a model that selects keys of its own, call "
                "probsparse.convert or name the attention as you load it; else keep its own"
            )
        return _OBSTACLES.get(name, f"it is given `{name}`, which probsparse does not know")
    return ""


def need_eager_attention(module: nn.Module, keywords: dict[str, Any]) -> bool:
    """Tells whether the model's eager attention honours one of them, and transformers' SDPA does
    not."""
    given = [name for name, x in keywords.items() if x is not None and x is not False]
    unknown = [
        x for x in given if x not in _HONOURED and x not in _FOR_OTHERS and x not in _IN_SDPA
    ]
    return any(x in _BEYOND_SDPA for x in given) or any(
        _eager_reads(type(module), x) for x in unknown
    )


@tracing.constant
def _only_for_other_kernels(kind: type, keyword: str) -> bool:
    """Tells whether the module passes it, though its eager attention does not read it."""
    passes = keyword not in _OBSTACLES and inspection.passes(kind, keyword)
    return passes and not _eager_reads(kind, keyword)


@tracing.constant
def _eager_reads(kind: type, keyword: str) -> bool:
    code = getattr(inspection.eager_attention(kind), "__code__", None)
    return code is not None and keyword in (*code.co_varnames, *code.co_consts)
