"""What the core asks of a library's adapter, and what it gets back."""

import enum
from typing import Any, NamedTuple

from torch import nn

from .. import variants


class Status(enum.Enum):
    SPARSE = enum.auto()
    KEPT = enum.auto()  # it stays as it is, and the user expects that
    DENSE = enum.auto()  # we cannot serve this attention
    CLOSED = enum.auto()  # its kind of model does not let its attention be replaced


class Outcome(NamedTuple):
    """What became of one attention module."""

    status: Status
    reason: str = ""  # why it is not sparse


SPARSE = Outcome(Status.SPARSE)
SKIPPED = Outcome(Status.KEPT, "it is skipped")
Outcomes = dict[nn.Module, Outcome]


class Settings(NamedTuple):
    variant: str = variants.DROP_IN
    factor: int = variants.DEFAULT_FACTOR


class Request(NamedTuple):
    """A call of `convert`. A setting of None leaves each module its own."""

    model: nn.Module
    names: dict[nn.Module, str]
    variant: str | None
    factor: int | None

    def name(self, module: nn.Module) -> str:
        return self.names[module] or "model"

    def settings(self, own: Settings | None) -> Settings:
        own = own or Settings()
        return Settings(self.variant or own.variant, self.factor or own.factor)


class Call(NamedTuple):
    model: nn.Module
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class Adapter:
    """An adapter overrides what its library needs. It must not import that library before it has
    met one of its objects."""

    def matches(self, module: nn.Module) -> bool:
        """Tells whether to offer it the module, unless an earlier adapter has given its outcome."""
        return False

    def convert(self, module: Any, request: Request) -> Outcomes:
        """Converts the module, and gives the outcome of each attention module that it took."""
        return {}

    def skip(self, module: Any, request: Request) -> Outcomes:
        """Takes the place of `convert` for a module that the user wants dense."""
        self.revert(module)
        return {module: SKIPPED}

    def surround(self, module: nn.Module, request: Request) -> None:
        """Changes a layer around the attention. It gets every module, once all are converted."""

    def revert(self, module: nn.Module) -> None:
        """Undoes its own changes. It gets every module, the outer ones first."""

    def make_dense(self, module: nn.Module) -> None:
        """Does what `revert` does, but also for a module that was built sparse."""
        self.revert(module)

    def settings(self, module: nn.Module) -> Settings | None:
        """Returns the settings of a module that runs sparse, and has a choice of variant."""
        return None

    def is_sparse_by_design(self, module: nn.Module) -> bool:
        """Tells whether the library's own attention is ProbSparse, and so has no dense form."""
        return False

    def models_in(self, holder: object) -> list[nn.Module]:
        """Returns the models of an object that is no nn.Module, such as a pipeline."""
        return []

    def call_of(self, holder: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call | None:
        """Returns the model's own call, where a user gives the holder texts or other raw inputs."""
        return None

    def saved_model(self, model: nn.Module) -> nn.Module | None:
        """Returns the model within a wrapper whose weights the wrapper saves."""
        return None

    def forgetful_files(self, model: nn.Module) -> str:
        """Returns the name of the library's files for this model, if they would not record the
        variant."""
        return ""


ADAPTERS: list[Adapter] = []  # `adapters` fills this, in the order in which they are asked


def settings_of(model: nn.Module) -> Settings | None:
    """Returns the settings of the first module within it that runs sparse."""
    found = (adapter.settings(x) for x in model.modules() for adapter in ADAPTERS)
    return next(filter(None, found), None)


def is_sparse_by_design(model: nn.Module) -> bool:
    return any(adapter.is_sparse_by_design(x) for x in model.modules() for adapter in ADAPTERS)


def models_in(holder: object) -> list[nn.Module]:
    if isinstance(holder, nn.Module):
        return [holder]
    if found := [x for adapter in ADAPTERS for x in adapter.models_in(holder)]:
        return found
    attributes = getattr(holder, "__dict__", {})
    held = [f".{name}" for name, x in attributes.items() if isinstance(x, nn.Module)]
    advice = f"; pass its {' or '.join(held)}" if held else ""
    raise TypeError(f"model must be an nn.Module, not {type(holder).__name__}{advice}")


def is_instance(x: object, library: str, name: str) -> bool:
    """Does what isinstance does, without importing the library."""
    kinds = type(x).__mro__
    return any(k.__name__ == name and k.__module__.partition(".")[0] == library for k in kinds)
