"""Has a model that was saved sparse load as it was saved, or not at all.

transformers has no hook for that, so `install` changes two of its classes. docs/integrations.md
lists the changes. They leave all other models alone.
"""

import functools
import warnings
from typing import Any

from transformers import PretrainedConfig, PreTrainedModel

from .... import variants
from ....core import checks
from ... import changes, report
from ...protocol import Status
from . import attention, cache, configs, inspection, names, saving
from .names import FACTOR, IMPLEMENTATION, NAME, SAVED, SAVED_KEYS, VARIANT

_BEFORE_0_4 = "standard"  # the variant of a model that was saved without naming one


def install() -> None:
    attention.add_implementations(*names.NAMES)
    saving.install(install)
    _install()


@functools.cache
def _install() -> None:
    from_dict, post_init = vars(PretrainedConfig)["from_dict"].__func__, PreTrainedModel.post_init

    @functools.wraps(from_dict)
    def reading(cls: Any, config_dict: dict[str, Any], **options: Any) -> Any:
        chosen = _chosen_settings(options)
        fields = _with_variants(config_dict)
        if options.get(SAVED_KEYS[0]) and SAVED in str(fields.get(SAVED_KEYS[1])):
            fields[SAVED_KEYS[1]] = options[SAVED_KEYS[0]]  # or the file would overrule the caller
        result = from_dict(cls, fields, **options)
        for config in configs.with_parts([result[0] if isinstance(result, tuple) else result]):
            vars(config).update(chosen)
        return result

    @functools.wraps(post_init)
    def restoring(model: Any) -> None:
        post_init(model)
        _restore(model)

    PretrainedConfig.from_dict, PreTrainedModel.post_init = classmethod(reading), restoring
    PretrainedConfig.__getstate__, PretrainedConfig.__setstate__ = _get_state, _set_state


def _chosen_settings(options: dict[str, Any]) -> dict[str, Any]:
    """Takes ours out of the arguments of `from_pretrained`."""
    chosen = {name: x for name in (VARIANT, FACTOR) if (x := options.pop(name, None)) is not None}
    if VARIANT in chosen:
        variants.named(chosen[VARIANT])
    if FACTOR in chosen:
        chosen[FACTOR] = checks.integer(FACTOR, chosen[FACTOR], least=1)
    return chosen


def _with_variants(fields: dict[str, Any]) -> dict[str, Any]:
    """Adds the variant of earlier releases to a saved config that names none."""
    if not any(SAVED in str(fields.get(x)) for x in SAVED_KEYS):
        return dict(fields)
    found = {name: _with_variants(x) if isinstance(x, dict) else x for name, x in fields.items()}
    return found if "probsparse_informer" in found else {VARIANT: _BEFORE_0_4} | found


def _get_state(config: Any) -> dict[str, Any]:
    """Returns a config's state for a pickle, which always names its variant."""
    named = {VARIANT: names.settings(config).variant} if names.is_ours(config) else {}
    return vars(config) | named


def _set_state(config: Any, state: dict[str, Any]) -> None:
    vars(config).update(state)
    vars(config).pop(changes.BEFORE, None)  # 0.3.0 kept it here, and it is not for saving
    if names.is_ours(config):
        vars(config).setdefault(VARIANT, _BEFORE_0_4)


def _restore(model: Any) -> None:
    config = model.config
    if dense := getattr(config, "probsparse_informer", None):
        from .informer import InformerAttention  # which imports that model's file

        configs.mark_skipped(model)
        for module in model.modules():
            if type(module) is InformerAttention.__base__ and not changes.why_dense(module):
                module.__class__ = InformerAttention
        if config._attn_implementation == SAVED:  # its other attention stays what it was
            vars(config)[IMPLEMENTATION] = dense
    elif names.is_ours(config):
        if model in inspection.closed_parts(model):
            raise TypeError(inspection.closed(model).reason)
        vars(config)[IMPLEMENTATION] = NAME
        for part in filter(names.is_ours, configs.with_parts([config])):
            for name in vars(config).keys() & {VARIANT, FACTOR}:
                vars(part).setdefault(name, vars(config)[name])
        if VARIANT in vars(config):
            configs.write_names(config)
        configs.mark_skipped(model)
        for module, outcome in inspection.mark(model).items():
            if outcome.status is Status.DENSE:
                name = type(module).__name__
                warnings.warn(f"probsparse leaves {name} dense: {outcome.reason}", stacklevel=1)
        cache.add_hooks(model)
        report.watch_saving(model)
