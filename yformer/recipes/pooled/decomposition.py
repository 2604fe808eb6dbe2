"""Takes the known predictors' effects and the seasons off a history, and puts them back ahead.

Nothing here is learned: all comes from the window itself.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ...data.windows import Inputs
from .weighting import LEAST_UNIT, mean

MOST_REGRESSED = 32  # known channels; with more, a window has too few rows for their effects
_PENALTY = 10  # on a predictor's effect, in rows
_LEAST_PENALTY = 0.01  # It gives a constant predictor a solution too.
_FADING = 2  # In that regression, the oldest row's weight is lower by e to this power.
_ROUNDS = 2  # of that regression, each weighted by the last one's errors
_LONGEST_DIFFERENCE = 24  # Effects come from changes over a season of up to this many rows.

_TURNS = 4.5  # A season's weights fall by e over this many turns, or a horizon if that is longer.
_WEEKS = 16  # A week of days comes so often that it can be read over more turns.
_DAYS_IN_A_WEEK = (5, 6, 7)  # with and without closed weekends
_ROBUST_ROUNDS = 2  # They bring a phase's mean near its median, so that an odd turn counts less.
_LEAST_POSITIVE = 0.02  # A history may multiply if its least value is this share of its mean.
_SWELLS = 36  # A swell is the mean over this part of a season, on either side.
_LONE_TURN = 0.9  # A pattern that has this much of its weight in one turn was seen only once.


class Decomposition:
    """Effects and seasons add, or multiply where that predicts the history's next rows better.

    Each tensor is [B, steps], in standardised values.
    """

    def __init__(self, inputs: Inputs, seasons: tuple[int, ...], year: int) -> None:
        values = inputs.past[..., 0]
        self.zero = inputs.zero[:, None]
        self.present = inputs.present.float()
        self.history = values.shape[1]
        self.height = mean(values - self.zero, self.present).clamp(min=LEAST_UNIT)
        lowest = (values - self.zero).amin(1, keepdim=True)
        self.never_negative = lowest[:, 0] >= -LEAST_UNIT

        positive = lowest > _LEAST_POSITIVE * self.height
        paired = self.present[:, 1:] * self.present[:, :-1]
        tried, errors = [], []
        for self.multiplies in (torch.zeros_like(positive), positive):
            additive = self.to_additive(values)
            effects, pattern, inner = _parts(additive, self.present, inputs.known, seasons, year)
            rest = additive - (effects + pattern)[:, : self.history]
            guess = self.from_additive(rest[:, :-1] + (effects + pattern)[:, 1 : self.history])
            tried.append((effects, pattern, inner))
            errors.append(mean((guess - values[:, 1:]).abs(), paired))
        self.multiplies = positive & (errors[1] <= errors[0])
        self.effects, self.pattern, self.inner = (
            torch.where(self.multiplies, y, x) for x, y in zip(*tried, strict=True)
        )

        self.unexplained = self.to_additive(values) - self.effects[:, : self.history]
        self.adjusted = self.from_additive(self.unexplained - self.pattern[:, : self.history])
        # The typical change of the adjusted values is 0 for a constant history.
        self.change = mean(self.adjusted.diff().abs(), paired)

    def to_additive(self, values: Tensor) -> Tensor:
        """Takes the logarithm where the parts multiply. Small changes keep their size."""
        ratio = ((values - self.zero) / self.height).clamp(min=_LEAST_POSITIVE / 2)
        return torch.where(self.multiplies, ratio.log() * self.height, values)

    def from_additive(self, values: Tensor) -> Tensor:
        ratio = (values / self.height).clamp(max=10).exp()
        return torch.where(self.multiplies, ratio * self.height + self.zero, values)

    def ahead(self, adjusted: Tensor) -> Tensor:
        """Puts the horizon's effects and seasons on an adjusted forecast."""
        parts = (self.effects + self.pattern)[:, self.history :]
        return self.from_additive(self.to_additive(adjusted) + parts)

    def behind(self, adjusted: Tensor) -> Tensor:
        """Puts the history's effects and seasons on adjusted values."""
        parts = (self.effects + self.pattern)[:, : self.history]
        return self.from_additive(self.to_additive(adjusted) + parts)


