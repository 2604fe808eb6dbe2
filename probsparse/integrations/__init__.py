"""Adapters for other libraries. That for transformers is imported on first use.

`integrations.informer.ProbAttention` takes the place of the Informer family's own class.
`integrations.transformers.register` is `probsparse.register`.
"""

import importlib
from types import ModuleType

_ADAPTERS = ("informer", "transformers")


def __getattr__(name: str) -> ModuleType:
    if name not in _ADAPTERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")
