"""The models, as plain nn.Modules."""

from .informer import Informer, InformerConfig
from .prediction import Prediction
from .tsd import TSD, TSDConfig
from .yformer import Yformer, YformerConfig

__all__ = [
    "TSD",
    "Informer",
    "InformerConfig",
    "Prediction",
    "TSDConfig",
    "Yformer",
    "YformerConfig",
]