def explained(values: Tensor, present: Tensor, known: Tensor, lag: int, rounds: int = 1) -> Tensor:
    """Returns the known predictors' effects, [B, history + horizon].

    It regresses each history's changes on the predictors', so it follows effects that differ
    between series or with time. `values` count in typical changes.
    """
    history = values.shape[1]
    before = known[:, :history]
    ages = torch.arange(history - lag - 1, -1, -1.0, device=known.device)
    weights = present[:, lag:] * present[:, :-lag] * (-_FADING * ages / history).exp()
    x, y = before[:, lag:] - before[:, :-lag], values[:, lag:] - values[:, :-lag]
    missed = y
    for _ in range(rounds):
        weighted = (x * (weights / (1 + missed.abs()))[..., None]).mT  # Spikes count less.
        gram = weighted @ x
        sizes = gram.diagonal(dim1=1, dim2=2)
        sizes += sizes * (_PENALTY / history) + _LEAST_PENALTY
        effects = torch.linalg.solve_ex(gram, weighted @ y[..., None]).result
        missed = y - (x @ effects)[..., 0]
    return ((known - before.mean(1, keepdim=True)) @ effects)[..., 0]


def _parts(
    values: Tensor, present: Tensor, known: Tensor, seasons: tuple[int, ...], year: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the effects, the sum of the seasons, and the sum of those shorter than a year. Each
    spans the history and the horizon."""
    history, length = values.shape[1], known.shape[1]
    effects = pattern = inner = values.new_zeros(len(values), length)
    if 0 < known.shape[2] <= MOST_REGRESSED and history > 1:
        lag = next((x for x in seasons if x <= min(_LONGEST_DIFFERENCE, history / 4)), 1)
        unit = mean((values[:, lag:] - values[:, :-lag]).abs(), present[:, lag:]) + LEAST_UNIT
        effects = explained(values / unit, present, known, lag, _ROUNDS) * unit
    for season in (x for x in seasons if x < history):
        phases = _pattern(
            values - (effects + pattern)[:, :history], present, season, length - history
        )
        pattern = pattern + phases[:, (torch.arange(length) - history) % season]
        inner = pattern if season < year else inner
    return effects, pattern, inner


def _pattern(values: Tensor, present: Tensor, season: int, horizon: int) -> Tensor:
    """Returns a season, [B, phases from the origin], shrunk as far as its turns disagree."""
    history, turns = values.shape[1], math.ceil(values.shape[1] / season)
    ages = torch.arange(turns - 1, -1, -1.0, device=values.device)
    memory = max(_WEEKS if season in _DAYS_IN_A_WEEK else _TURNS, horizon / season)

    def centred(x: Tensor) -> Tensor:
        sums = F.pad(x.cumsum(1), (1, 0))
        sums = sums[:, season:] - sums[:, :-season]
        return sums if season % 2 else (sums[:, 1:] + sums[:, :-1]) / 2

    def by_turn(x: Tensor) -> Tensor:
        return F.pad(x, (turns * season - history, 0)).unflatten(1, (turns, season))

    # The moving average goes on at each end along its slope over the nearest season.
    level = values[:, -1:]
    trend, half = centred(values - level) / season, season // 2
    reach = min(season, trend.shape[1] - 1)
    steps = torch.arange(1, half + 1, device=values.device) / max(reach, 1)
    before = trend[:, :1] - (trend[:, reach, None] - trend[:, :1]) * steps.flip(0)
    after = trend[:, -1:] + (trend[:, -1:] - trend[:, -1 - reach, None]) * steps
    residuals = values - level - torch.cat([before, trend, after], 1)
    weights = by_turn(present) * (-ages / memory).clamp(min=-20).exp()[:, None]
    total = weights.sum(1, keepdim=True).clamp(min=1e-12)
    luck = (weights / total).square().sum(1).mean(1, keepdim=True)  # 1 over the turns that count

    def shrunk(band: Tensor) -> Tensor:
        phases = ((band := by_turn(band)) * weights).sum(1, keepdim=True) / total
        for _ in range(_ROBUST_ROUNDS):
            far = (band - phases).abs()
            near = weights / (far + mean(far.flatten(1), weights.flatten(1))[..., None] / 2 + 1e-6)
            phases = (band * near).sum(1, keepdim=True) / near.sum(1, keepdim=True).clamp(min=1e-12)
        scatter = mean((band - phases).square().flatten(1), weights.flatten(1))
        noise = scatter * luck / (1 - luck).clamp(min=1e-6)
        size = phases[:, 0].square().mean(1, keepdim=True)
        return phases[:, 0] * (1 - noise / (size + 1e-12)).clamp(min=0) * (luck < _LONE_TURN)

    if not (reach := season // _SWELLS):
        return shrunk(residuals)
    # A long season's broad swell repeats more surely than its detail.
    swell = F.avg_pool1d(residuals, 2 * reach + 1, 1, reach, count_include_pad=False)
    return shrunk(swell) + shrunk(residuals - swell)
