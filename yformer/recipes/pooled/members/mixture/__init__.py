"""A small network that mixes simple forecasts, step by step, and gives quantiles."""

from .member import Mixture

__all__ = ["Mixture"]
