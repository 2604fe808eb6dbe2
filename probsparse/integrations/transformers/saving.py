"""Registers our attention, so that a model that was saved sparse loads sparse or not at all.

transformers reads `attn_implementation` from a config.json, but never writes it, and has no hook
for either step. So three of its methods are wrapped. They leave all other models alone.
"""

import functools
from typing import Any

from transformers import (
    AttentionInterface,
    AttentionMaskInterface,
    PretrainedConfig,
    PreTrainedModel,
)

from . import cache, masks
from .attention import attend
from .inspection import check_modules

NAME = "probsparse"
# Saved configs hold this text. Where it is not registered, transformers quotes it in its error.
_SAVED = "probsparse (first call probsparse.integrations.transformers.register())"
NAMES = (NAME, _SAVED)
# Version 4 reads only the second, and lets it overrule the caller.
_KEY, _OLD_KEY = "attn_implementation", "_attn_implementation"


def register() -> None:
    """Adds attn_implementation="probsparse", and has configs save it. A config's
    `probsparse_factor` and `probsparse_variant` set the factor and the variant.

    >>> probsparse.integrations.transformers.register()
    >>> config = transformers.GPT2Config(n_layer=1, n_embd=32, n_head=2)
    >>> model = transformers.AutoModel.from_config(config, attn_implementation="probsparse")
    """
    for name in NAMES:
        AttentionInterface.register(name, attend)
        AttentionMaskInterface.register(name, masks.make)
    _wrap_methods()


@functools.cache
def _wrap_methods() -> None:
    to_dict, post_init = PretrainedConfig.to_dict, PreTrainedModel.post_init
    from_dict = vars(PretrainedConfig)["from_dict"].__func__

    @functools.wraps(to_dict)
    def saving(config: Any) -> dict[str, Any]:
        saved = _saved_implementation(config)
        return to_dict(config) | ({_KEY: saved, _OLD_KEY: saved} if saved else {})

    @functools.wraps(from_dict)
    def reading(cls: Any, config_dict: dict[str, Any], **options: Any) -> Any:
        if options.get(_KEY) and _SAVED in str(config_dict.get(_OLD_KEY)):
            config_dict = config_dict | {_OLD_KEY: options[_KEY]}
        return from_dict(cls, config_dict, **options)

    @functools.wraps(post_init)
    def restoring(model: Any) -> None:
        post_init(model)
        _restore(model)

    PretrainedConfig.to_dict, PreTrainedModel.post_init = saving, restoring
    PretrainedConfig.from_dict = classmethod(reading)


def sub_configs(config: Any) -> dict[str, Any]:
    found = {name: getattr(config, name, None) for name in config.sub_configs}
    return {name: x for name, x in found.items() if isinstance(x, PretrainedConfig)}


def _saved_implementation(config: Any) -> Any:
    """Our name, or a name for each sub-config where only some of them are sparse."""
    own = vars(config).get("_attn_implementation_internal") in NAMES
    if own or vars(config).get("probsparse_informer"):
        return _SAVED
    parts = {name: _saved_implementation(x) for name, x in sub_configs(config).items()}
    return {name: x for name, x in parts.items() if x}


def _restore(model: Any) -> None:
    config = model.config
    if dense := getattr(config, "probsparse_informer", None):
        from .informer import InformerAttention  # which imports that model's file

        for module in model.modules():
            if type(module) is InformerAttention.__base__:
                module.__class__ = InformerAttention
        if config._attn_implementation == _SAVED:  # its other attention stays what it was
            config._attn_implementation_internal = dense
    elif config._attn_implementation in NAMES:
        check_modules(model)
        config._attn_implementation_internal = NAME
        cache.add_hooks(model)
