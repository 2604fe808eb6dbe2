"""Has `save_pretrained` write what a model needs in order to load as it was saved."""

import copy
import functools
from collections.abc import Callable
from typing import Any

from transformers import PreTrainedModel

from ... import protocol, report
from . import configs, names
from .names import IMPLEMENTATION, SAVED_KEYS, SETTINGS


@functools.cache
def install(prepare_loading: Callable[[], None]) -> None:
    """Wraps `save_pretrained`, so that a saved config names our attention.

    The method is wrapped on the class, since the model around a converted part must save that
    part's settings too, and we never see that model.
    """
    save = PreTrainedModel.save_pretrained

    @functools.wraps(save)
    def save_pretrained(model: Any, *arguments: Any, **options: Any) -> Any:
        if not any(map(_concerns_us, configs.of(model))) and not protocol.settings_of(model):
            return save(model, *arguments, **options)
        prepare_loading()  # this process may go on to load the files
        if any(map(_was_swapped, model.modules())):
            report.tell_what_to_call(model, "For some of its modules, the saved files do")
        own, model.config = model.config, _with_detached_parts(model)
        try:
            configs.write_names(model.config)
            return save(model, *arguments, **options)
        finally:
            model.config = own

    PreTrainedModel.save_pretrained = save_pretrained


def _concerns_us(config: Any) -> bool:
    return names.is_ours(config) or any(x in vars(config) for x in (*SETTINGS, *SAVED_KEYS))


def _was_swapped(module: Any) -> bool:
    """Tells whether `convert` made it sparse in a way that no config records."""
    is_sparse = any(x.settings(module) for x in protocol.ADAPTERS)
    by_config = names.is_ours(vars(module).get("config")) and names.VARIANT not in vars(module)
    built_so = getattr(module, "_converted", None) is False
    return is_sparse and not (by_config or built_so)


def _state(config: Any) -> list[tuple[bool, dict[str, Any]]]:
    return [
        (names.is_ours(x), {name: vars(x)[name] for name in SETTINGS if name in vars(x)})
        for x in configs.with_parts([config])
    ]


def _with_detached_parts(model: Any) -> Any:
    """Returns the config to save.

    A part that was converted or reverted alone has the latest settings.
    """
    known, config = {id(x) for x in configs.with_parts([model.config])}, model.config
    parts = [x for x in model.modules() if isinstance(x, PreTrainedModel)][1:]
    for part in (x for x in parts if id(x.config) not in known):
        known |= {id(x) for x in configs.with_parts([part.config])}
        places = [x for x in configs.with_parts([config]) if type(x) is type(part.config)]
        if any(_state(x) == _state(part.config) for x in places):
            continue
        # Such as the two stacks of one encoder-decoder model, which would both get the settings.
        others = (x for x in parts if type(x.config) is type(part.config))
        if len(places) != 1 or any(_state(x.config) != _state(part.config) for x in others):
            report.tell_what_to_call(part, "The saved files do")
            continue
        copies: dict[int, Any] = {}
        config = copy.deepcopy(config, copies)
        targets = configs.with_parts([copies[id(places[0])]])
        for to, source in zip(targets, configs.with_parts([part.config]), strict=True):
            configs.remove_settings(to)
            vars(to).update({x: y for x, y in vars(source).items() if x in SETTINGS})
            vars(to)[IMPLEMENTATION] = vars(source)[IMPLEMENTATION]
    return config
