"""A distribution as its quantiles at fixed levels, which lie along the last axis."""

from collections.abc import Sequence

import torch
from torch import Tensor

LEVELS = (0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99)
MEDIAN = LEVELS.index(0.5)


def pinball(quantiles: Tensor, actual: Tensor) -> Tensor:
    """The pinball loss, averaged over the levels. `actual` has a last axis of 1."""
    errors = actual - quantiles
    return (errors * quantiles.new_tensor(LEVELS) + (-errors).relu()).mean(-1, keepdim=True)


def mean(quantiles: Tensor) -> Tensor:
    """Each quantile stands for the probability that is nearest to its level."""
    levels = quantiles.new_tensor(LEVELS)
    edges = torch.cat([levels[:1] * 0, (levels[1:] + levels[:-1]) / 2, levels[:1] * 0 + 1])
    return (quantiles * edges.diff()).sum(-1, keepdim=True)


def at(quantiles: Tensor, wanted: Sequence[float]) -> Tensor:
    """The quantiles at other levels, by interpolating and extrapolating in log odds."""
    given, odds = (torch.tensor(x, dtype=torch.float64).logit() for x in (LEVELS, wanted))
    below = (torch.searchsorted(given, odds, right=True) - 1).clamp(0, len(LEVELS) - 2)
    part = ((odds - given[below]) / given.diff()[below]).to(quantiles)
    low, high = quantiles[..., below], quantiles[..., below + 1]
    between = low + (high - low) * part
    return between.where(part >= 1, between.minimum(high))  # or rounding could cross two
