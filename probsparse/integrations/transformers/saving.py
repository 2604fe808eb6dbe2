"""Registers our attention, so that a model that was saved sparse loads sparse or not at all.

transformers reads `attn_implementation` from a config.json, but never writes it, and has no hook
for either step. So four of its methods are wrapped. They leave all other models alone.
"""

import functools
from typing import Any

from transformers import (
    AttentionInterface,
    AttentionMaskInterface,
    PretrainedConfig,
    PreTrainedModel,
)

from .. import changes, reports, swapping
from . import cache, configs, inspection, masks
from .attention import attend
from .configs import NAME, NAMES, SAVED

# Version 4 reads only the second, and lets it overrule the caller.
_KEY, _OLD_KEY = "attn_implementation", "_attn_implementation"


def register() -> None:
    """The same as `probsparse.register`.

    >>> probsparse.integrations.transformers.register()
    """
    for name in NAMES:
        AttentionInterface.register(name, attend)
        AttentionMaskInterface.register(name, masks.make)
    _wrap_methods()


@functools.cache
def _wrap_methods() -> None:
    to_dict, post_init = PretrainedConfig.to_dict, PreTrainedModel.post_init
    from_dict, save = vars(PretrainedConfig)["from_dict"].__func__, PreTrainedModel.save_pretrained

    @functools.wraps(to_dict)
    def writing(config: Any) -> dict[str, Any]:
        saved, fields = _saved_implementation(config), to_dict(config)
        fields.pop(changes.BEFORE, None)
        return fields | ({_KEY: saved, _OLD_KEY: saved} if saved else {})

    @functools.wraps(from_dict)
    def reading(cls: Any, config_dict: dict[str, Any], **options: Any) -> Any:
        if options.get(_KEY) and SAVED in str(config_dict.get(_OLD_KEY)):
            config_dict = config_dict | {_OLD_KEY: options[_KEY]}
        return from_dict(cls, config_dict, **options)

    @functools.wraps(save)
    def saving(model: Any, *arguments: Any, **options: Any) -> Any:
        if any(swapping.variant_of(x) and _was_swapped(x) for x in model.modules()):
            reports.tell_what_to_call(model, "For some of its modules, the saved files do")
        own, model.config = model.config, configs.with_detached_parts(model)
        try:
            return save(model, *arguments, **options)
        finally:
            model.config = own

    @functools.wraps(post_init)
    def restoring(model: Any) -> None:
        post_init(model)
        _restore(model)

    PretrainedConfig.to_dict, PretrainedConfig.from_dict = writing, classmethod(reading)
    PreTrainedModel.save_pretrained, PreTrainedModel.post_init = saving, restoring


def _was_swapped(module: Any) -> bool:
    return "__class__" in vars(module).get(changes.BEFORE, ())


def _saved_implementation(config: Any) -> Any:
    """Our name, or a name for each sub-config where only some of them are sparse."""
    if vars(config).get("probsparse_informer"):
        return SAVED
    parts = {name: _saved_implementation(x) for name, x in configs.sub_configs(config).items()}
    if vars(config).get(configs.IMPLEMENTATION) not in NAMES:
        return {name: x for name, x in parts.items() if x}
    if all(x == SAVED for x in parts.values()):
        return SAVED
    return {"": SAVED} | {name: x or None for name, x in parts.items()}


def _restore(model: Any) -> None:
    config = model.config
    if dense := getattr(config, "probsparse_informer", None):
        from .informer import InformerAttention  # which imports that model's file

        configs.mark_skipped(model)
        for module in model.modules():
            if type(module) is InformerAttention.__base__ and not changes.why_dense(module):
                module.__class__ = InformerAttention
        if config._attn_implementation == SAVED:  # its other attention stays what it was
            config._attn_implementation_internal = dense
    elif config._attn_implementation in NAMES:
        if "" in inspection.closed_parts(model):
            raise TypeError(inspection.why_closed(model))
        configs.mark_skipped(model)
        inspection.mark(model)
        config._attn_implementation_internal = NAME
        cache.add_hooks(model)
        reports.watch_saving(model)
