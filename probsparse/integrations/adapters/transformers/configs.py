"""A model's configs, which say how its attention runs and are what gets saved of that."""

import copy
from typing import Any

from torch import nn
from transformers import PretrainedConfig, PreTrainedModel

from ... import changes, protocol, report
from . import names
from .names import IMPLEMENTATION, ORIGINALS, SAVED, SAVED_KEYS, SETTINGS


def sub_configs(config: Any) -> dict[str, Any]:
    found = {name: getattr(config, name, None) for name in config.sub_configs}
    return {name: x for name, x in found.items() if isinstance(x, PretrainedConfig)}


def with_parts(configs: list[Any]) -> list[Any]:
    found = list(configs)
    for config in found:  # which grows
        found += sub_configs(config).values()
    return list({id(x): x for x in found}.values())


def _held(module: nn.Module) -> dict[str, Any]:
    return {name: x for name, x in vars(module).items() if isinstance(x, PretrainedConfig)}


def of(model: nn.Module) -> list[Any]:
    return with_parts([x for module in model.modules() for x in _held(module).values()])


def detach(model: nn.Module) -> None:
    """Gives the model configs of its own, since other models may have been built from the same."""
    records = [vars(x).pop(ORIGINALS, ()) for x in model.modules()]
    earlier = {id(own): original for record in records for own, original in record}
    before, copies = of(model), dict[int, Any]()
    for module in model.modules():
        vars(module).update({name: copy.deepcopy(x, copies) for name, x in _held(module).items()})
    vars(model)[ORIGINALS] = [(copies[id(x)], earlier.get(id(x), x)) for x in before]


def reattach(model: nn.Module) -> None:
    """Gives a dense model its first configs back, unless they or its own have changed since."""
    pairs = vars(model).pop(ORIGINALS)
    if all(
        own.to_dict() == first.to_dict()
        and vars(own)[IMPLEMENTATION] == vars(first)[IMPLEMENTATION]
        for own, first in pairs
    ):
        firsts = {id(own): first for own, first in pairs}
        for module in model.modules():
            vars(module).update({name: firsts[id(x)] for name, x in _held(module).items()})


def use_own_attention(module: nn.Module, implementation: str) -> None:
    """Gives the module and those within it their own attention, in place of ours."""
    copies: dict[int, Any] = {}
    for part in module.modules():
        for name, config in _held(part).items():
            vars(part)[name] = own = copies.setdefault(id(config), copy.copy(config))
            vars(own)[IMPLEMENTATION] = implementation
            remove_settings(own)


def remove_settings(config: Any) -> None:
    for name in (*SETTINGS, *SAVED_KEYS):
        vars(config).pop(name, None)


def write_names(config: Any) -> None:
    """Puts the attention's name where a config.json will hold it.

    transformers reads the attention's name from a config.json, but never writes it. It does write
    every other attribute, so the name becomes one.
    """
    for part in with_parts([config]):
        own, saved = vars(part), _saved_implementation(part)
        for key in SAVED_KEYS:
            own.pop(key, None)
            own.update({key: saved} if saved else {})
        if names.is_ours(part):
            part.probsparse_variant, part.probsparse_factor = names.settings(part)


def _saved_implementation(config: Any) -> Any:
    """Returns our name, or a name for each sub-config where only some of them are sparse."""
    if vars(config).get("probsparse_informer"):
        return SAVED
    parts = {name: _saved_implementation(x) for name, x in sub_configs(config).items()}
    if not names.is_ours(config):
        return {name: x for name, x in parts.items() if x}
    if all(x == SAVED for x in parts.values()):
        return SAVED
    return {"": SAVED} | {name: x or None for name, x in parts.items()}


def record_skipped(model: Any) -> None:
    """Names in each config the skipped modules of the outermost model that has it.

    The names lack the base model's prefix, so that they hold under any head.
    """
    owners = [x for x in model.modules() if isinstance(x, PreTrainedModel)]
    for owner in reversed(owners):
        vars(owner.config).pop("probsparse_skip", None)
        if skipped := report.outermost_skipped(owner):
            owner.config.probsparse_skip = [_bare(owner, name) for name in skipped]


def mark_skipped(model: Any) -> None:
    if (listed := getattr(model.config, "probsparse_skip", None)) is None:
        return
    found = [x for name, x in model.named_modules() if {name, _bare(model, name)} & {*listed}]
    skipped = {x for outer in found for x in outer.modules()}
    for module in model.modules():  # an inner model with the same config may have misread a name
        if module in skipped or changes.is_skipped(module):
            changes.keep_dense(module, protocol.SKIPPED.reason if module in skipped else "")


def _bare(model: Any, name: str) -> str:
    prefix = model.base_model_prefix or "model"  # transformers 4 gives LLaVA and its like none
    return name.removeprefix(f"{prefix}.")
