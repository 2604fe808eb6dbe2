"""The networks, as plain nn.Modules."""

from .prediction import Prediction
from .yformer import Yformer, YformerConfig

__all__ = ["Prediction", "Yformer", "YformerConfig"]
