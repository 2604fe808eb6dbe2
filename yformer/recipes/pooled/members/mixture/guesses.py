"""Simple forecasts from one target's history, and the traits by which to choose among them.

Nothing here is learned. All values count from the history's last one, in units of its typical
change, so they are the same however the series was standardised.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ...weighting import LEAST_UNIT, fading, squash

_FLAT = 1e-5  # A history with a smaller mean change is constant, in deviations of the whole series.
_FLAT_UNIT = 0.5  # It then counts in this unit.
_SLOW = 0.95  # the weight that a turn keeps with each later one, in a season that changes slowly
_FAST = 0.65  # in one that changes quickly
_OUTER = 0.8  # and in a second, longer season
_BINS = 16  # stretches of the history whose means are traits
_RECENT = 48  # rows that are traits themselves
# The five speeds of smoothing are the rows over which a weight falls by e.
_MEMORIES = (0.1, 1.5, 5)
_MEDIUM_MEMORY = 16  # or one season
_LONG_MEMORY = 64  # or _LONG_SEASONS
_LONG_SEASONS = 4  # The long memory spans at least this many seasons.
LAST = 0  # the place of the last value among the smoothing's speeds
SHORT = 2  # of a short memory
MEDIUM = 3  # of a medium one
LONG = 4  # of a long one
_PAST_SEASONS = 3  # This many are guesses as they were.
_FEWEST_TURNS = 1.5  # With fewer, the typical change is that over a step.
_MOST_SEASONAL_CHANGE = 2  # times the change over a step
_TINY = 1e-3  # typical changes; it is as good as zero
_LEAST_GROWTH = -0.9  # of a phase, in a season that multiplies
_MOST_GROWTH = 9  # A season multiplies by at most ten.
_LEAST_LAG_VARIANCE = 0.25  # that of two neighbouring rows
_SLOPE_GAIN = 5  # The gains bring traits to a size near 1.
_ECHO_GAIN = 3  # It scales an input, and saved weights depend on it.
_ZEROS_GAIN = 2  # It scales an input too.
_LOG_OFFSET = 0.02  # It keeps the logarithm of a smooth history's roughness finite.


def _mean(x: Tensor, weights: Tensor) -> Tensor:
    return (x * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True).clamp(min=1)


class _Season(NamedTuple):
    """A value is its level times `factor`, plus `offset`. Each is [B, phases], from the origin."""

    factor: Tensor
    offset: Tensor

    def removed(self, values: Tensor) -> Tensor:
        length, phases = values.shape[1], self.factor.shape[1]
        factor, offset = (x.repeat(1, length // phases + 1)[:, -length:] for x in self)
        return (values - offset) / factor

    def restored(self, levels: Tensor, steps: Tensor) -> Tensor:
        """Puts the season on [B, levels], and returns [B, steps, levels]."""
        factor, offset = (x[:, steps % x.shape[1], None] for x in self)
        return torch.addcmul(offset, levels[:, None], factor)


class Guesses:
    """Exponential smoothing at five speeds, with seasons that add, multiply or are absent; the
    last seasons, as they were and shifted to today's level; and four slopes."""

    def __init__(
        self, values: Tensor, present: Tensor, zero: Tensor, seasons: tuple[int, ...]
    ) -> None:
        """Makes the guesses for a batch of histories.

        The first three are as in `Inputs`, with one target.
        """
        self.present, self.seasons, self.history = present.float(), seasons, values.shape[1]
        self.last, self.count = values[:, -1:], self.present.sum(1, keepdim=True)
        self.unit = self._typical_change(values)
        self.values = (values - self.last) / self.unit
        self.zero = (zero[:, None] - self.last) / self.unit
        self.positive = self.values.amin(1, keepdim=True) >= self.zero - _TINY

        season = seasons[0] if seasons else 1
        self.lag = torch.arange(self.history - 1, -1, -1.0, device=values.device)
        seasonal = max(_MEDIUM_MEMORY, season), max(_LONG_MEMORY, _LONG_SEASONS * season)
        memories = values.new_tensor([*_MEMORIES, *seasonal])
        self.fading = fading(self.lag, memories[:, None])

        flat = _Season(torch.ones_like(self.last), torch.zeros_like(self.last))
        self.patterns = [flat, *(x for n in seasons for x in self._patterns(n))]
        self.adjusted = torch.stack([x.removed(self.values) for x in self.patterns], 1)
        self.levels = self._smoothed(self.adjusted, self.present)  # [B, patterns, speeds]
        usual = 2 if seasons else 0  # the season that multiplies and changes slowly
        self.plain, self.level = self.adjusted[:, usual], self.levels[:, usual, SHORT, None]
        self.changes = self.plain.diff() * self.present[:, :-1]
        self.slopes, self.scatter = self._lines()
        self.shifts = [  # since a season ago, at each speed
            self._smoothed(
                (self.values[:, n:] - self.values[:, :-n])[:, None], self.present[:, :-n]
            )
            for n in seasons
        ]

    def ahead(self, steps: Tensor) -> Tensor:
        """Returns the guesses, [B, steps, guesses]."""
        parts = [x.restored(self.levels[:, i], steps) for i, x in enumerate(self.patterns)]
        for season, shifts in zip(self.seasons, self.shifts, strict=True):
            earlier = [self.values.new_zeros(())]
            for turns in range(1, min(self.history // season, _PAST_SEASONS) + 1):
                at = self.history - turns * season + steps % season
                earlier.append(self.values[:, at].where(self.present[:, at] > 0, earlier[-1]))
            growth = shifts[..., MEDIUM, None] * (1 + steps // season)[:, None]
            latest, shift = earlier[1][..., None], shifts[..., [LAST, SHORT, MEDIUM]]
            parts += [torch.stack(earlier[1:], 2), latest + shift, latest + growth]
        return torch.cat(parts, 2)

    def traits(self) -> Tensor:
        """Describes the history's roughness, trends, seasons and last rows, as [B, traits]."""
        present, paired, changes = self.present, self.present[:, :-1], self.changes
        roughness = self._smoothed(self.adjusted.diff().abs_(), paired)[..., SHORT:].flatten(1)
        seasonal = [self._change(self.values, n) for n in self.seasons]
        echo = _mean(changes[:, 1:] * changes[:, :-1], paired[:, :-1])
        bins = self.bins()
        distances = [
            self.zero,
            _SLOPE_GAIN * self.slopes,
            self.levels.flatten(1) - self.level,
            ((self.plain - self.level) * present) @ bins,
            changes.abs() @ bins[1:],
            (self.values[:, -_RECENT:] - self.level) * present[:, -_RECENT:],
        ]
        parts = [
            (torch.cat([roughness, self.scatter, *seasonal], 1) + _LOG_OFFSET).log(),
            squash(torch.cat(distances, 1)),
            _ECHO_GAIN * echo / (_mean(changes.square(), paired) + _TINY),
            _ZEROS_GAIN * _mean((self.values - self.zero).abs() < _TINY, present),
        ]
        return torch.cat(parts, 1)

    def bins(self) -> Tensor:
        """Returns [history, bins], which takes the means of stretches that grow with the lag."""
        ends = sorted({round(self.history ** (i / (_BINS - 1))) for i in range(_BINS)})
        edges, lag = self.lag.new_tensor([0, *ends]), self.lag[:, None]
        return ((lag >= edges[:-1]) & (lag < edges[1:])) / edges.diff()

    def _change(self, values: Tensor, lag: int) -> Tensor:
        both = self.present[:, lag:] * self.present[:, :-lag]
        return _mean((values[:, lag:] - values[:, :-lag]).abs_(), both)

    def _typical_change(self, values: Tensor) -> Tensor:
        """Returns the mean change over a season, or twice that over a step if this is less."""
        change = self._change(values, 1)
        unit = change
        for season in self.seasons[:1]:
            seasonal = self._change(values, season).minimum(_MOST_SEASONAL_CHANGE * change)
            unit = seasonal.where(self.count >= _FEWEST_TURNS * season, change)
        return unit.where(change >= _FLAT, _FLAT_UNIT) + LEAST_UNIT

    def _smoothed(self, values: Tensor, present: Tensor) -> Tensor:
        """Returns the last levels of [B, n, length], as [B, n, speeds]."""
        faded = self.fading[:, self.history - present.shape[1] :]
        weights = F.linear(present, faded)[:, None].clamp(min=1e-20)
        return F.linear(values * present[:, None], faded) / weights

    def _patterns(self, season: int) -> list[_Season]:
        """Finds seasonal patterns in the residuals of a centred moving average with flat ends."""
        history, turns = self.history, math.ceil(self.history / season)
        sums = F.pad(self.values.cumsum(1), (1, 0))
        centres = (history - 1 - season // 2 - self.lag).maximum(history - self.count)
        trend = (sums[:, season:] - sums[:, :-season]) / season
        trend = trend.gather(1, centres.clamp(max=history - season).long())

        inner = season == self.seasons[0]
        keeps = self.lag.new_tensor([_SLOW, _FAST] if inner else [_OUTER])
        weights = keeps[:, None] ** self.lag[-turns:]

        def by_phase(x: Tensor) -> Tensor:
            return weights @ F.pad(x, (turns * season - history, 0)).unflatten(1, (turns, season))

        residual = by_phase((self.values - trend) * self.present)
        offsets = residual / by_phase(self.present).clamp(min=1e-9)
        added = _Season(torch.ones_like(offsets[:, 0]), offsets[:, 0])
        if not inner:
            return [added]
        positive, height = self.positive[..., None], by_phase((trend - self.zero) * self.present)
        growth = (positive * residual / height.clamp(min=_TINY)).clamp(_LEAST_GROWTH, _MOST_GROWTH)
        offsets = offsets * ~positive - self.zero[..., None] * growth
        return [added, *(_Season(1 + growth[:, i], offsets[:, i]) for i in (0, 1))]

    def _lines(self) -> tuple[Tensor, Tensor]:
        """Returns the slopes at three speeds and the mean change, and then the deviations."""
        powers = torch.cat([self.fading[SHORT:] * (-self.lag) ** n for n in range(3)])
        x = self.plain * self.present
        sums = torch.cat([F.linear(y, powers) for y in (self.present, x, x * x)], 1).view(-1, 9, 3)
        _, mean_t, tt, mean_x, tx, _, xx, *_ = (sums / sums[:, :1].clamp(min=1e-20)).unbind(1)
        slopes = (tx - mean_t * mean_x) / (tt - mean_t**2).clamp(min=_LEAST_LAG_VARIANCE)
        drift = _mean(self.changes, self.present[:, :-1])
        return torch.cat([slopes, drift], 1), (xx - mean_x**2).clamp(min=0).sqrt()
