"""A distribution as its quantiles at fixed levels, which lie along the last axis."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .weighting import ramp

LEVELS = (0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99)
MEDIAN = LEVELS.index(0.5)
OUTER = 0.075  # A level that is nearer than this to 0 or 1 is an outer one.
_HELD = (0.04, 0.07)  # Between these weights, the outer quantiles come to hold a part of a mixture.
_APART = 1e-7  # in standardised values, where it is below float32's rounding


def pinball(quantiles: Tensor, actual: Tensor) -> Tensor:
    """Returns the pinball loss, averaged over the levels. `actual` has a last axis of 1."""
    errors = actual - quantiles
    return (errors * quantiles.new_tensor(LEVELS) + (-errors).relu()).mean(-1, keepdim=True)


def mean(quantiles: Tensor) -> Tensor:
    """Returns the mean. Each quantile stands for the probability that is nearest to its level."""
    levels = quantiles.new_tensor(LEVELS)
    edges = torch.cat([levels[:1] * 0, (levels[1:] + levels[:-1]) / 2, levels[:1] * 0 + 1])
    return (quantiles * edges.diff()).sum(-1, keepdim=True)


def at(quantiles: Tensor, wanted: Sequence[float]) -> Tensor:
    """Returns the quantiles at other levels, by interpolating and extrapolating in log odds."""
    given, odds = (torch.tensor(x, dtype=torch.float64).logit() for x in (LEVELS, wanted))
    below = (torch.searchsorted(given, odds, right=True) - 1).clamp(0, len(LEVELS) - 2)
    part = ((odds - given[below]) / given.diff()[below]).to(quantiles)
    low, high = quantiles[..., below], quantiles[..., below + 1]
    between = low + (high - low) * part
    return between.where(part >= 1, between.minimum(high))  # or rounding could cross two


def holding_each(quantiles: Tensor, weights: Tensor) -> Tensor:
    """Returns the quantiles of a mixture, with outer ones that reach as far as each part's own.

    Otherwise a 90% interval would end in the middle of a part that has a tenth of the weight.
    """
    found = mixed(quantiles, weights)
    reached = found[..., None, :].lerp(quantiles, ramp(weights, *_HELD)[..., None])
    return reaching(found, reached.amin(-2), reached.amax(-2))


def reaching(quantiles: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Moves the outer quantiles out to `low` and `high`, where they fall short of those."""
    levels = quantiles.new_tensor(LEVELS)
    quantiles = quantiles.where(levels > OUTER, quantiles.minimum(low))
    return quantiles.where(levels < 1 - OUTER, quantiles.maximum(high)).sort().values


def mixed(quantiles: Tensor, weights: Tensor) -> Tensor:
    """Returns the quantiles of a mixture of [..., n, LEVELS], whose weights are [..., n]."""
    levels = torch.tensor([0, *LEVELS, 1], dtype=torch.float64, device=quantiles.device)
    lowest = 2 * quantiles[..., :1] - quantiles[..., 1:2]
    highest = 2 * quantiles[..., -1:] - quantiles[..., -2:-1]
    # Equal quantiles are parted a little, so that each distribution function has a slope.
    knots = torch.cat([lowest, quantiles, highest], -1).double() + _APART * (levels - 0.5)
    points = knots.flatten(-2).sort().values
    each = points[..., None, :].expand(*knots.shape[:-1], -1)
    reached = (_interpolated(each, knots, levels.expand_as(knots)) * weights[..., None]).sum(-2)
    wanted = levels[1:-1].expand(*points.shape[:-1], -1)
    found = _interpolated(wanted, reached.cummax(-1).values, points).to(quantiles)
    return found.maximum(quantiles.amin(-2)).minimum(quantiles.amax(-2))


def _interpolated(x: Tensor, xs: Tensor, ys: Tensor) -> Tensor:
    """Interpolates along the last axis as `numpy.interp` does."""
    above = torch.searchsorted(xs.contiguous(), x.contiguous()).clamp(1, xs.shape[-1] - 1)
    left, right = xs.gather(-1, above - 1), xs.gather(-1, above)
    part = ((x - left) / (right - left)).nan_to_num().clamp(0, 1)
    return ys.gather(-1, above - 1).lerp(ys.gather(-1, above), part)
