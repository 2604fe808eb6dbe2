"""How `convert` changes an object, so that `revert` or an error can undo that."""

import contextlib
import copy
from collections.abc import Iterable, Iterator
from typing import Any

from torch import nn

# Pickled models hold these two attributes. The first has the values that were replaced, with ...
# for none. The second has the reason why a module stays dense.
BEFORE, DENSE = "_probsparse_before", "_probsparse_dense"
SKIPPED = "it is skipped"
CLOSED = "does not let its attention be replaced"
_HOOKS = ("_forward_pre_hooks", "_forward_pre_hooks_with_kwargs", "_state_dict_pre_hooks")


def change(x: Any, kind: type | None = None, **attributes: object) -> None:
    own = vars(x)
    replaced = {name: own.get(name, ...) for name in attributes}
    if kind is not None and kind is not type(x):
        replaced["__class__"], x.__class__ = type(x), kind
    own.update(attributes, **{BEFORE: replaced | own.get(BEFORE, {})})


def undo(x: Any) -> bool:
    """Whether there was anything to undo."""
    before = vars(x).pop(BEFORE, {})
    for name, value in before.items():
        if name == "__class__":
            x.__class__ = value
        elif value is ...:
            vars(x).pop(name, None)
        else:
            vars(x)[name] = value
    return bool(before)


def remove_hooks(module: nn.Module) -> None:
    for hooks in (module._forward_pre_hooks, module._state_dict_pre_hooks):
        for number, hook in list(hooks.items()):
            if str(getattr(getattr(hook, "func", hook), "__module__", "")).startswith(
                "probsparse."
            ):
                del hooks[number]
                module._forward_pre_hooks_with_kwargs.pop(number, None)


def why_dense(module: nn.Module) -> str:
    return getattr(module, DENSE, "")


def keep_dense(module: nn.Module, reason: str) -> None:
    """An empty reason lets the module run sparse again."""
    vars(module).pop(DENSE, None)
    vars(module).update({DENSE: reason} if reason else {})


@contextlib.contextmanager
def all_or_none(modules: Iterable[nn.Module]) -> Iterator[None]:
    """On an error, the modules get back their classes, attributes and hooks."""
    states = [
        (x, type(x), dict(vars(x)), {name: copy.copy(vars(x)[name]) for name in _HOOKS})
        for x in modules
    ]
    try:
        yield
    except BaseException:
        for module, kind, attributes, hooks in states:
            if type(module) is not kind:
                module.__class__ = kind
            vars(module).clear()
            vars(module).update(attributes)
            for name, old in hooks.items():  # a user's handles refer to these very dictionaries
                attributes[name].clear()
                attributes[name].update(old)
        raise
