"""Lets pickles from earlier releases find the classes that have moved since."""

import pkgutil
import sys
from types import ModuleType

_OLD_MODULES = (
    "fitted intervals models.convolution models.dropout networks networks.corrected "
    "networks.design networks.ensemble networks.mixture networks.network"
)
_DEFAULT = "yformer.recipes.default"
_HOMES = {
    "Corrected": f"{_DEFAULT}.corrected:Corrected",
    "Design": "yformer.recipes.design:Design",
    "Dropout": "torch.nn:Dropout",
    "Ensemble": f"{_DEFAULT}.ensemble:Ensemble",
    "Fitted": "yformer.pipeline.saved:Fitted",
    "Intervals": "yformer.pipeline.intervals:Intervals",
    "Mixture": f"{_DEFAULT}.mixture:Mixture",
    "MixtureConfig": f"{_DEFAULT}.mixture:MixtureConfig",
    "Plain": "yformer.recipes.paper:Plain",
    "Pointwise": "torch.nn:Linear",
    "TimeConv": "yformer.models.blocks:TimeConv",
}


def find(name: str) -> type:
    """This is the `__getattr__` of each module that a class has left."""
    if name not in _HOMES:
        raise AttributeError(name)
    return pkgutil.resolve_name(_HOMES[name])


def register() -> None:
    for name in _OLD_MODULES.split():
        sys.modules[f"yformer.{name}"] = module = ModuleType(f"yformer.{name}")
        vars(module)["__getattr__"] = find
