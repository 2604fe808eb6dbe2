"""A model's configs, which say how its attention runs and are what gets saved of that."""

import copy
from typing import Any

from torch import nn
from transformers import PretrainedConfig, PreTrainedModel

from .. import changes, reports

NAME = "probsparse"
# Saved configs hold this text. Where it is not registered, transformers quotes it in its error.
SAVED = "probsparse (first call probsparse.integrations.transformers.register())"
NAMES = (NAME, SAVED)
IMPLEMENTATION = "_attn_implementation_internal"
SETTINGS = ("probsparse_factor", "probsparse_variant", "probsparse_skip", "probsparse_informer")
DETACHED = "_probsparse_detached"  # on a model whose config may no longer be its parent's


def sub_configs(config: Any) -> dict[str, Any]:
    found = {name: getattr(config, name, None) for name in config.sub_configs}
    return {name: x for name, x in found.items() if isinstance(x, PretrainedConfig)}


def with_parts(configs: list[Any]) -> list[Any]:
    found = list(configs)
    for config in found:  # which grows
        found += sub_configs(config).values()
    return list({id(x): x for x in found}.values())


def of(model: nn.Module) -> list[Any]:
    held = (x for module in model.modules() for x in vars(module).values())
    return with_parts([x for x in held if isinstance(x, PretrainedConfig)])


def detach(model: nn.Module) -> None:
    """Gives the model configs of its own, since other models may have been built from the same."""
    copies: dict[int, Any] = {}
    for own in map(vars, model.modules()):
        held = {name: x for name, x in own.items() if isinstance(x, PretrainedConfig)}
        own.update({name: copy.deepcopy(x, copies) for name, x in held.items()})
    vars(model)[DETACHED] = True


def record_skipped(model: Any) -> None:
    """Each config names the skipped modules of the outermost model that has it. The names lack the
    base model's prefix, so that they hold under any head."""
    owners = [x for x in model.modules() if isinstance(x, PreTrainedModel)]
    for owner in reversed(owners):
        vars(owner.config).pop("probsparse_skip", None)
        if names := reports.outermost_skipped(owner):
            owner.config.probsparse_skip = [_bare(owner, name) for name in names]


def mark_skipped(model: Any) -> None:
    if (names := getattr(model.config, "probsparse_skip", None)) is None:
        return
    found = [x for name, x in model.named_modules() if _bare(model, name) in names]
    skipped = {x for outer in found for x in outer.modules()}
    for module in model.modules():  # an inner model with the same config may have misread a name
        if module in skipped or changes.why_dense(module) == changes.SKIPPED:
            changes.keep_dense(module, changes.SKIPPED * (module in skipped))


def _bare(model: Any, name: str) -> str:
    return name.removeprefix(f"{model.base_model_prefix}.")


def with_detached_parts(model: Any) -> Any:
    """The config to save. A part that was converted or reverted alone has the latest settings."""
    parts = [x for x in model.modules() if DETACHED in vars(x) and x is not model]
    known = {id(x) for x in with_parts([model.config])}
    if not (parts := [x for x in parts if id(x.config) not in known]):
        return model.config
    config = copy.deepcopy(model.config)
    for part in parts:
        places = [x for x in with_parts([config]) if type(x) is type(part.config)]
        if len(places) != 1:
            reports.tell_what_to_call(part, "The saved files do")
            continue
        for to, source in zip(with_parts(places), with_parts([part.config]), strict=True):
            for name in (IMPLEMENTATION, *SETTINGS):
                vars(to).pop(name, None)
                vars(to).update({name: vars(source)[name]} if name in vars(source) else {})
    return config
