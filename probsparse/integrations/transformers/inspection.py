"""Looks at a model's modules for what our attention cannot honour. It needs no weights."""

import functools
import sys
from typing import Any

from torch import nn
from transformers import PreTrainedModel

from ... import variants
from ...core import checks
from .. import changes, source

_INTERFACE = "ALL_ATTENTION_FUNCTIONS"
_NEED_BLOCKS = {"attn_logit_softcapping": "soft-capped scores", "sinks": "attention sinks"}
_BIASES = ("relative_attention_bias", "relative_position_bias", "relative_position_bias_table")
BIAS = "it has a position bias"


def variant_name(config: Any) -> str:
    return getattr(config, "probsparse_variant", variants.DEFAULT)


def is_general(config: Any) -> bool:
    return variants.named(variant_name(config)).general


def mark(model: Any) -> dict[str, str]:
    """Marks the modules that we cannot serve. For each one that goes through transformers'
    interface and is not skipped, it gives the reason why that stays dense, or ""."""
    found = {}
    for name, module in model.named_modules():
        if not dispatches(module) or changes.why_dense(module) == changes.SKIPPED:
            continue
        size = getattr(module, "head_dim", 0)
        reason = checks.too_wide(size) if isinstance(size, int) else ""
        found[name] = BIAS if any(getattr(module, x, None) is not None for x in _BIASES) else reason
        changes.keep_dense(module, found[name])
        for attribute, feature in _NEED_BLOCKS.items():
            has_it = getattr(module, attribute, None) is not None
            if has_it and not found[name] and not is_general(getattr(module, "config", None)):
                raise ValueError(f"{type(model).__name__}.{name}: {checks.needs_blocks(feature)}")
    return found


def closed_parts(model: nn.Module) -> dict[str, Any]:
    """The outermost models within it that have attention, but not through the interface."""
    found: dict[str, Any] = {}
    for name, part in model.named_modules():
        if (
            isinstance(part, PreTrainedModel)
            and not any(name.startswith(f"{outer}." * bool(outer)) for outer in found)
            and not _has_interface(part)
            and not any(map(dispatches, part.modules()))
            and any("Attention" in type(x).__name__ for x in part.modules())
        ):
            found[name] = part
    return found


def why_closed(part: nn.Module) -> str:
    return f"{type(part).__name__} {changes.CLOSED}"


def _has_interface(model: nn.Module) -> bool:
    """Whether the model's file has it, or that of the model that a user's class derives from."""
    kinds = [x for x in type(model).__mro__ if x.__module__.startswith("transformers.models.")]
    return hasattr(sys.modules.get((kinds or [type(model)])[0].__module__), _INTERFACE)


def dispatches(module: nn.Module) -> bool:
    """Whether a method of the module looks its attention function up."""
    return not isinstance(module, PreTrainedModel) and _dispatches(type(module))  # type: ignore[arg-type]


@functools.cache
def _dispatches(kind: type) -> bool:
    return any(_INTERFACE in x.__code__.co_names for _, x in source.methods(kind))
