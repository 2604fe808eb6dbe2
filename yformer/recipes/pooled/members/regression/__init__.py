"""Ridge regressions on several histories, whose blend the recipe's model learns to correct."""

from .member import Regression

__all__ = ["Regression"]
