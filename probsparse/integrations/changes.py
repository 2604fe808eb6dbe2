"""How `convert` changes a module, so that `revert` or an error can undo that."""

import contextlib
import copy
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import nn

from .protocol import SKIPPED

# Pickled models hold these two attributes. The first has the values that were replaced, with ...
# for none. The second has the reason why a module stays dense.
BEFORE = "_probsparse_before"
DENSE = "_probsparse_dense"
_TABLES = (
    "_forward_pre_hooks",
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks",
    "_state_dict_pre_hooks",
)
# A trial seeds torch's generator and puts its state back, which two at once would mix up.
_generator_lock = threading.RLock()


def change(module: nn.Module, kind: type | None = None, **attributes: object) -> None:
    own = vars(module)
    replaced = {name: own.get(name, ...) for name in attributes}
    if kind is not None and kind is not type(module):
        replaced["__class__"], module.__class__ = type(module), kind
    own.update(attributes, **{BEFORE: replaced | own.get(BEFORE, {})})


def undo(module: nn.Module, ours: type | None = None) -> None:
    """Undoes `change`. `ours` is the class that `change` gave the module, if it gave one."""
    for name, value in vars(module).pop(BEFORE, {}).items():
        if name == "__class__":
            replace_class(module, ours or type(module), value)
        elif value is ...:
            vars(module).pop(name, None)
        else:
            vars(module)[name] = value


def replace_class(module: nn.Module, old: type, new: type) -> None:
    """Gives the module the class `new` in place of `old`.

    torch gives a module a subclass of its own for a parametrization, or for FSDP. Such a subclass
    is made again on the new class, so that what it added stays.
    """

    def rebased(kind: type) -> type:
        if kind is old or not issubclass(kind, old):
            return new if kind is old else kind
        bases = tuple(map(rebased, kind.__bases__))
        name = kind.__name__.replace(old.__name__, new.__name__)
        return types.new_class(name, bases, exec_body=lambda body: body.update(vars(kind)))

    module.__class__ = rebased(type(module))


def own_class(module: nn.Module) -> type:
    """Returns the module's class, without the subclasses that torch lays over it."""
    kind = type(module)
    while kind.__module__.startswith(("torch.nn.utils.parametrize", "torch.distributed.fsdp")):
        if (base := kind.__bases__[-1]) is nn.Module or not issubclass(base, nn.Module):
            break
        kind = base
    return kind


def remove_hooks(module: nn.Module, *functions: Callable[..., Any]) -> None:
    for hooks in (module._forward_pre_hooks, module._state_dict_pre_hooks):
        for number, hook in list(hooks.items()):
            if any(getattr(hook, "func", hook) is x for x in functions):
                del hooks[number]
                module._forward_pre_hooks_with_kwargs.pop(number, None)


def why_dense(module: nn.Module) -> str:
    return getattr(module, DENSE, "")


def is_skipped(module: nn.Module) -> bool:
    return why_dense(module) == SKIPPED.reason


def keep_dense(module: nn.Module, reason: str) -> None:
    """Records why the module stays dense. An empty reason lets the module run sparse again."""
    vars(module).pop(DENSE, None)
    vars(module).update({DENSE: reason} if reason else {})


@contextlib.contextmanager
def seeded(devices: Iterable[torch.device] = ()) -> Iterator[None]:
    """Gives torch's generators their state back afterwards."""
    with _generator_lock, torch.random.fork_rng(list(devices)):
        torch.default_generator.manual_seed(0)
        yield


def snapshot(modules: Iterable[nn.Module]) -> Callable[[], None]:
    """Returns a function that gives the modules back their classes, attributes and hooks."""
    states = [
        (x, type(x), dict(vars(x)), {name: copy.copy(vars(x)[name]) for name in _TABLES})
        for x in modules
    ]

    def restore() -> None:
        for module, kind, attributes, tables in states:
            if type(module) is not kind:
                module.__class__ = kind
            own = vars(module)
            # Offloading hooks rewrap `forward` as the model first runs, and rely on that.
            kept = {"forward": own["forward"]} if "forward" in own else {}
            for name in own.keys() - attributes.keys():
                del own[name]
            own.update(attributes | kept)
            for name, old in tables.items():  # a user's handles refer to these very dictionaries
                attributes[name].clear()
                attributes[name].update(old)

    return restore
