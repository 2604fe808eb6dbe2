"""Exponential smoothing that needs no training. Each pair of a level and a slope is tried from
many origins within the history, and is weighed by its errors there."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .adjusted import LEAST_UNIT, mean

# Each is the rows over which a weight falls by e. The last weighs all rows alike.
_MEMORIES = (0.1, 1, 2.5, 6, 16, 48, 1e6)
# A slope runs between two of those levels. It has a gain, and the rows over which it levels off.
_SLOPES = ((0, 6, 0.0, 1), (2, 6, 0.5, 1e6), (2, 6, 1.0, 1e6), (2, 5, 1.0, 1e3), (1, 3, 1.0, 12))
_ORIGINS, _LEADS = 48, 6
_FEWEST_ROWS = 3  # before an origin
# A pair's weight is its mean error to the power of minus this, times the root of the independent
# errors behind it.
_SHARPNESS = 3.0
_FAR = 20  # a level's weight is halved at a lead of so many times its memory


class Smoothed(NamedTuple):
    """Each is [B, horizon]."""

    forecast: Tensor
    error: Tensor  # the mean absolute error to expect


def smoothed(values: Tensor, present: Tensor, horizon: int, trends: bool = True) -> Smoothed:
    """Both are [B, history], and `present` is 1 where a value is real."""
    history, last = values.shape[1], values[:, -1:]
    values, like = values - last, values.new_tensor
    # The origins lie closer together near the end, and the last is that of the forecast.
    ages = np.unique(np.linspace(0, (history - 1) ** (2 / 3), _ORIGINS) ** 1.5 // 1)[::-1].copy()
    origins = history - 1 - like(ages).long()
    lags = (origins[:, None] - torch.arange(history, device=values.device)).float()
    fading = (-lags / like(_MEMORIES)[:, None, None]).clamp(-25, 0).exp() * (lags >= 0)

    def sums(x: Tensor, weights: Tensor) -> Tensor:
        return (x @ weights.flatten(0, 1).T).unflatten(1, fading.shape[:2])

    total = sums(present, fading).clamp(min=1e-20)  # [B, memories, origins]
    levels, delays = sums(values * present, fading) / total, sums(present, fading * lags) / total
    fast, slow, gains, reaches = zip(*_SLOPES[: None if trends else 1], strict=True)
    spans = (delays[:, slow, :] - delays[:, fast, :]).clamp(min=1)
    slopes = (levels[:, fast, :] - levels[:, slow, :]) / spans * like(gains)[:, None]

    def ahead(leads: Tensor, at: slice) -> Tensor:
        """[B, pairs, leads, origins]"""
        run = leads / (1 + leads / like(reaches)[:, None])
        run = delays[:, :, None, None, at] + run[:, :, None]
        return (levels[:, :, None, None, at] + slopes[:, None, :, None, at] * run).flatten(1, 2)

    nodes = np.unique(np.rint(np.linspace(1, horizon**0.5, _LEADS) ** 2))
    tried = like(nodes).clamp(max=max(history // 3, 1))
    places = origins + tried.long()[:, None]
    counted = (places < history) * (total[:, -1, None] > _FEWEST_ROWS - 0.5)
    places = places.clamp(max=history - 1)
    counted = counted * present[:, places]
    misses = (ahead(tried, slice(None)) - values[:, None, places]).abs_()
    errors = mean(misses, counted[:, None])[..., 0]  # [B, pairs, leads]
    evidence = (present.sum(1, keepdim=True) / tried).minimum(counted.sum(2)).sqrt()
    memories = like(_MEMORIES).clamp(min=1).repeat_interleave(len(gains))[:, None]
    prior = -(like(nodes) / (_FAR * memories)).log1p()
    weights = (prior - _SHARPNESS * evidence[:, None] * (errors + LEAST_UNIT / 100).log()).softmax(
        1
    )

    forecast = (weights * ahead(like(nodes), slice(-1, None))[..., 0]).sum(1) + last
    error = (weights * errors).sum(1) * (like(nodes) / tried).sqrt()
    # Too few rows to try a lead on leave it the error of a random walk.
    walk = mean(values.diff().abs(), present[:, 1:]) * like(nodes).sqrt()
    error = error.lerp(walk, 1 / (1 + counted.sum(2)))
    steps = np.arange(1, horizon + 1)
    between = like(np.array([np.interp(steps, nodes, x) for x in np.eye(len(nodes))]))
    return Smoothed(forecast @ between, error @ between)
