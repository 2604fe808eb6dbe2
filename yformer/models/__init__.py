"""The networks, as plain nn.Modules."""

from typing import Any

from .prediction import Prediction
from .yformer import Yformer, YformerConfig

__all__ = ["Prediction", "Yformer", "YformerConfig"]

MODELS: dict[str, tuple[Any, Any]] = {"yformer": (Yformer, YformerConfig)}
