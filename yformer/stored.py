"""Lets what earlier releases pickled find the classes that it names.

A model's layers are found in their new places. A forecaster's network comes back as a shell that
only holds its numbers, which `pipeline/migrate.py` moves into today's classes. A forecaster is now
pickled as the contents of its saved file, so this table grows only with the models' layers.
"""

import functools
import pkgutil
import sys
from types import ModuleType

_NETWORK = "yformer.pipeline.migrate:PickledNetwork"
_RECORD = "types:SimpleNamespace"
_TIME_CONV = "yformer.models.blocks:TimeConv"
_DROPOUT = "torch.nn:Dropout"

# For each module that is gone, the names that it had and where each is now.
_GONE = {
    "fitted": {"Fitted": _RECORD},
    "intervals": {"Intervals": _RECORD},
    "models.convolution": {"Pointwise": "torch.nn:Linear", "TimeConv": _TIME_CONV},
    "models.dropout": {"Dropout": _DROPOUT},
    "networks": {"Corrected": _NETWORK, "Design": _RECORD, "Plain": _NETWORK},
    "networks.corrected": {"Corrected": _NETWORK},
    "networks.design": {"Design": _RECORD},
    "networks.ensemble": {"Ensemble": _NETWORK},
    "networks.mixture": {"Mixture": _NETWORK, "MixtureConfig": _RECORD},
    "networks.network": {"Plain": _NETWORK},
    "recipes.default.corrected": {"Corrected": _NETWORK},
    "recipes.default.ensemble": {"Ensemble": _NETWORK},
    "recipes.default.mixture": {"Mixture": _NETWORK, "MixtureConfig": _RECORD},
    "recipes.default.pool": {"Pool": _NETWORK},
    "recipes.default.trees": {"Trees": "yformer.pipeline.migrate:PickledTrees"},
    "recipes.default.untrained": {"UntrainedConfig": _RECORD},
}
# The old names in modules that are still there. Each sets `__getattr__ = stored.finder(__name__)`.
_LEFT = {
    "linear": {"Blend": _NETWORK, "Linear": _NETWORK},
    "models.blocks": {"Dropout": _DROPOUT},
}


def _find(homes: dict[str, str], name: str) -> type:
    if name not in homes:
        raise AttributeError(name)
    found: type = pkgutil.resolve_name(homes[name])
    return found


def finder(module: str) -> functools.partial[type]:
    return functools.partial(_find, (_GONE | _LEFT)[module.removeprefix("yformer.")])


def restore_informer_config(config: object, state: dict[str, object]) -> None:
    """Unpickles a config. One from 0.1.0 names no decoder, and had the one that sums."""
    vars(config).update({"decoder": "informer"} | state)


def install() -> None:
    for name in _GONE:
        sys.modules[f"yformer.{name}"] = module = ModuleType(f"yformer.{name}")
        vars(module)["__getattr__"] = finder(name)
