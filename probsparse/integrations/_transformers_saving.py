"""Has a Hugging Face model that was saved sparse load sparse, or not at all.

transformers reads `attn_implementation` from a config.json, but never writes it, and has no hook
for either step. So two of its methods are wrapped. Both leave all other models alone.
"""

import functools
from typing import Any

from transformers import PretrainedConfig, PreTrainedModel

NAME = "probsparse"
# Saved configs hold this text. Where it is not registered, transformers quotes it in its error.
_SAVED = "probsparse (first call probsparse.integrations.transformers.register())"
NAMES = (NAME, _SAVED)


@functools.cache
def install() -> None:
    to_dict, post_init = PretrainedConfig.to_dict, PreTrainedModel.post_init

    @functools.wraps(to_dict)
    def saving(config: Any) -> dict[str, Any]:
        saved = _saved_implementation(config)
        return to_dict(config) | ({"attn_implementation": saved} if saved else {})

    @functools.wraps(post_init)
    def restoring(model: Any) -> None:
        post_init(model)
        _restore(model)

    PretrainedConfig.to_dict, PreTrainedModel.post_init = saving, restoring


def sub_configs(config: Any) -> dict[str, Any]:
    found = {name: getattr(config, name, None) for name in config.sub_configs}
    return {name: x for name, x in found.items() if isinstance(x, PretrainedConfig)}


def _saved_implementation(config: Any) -> Any:
    """Ours, or by sub-config where only some of them are."""
    own = vars(config).get("_attn_implementation_internal") in NAMES
    if own or vars(config).get("probsparse_informer"):
        return _SAVED
    parts = {name: _saved_implementation(x) for name, x in sub_configs(config).items()}
    return {name: x for name, x in parts.items() if x}


def _restore(model: Any) -> None:
    config = model.config
    if dense := getattr(config, "probsparse_informer", None):
        from ._transformers_informer import restore

        restore(model)
        if config._attn_implementation == _SAVED:  # its other attention stays what it was
            config._attn_implementation_internal = dense
    elif config._attn_implementation in NAMES:
        from ._transformers_trial import check_modules

        check_modules(model)
        config._attn_implementation_internal = NAME
