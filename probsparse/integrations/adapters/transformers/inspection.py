"""Looks at a model's modules for what our attention cannot honour. It needs no weights."""

import functools
import inspect
import sys
from typing import Any

from torch import nn
from transformers import PreTrainedModel

from .... import variants
from ....core import checks
from ... import changes, source
from ...protocol import SKIPPED, SPARSE, Outcome, Outcomes, Status
from . import configs, names

_INTERFACE = "ALL_ATTENTION_FUNCTIONS"
_NEED_BLOCKS = {"attn_logit_softcapping": "soft-capped scores", "sinks": "attention sinks"}
_BIASES = ("relative_attention_bias", "relative_position_bias", "relative_position_bias_table")
BIAS = "it has a position bias"
SELECTS = "it selects keys of its own"
SELECTION_KEYWORDS = ("indices", "block_indices")


def mark(model: Any) -> Outcomes:
    """Marks the modules that we cannot serve, among those that go through transformers' interface.
    `convert` and loading both end here."""
    outcomes = {}
    for name, module in model.named_modules():
        if not dispatches(module):
            continue
        reason = _obstacle(module)
        if reason == SELECTS and names.is_ours(vars(module).get("config")):
            # Such a module turns its selection into a mask only for an attention that it knows.
            configs.use_own_attention(module, "sdpa" if model._supports_sdpa else "eager")
        if changes.is_skipped(module):
            outcomes[module] = SKIPPED
            continue
        changes.keep_dense(module, reason)
        outcomes[module] = Outcome(Status.DENSE, reason) if reason else SPARSE
        variant = variants.named(names.settings(getattr(module, "config", None)).variant)
        if variant.informer_rules:
            raise ValueError(f"{type(model).__name__} takes variant='standard' or 'blocks'")
        for attribute, feature in _NEED_BLOCKS.items():
            if getattr(module, attribute, None) is not None and not (reason or variant.general):
                raise ValueError(f"{type(model).__name__}.{name}: {checks.needs_blocks(feature)}")
    return outcomes


def _obstacle(module: nn.Module) -> str:
    if _selects_keys(module):
        return SELECTS
    if any(getattr(module, x, None) is not None for x in _BIASES):
        return BIAS
    size = getattr(module, "head_dim", 0)
    return checks.too_wide(size) if isinstance(size, int) else ""


def _selects_keys(module: nn.Module) -> bool:
    """Tells whether the layer selects keys of its own.

    A layer whose indexer is None does not, unless it is handed another layer's selection.
    """
    if not any(passes(type(module), x) for x in SELECTION_KEYWORDS):  # type: ignore[arg-type]
        return False
    is_handed_one = any("indices" in x for x in inspect.signature(type(module).forward).parameters)
    return is_handed_one or getattr(module, "indexer", True) is not None


@functools.cache
def passes(kind: type, keyword: str) -> bool:
    """Tells whether the method that calls the attention names this keyword."""
    codes = (x.__code__ for _, x in source.methods(kind) if _INTERFACE in x.__code__.co_names)
    constants = (x for code in codes for x in code.co_consts)
    return any(keyword in (x if isinstance(x, tuple) else (x,)) for x in constants)


def eager_attention(kind: type) -> Any:
    """Returns the function that the module calls under attn_implementation="eager", or None."""
    files = (sys.modules.get(x.__module__) for x in kind.__mro__)
    return next(filter(None, (getattr(x, "eager_attention_forward", None) for x in files)), None)


def closed_parts(model: nn.Module) -> list[nn.Module]:
    """Returns the outermost models within it that have attention, but not through the interface."""
    if (
        isinstance(model, PreTrainedModel)
        and not _has_interface(model)
        and not any(map(dispatches, model.modules()))
        and any("Attention" in type(x).__name__ for x in model.modules())
    ):
        return [model]
    return [x for child in model.children() for x in closed_parts(child)]


def closed(part: nn.Module) -> Outcome:
    return Outcome(Status.CLOSED, f"{type(part).__name__} does not let its attention be replaced")


def _has_interface(model: nn.Module) -> bool:
    """Tells whether the model's file has it, or that of the model that a user's class
    derives from."""
    kinds = [x for x in type(model).__mro__ if x.__module__.startswith("transformers.models.")]
    return hasattr(sys.modules.get((kinds or [type(model)])[0].__module__), _INTERFACE)


def dispatches(module: nn.Module) -> bool:
    """Tells whether a method of the module looks its attention function up."""
    return not isinstance(module, PreTrainedModel) and _dispatches(type(module))  # type: ignore[arg-type]


@functools.cache
def _dispatches(kind: type) -> bool:
    return any(_INTERFACE in x.__code__.co_names for _, x in source.methods(kind))
