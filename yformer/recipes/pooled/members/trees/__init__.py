"""Gradient-boosted trees that correct the smoothing's forecast, with a row for each step ahead.
They find what is not linear in the predictors and the calendar."""

from .member import Trees

__all__ = ["Trees"]
