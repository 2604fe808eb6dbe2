"""The Yformer forecaster, on the kernels of probsparse."""

import importlib
from typing import TYPE_CHECKING, Any

from . import extra, stored
from .errors import InputError

if TYPE_CHECKING:
    from .forecaster import Forecaster
    from .reading.reader import read_series

__all__ = ["Forecaster", "InputError", "read_series"]

stored.install()

# Imported on first use, so that `yformer --help` does not wait for torch and pandas.
_HOMES = {"Forecaster": ".forecaster", "read_series": ".reading.reader"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'yformer' has no attribute {name!r}")
    extra.require()
    return getattr(importlib.import_module(_HOMES[name], __name__), name)
