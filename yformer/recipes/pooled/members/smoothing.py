"""Exponential smoothing that needs no training. Each pair of a level and a slope is tried from
many origins within the history, and is weighed by its errors there."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...design import Design
from ..config import PoolConfig
from ..history import History
from ..quantiles import LEVELS
from ..weighting import LEAST_UNIT, fading, mean
from .protocol import Fit, Forecast, Member, Spread, Task


class _Slope(NamedTuple):
    """A slope runs between two of the levels, which are named by their places in _MEMORIES."""

    fast: int
    slow: int
    gain: float
    reach: float  # the rows over which it levels off


# Each is the rows over which a weight falls by e. The last weighs all rows alike.
_MEMORIES = (0.1, 1, 2.5, 6, 16, 48, 1e6)
_SLOPES = (
    _Slope(fast=0, slow=6, gain=0.0, reach=1),
    _Slope(fast=2, slow=6, gain=0.5, reach=1e6),
    _Slope(fast=2, slow=6, gain=1.0, reach=1e6),
    _Slope(fast=2, slow=5, gain=1.0, reach=1e3),
    _Slope(fast=1, slow=3, gain=1.0, reach=12),
)
_ORIGINS = 48  # that each pair is tried from
_LEADS = 6  # that it is tried at; the steps between them are interpolated
_FEWEST_ROWS = 3  # before an origin
# A pair's weight is its mean error to the power of minus this, times the root of the independent
# errors behind it.
_SHARPNESS = 3.0
_FAR = 20  # A level's weight is halved at a lead of this many times its memory.
_FLAT_UNIT = 0.5  # The unit of a history that never changed, in deviations of the whole series.
_FEW_ROWS = 4  # A series with fewer has shown little of how it varies,
_IGNORANCE = 0.05  # so each row that it lacks adds this share of its level to its errors.
_LOGISTIC_MEAN = 1.386  # the mean absolute value of the logistic distribution


class Smoothing(Member):
    name = "smoothing"
    prior_of_few = 0.55
    prior_of_many = 0.05
    learns = False
    always_asked = True
    never_negative: Tensor

    def __init__(self, design: Design, config: PoolConfig) -> None:
        super().__init__(design, config)
        self.register_buffer("never_negative", torch.zeros(config.targets, dtype=torch.bool))

    def fit(self, task: Task) -> Fit:
        self.never_negative.copy_(torch.tensor(task.prepared.schema.never_negative))
        return Fit()

    def forecast(self, history: History) -> Forecast:
        inputs, parts, found = history.inputs, history.parts, history.once(smoothed)
        logistic = found.unit.new_tensor(LEVELS).logit() / _LOGISTIC_MEAN
        bounded = self.never_negative[inputs.column] & parts.never_negative
        spread = Spread(
            offsets=found.error[..., None] * logistic,
            floor=inputs.zero.where(bounded, -torch.inf)[:, None, None],
            unit=found.unit[..., None],
        )
        rows = parts.present.sum(1, keepdim=True)
        level = (inputs.past[:, -1, :1] - parts.zero).abs()
        ignorance = _IGNORANCE * level * (_FEW_ROWS - rows).relu() / rows.clamp(min=1)
        return Forecast(
            found.forecast, spread=spread, extra_offsets=ignorance[..., None] * logistic
        )


class Smoothed(NamedTuple):
    forecast: Tensor  # [B, horizon]
    error: Tensor  # [B, horizon]: the mean absolute error to expect
    unit: Tensor  # [B, 1]: its mean over the horizon, which is never 0


def smoothed(history: History) -> Smoothed:
    """Smooths the adjusted history, and puts the effects and the seasons back on its forecast."""
    parts = history.parts
    trend, error = extrapolated(parts.adjusted, parts.present, history.config.horizon)
    forecast = parts.ahead(trend)
    error = (parts.ahead(trend + error) - forecast).maximum(error / 4)
    unit = error.mean(1, keepdim=True).where(parts.change > LEAST_UNIT / 100, _FLAT_UNIT)
    return Smoothed(forecast, error, unit + LEAST_UNIT)


def extrapolated(
    values: Tensor, present: Tensor, horizon: int, trends: bool = True
) -> tuple[Tensor, Tensor]:
    """Returns the forecast and the mean absolute error to expect, each [B, horizon].

    `values` and `present` are [B, history], and `present` is 1 where a value is real.
    """
    history, last, like = values.shape[1], values[:, -1:], values.new_tensor
    values = values - last
    # The origins lie closer together near the end, and the last is that of the forecast.
    ages = np.unique(np.linspace(0, (history - 1) ** (2 / 3), _ORIGINS) ** 1.5 // 1)[::-1].copy()
    origins = history - 1 - like(ages).long()
    lags = (origins[:, None] - torch.arange(history, device=values.device)).float()
    faded = fading(lags, like(_MEMORIES)[:, None, None]) * (lags >= 0)

    def sums(x: Tensor, weights: Tensor) -> Tensor:
        return (x @ weights.flatten(0, 1).T).unflatten(1, faded.shape[:2])

    total = sums(present, faded).clamp(min=1e-20)  # [B, memories, origins]
    levels = sums(values * present, faded) / total
    delays = sums(present, faded * lags) / total
    fast, slow, gains, reaches = zip(*(_SLOPES if trends else _SLOPES[:1]), strict=True)
    spans = (delays[:, slow, :] - delays[:, fast, :]).clamp(min=1)
    slopes = (levels[:, fast, :] - levels[:, slow, :]) / spans * like(gains)[:, None]

    def ahead(leads: Tensor, at: slice) -> Tensor:
        """Returns the forecasts from some origins, [B, pairs, leads, origins]."""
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
    scores = prior - _SHARPNESS * evidence[:, None] * (errors + LEAST_UNIT / 100).log()
    weights = scores.softmax(1)

    forecast = (weights * ahead(like(nodes), slice(-1, None))[..., 0]).sum(1) + last
    error = (weights * errors).sum(1) * (like(nodes) / tried).sqrt()
    # Too few rows to try a lead on leave it the error of a random walk.
    walk = mean(values.diff().abs(), present[:, 1:]) * like(nodes).sqrt()
    error = error.lerp(walk, 1 / (1 + counted.sum(2)))
    steps = np.arange(1, horizon + 1)
    between = like(np.array([np.interp(steps, nodes, x) for x in np.eye(len(nodes))]))
    return forecast @ between, error @ between
