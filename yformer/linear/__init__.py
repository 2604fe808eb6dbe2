"""Ridge regressions: the baseline to beat, and the default recipe's linear part."""

from .modules import Blend, Linear  # 0.1.0's pickles name them here

__all__ = ["Blend", "Linear"]
