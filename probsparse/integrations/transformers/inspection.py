"""Looks at a model's modules for what our attention cannot honour."""

import inspect
import sys
from typing import Any

from torch import nn
from transformers import PreTrainedModel

from ...core import checks

_INTERFACE = "ALL_ATTENTION_FUNCTIONS"
_REFUSED = {
    "attn_logit_softcapping": "soft-capped scores",
    "sinks": "attention sinks",
    "relative_attention_bias": "a position bias",
    "relative_position_bias": "a position bias",
    "relative_position_bias_table": "a position bias",
}


def check_modules(model: Any) -> bool:
    """Whether any of its attention goes through transformers' interface. It needs no weights, and
    raises an error if that attention cannot be ours."""
    for part in model.modules():
        if (
            isinstance(part, PreTrainedModel)
            and not _has_interface(part)
            and not any(map(dispatches, part.modules()))
            and any("Attention" in type(x).__name__ for x in part.modules())
        ):
            raise TypeError(f"{type(part).__name__} does not let its attention be replaced")
    attentions = [(name, x) for name, x in model.named_modules() if dispatches(x)]
    for name, module in attentions:
        where = f"{type(model).__name__}.{name}"
        for attribute, feature in _REFUSED.items():
            if getattr(module, attribute, None) is not None:
                raise ValueError(f"{where} has {feature}, which probsparse attention cannot honour")
        if isinstance(size := getattr(module, "head_dim", 0), int) and size > checks.MAX_HEAD_DIM:
            raise ValueError(f"{where} has head size {size}, above {checks.MAX_HEAD_DIM}")
    return bool(attentions)


def _has_interface(model: nn.Module) -> bool:
    """Whether the model's file has it, or that of the model that a user's class derives from."""
    kinds = [x for x in type(model).__mro__ if x.__module__.startswith("transformers.models.")]
    return hasattr(sys.modules.get((kinds or [type(model)])[0].__module__), _INTERFACE)


def dispatches(module: nn.Module) -> bool:
    """Whether a method of the module looks its attention function up."""
    kinds = type(module).__mro__
    if isinstance(module, PreTrainedModel) or kinds[0].__module__.startswith("torch."):
        return False
    methods = (x for kind in kinds[: kinds.index(nn.Module)] for x in vars(kind).values())
    return any(
        _INTERFACE in inspect.unwrap(x).__code__.co_names for x in methods if inspect.isfunction(x)
    )
