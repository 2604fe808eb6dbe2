"""How far the bounds that a fit found hold: a capacity, and a flag that
means zero."""

import statistics
from typing import NamedTuple

import numpy as np
import torch

from ..data.schema import Schema
from ..data.windows import Windows

ROUNDING = 1e-5  # of standardised values in float32
_NEAR = 0.05  # of a history's range below the capacity: a value there presses against it
_AWAY = 0.2  # of that range: a value further below has left the capacity
_TESTED = 3  # returns to the capacity, after which it is believed
_MARGIN = 0.02  # of a predictor's range; a value further outside is new


class Capacity(NamedTuple):
    value: np.ndarray  # [windows, 1, targets]; infinite where there is none
    chance: np.ndarray  # [windows, horizon, targets]: that it has given way by then
    raised: np.ndarray  # [windows, horizon, targets]: whether a predictor may have raised it
    deviation: np.ndarray  # [windows, 1, targets]: of the series

    @classmethod
    def of(cls, schema: Schema, windows: Windows) -> "Capacity | None":
        """Returns the capacities that hold for these windows, with the chance that each gives way.

        A capacity gives way for sure if the history passed it, if the history climbed to it and
        never tested it again, or where a known predictor takes a new value.

        Otherwise the chance is as large as the share of the history that came before it was first
        reached, and grows with the lead against the rows that it has stood since.
        """
        owners = schema.owners_of(windows)
        value = np.where((owners >= 0)[:, None, None], schema.capacities[owners, None], np.inf)
        if not np.isfinite(value).any():
            return None
        mean, deviation = windows.scaling()
        tops = torch.from_numpy((value - mean) / deviation).float()
        slack = torch.from_numpy(ROUNDING * (1 + np.abs(mean) / deviation))
        leads = torch.arange(1.0, windows.horizon + 1)[:, None]
        chances, done = [], 0
        for batch in windows.targets():
            own, values = slice(done, done := done + len(batch.past)), batch.inputs.past
            below = (tops[own] - values) / (tops[own] - values.amin(1, keepdim=True))
            near, away = below <= _NEAR, below > _AWAY
            rows = (~batch.past.isnan()).cummax(1).values.sum(1, keepdim=True).clamp(min=1)
            stood = near.cummax(1).values.sum(1, keepdim=True).minimum(rows)
            untested = (stood > 0) & (_visits(near, away) < _TESTED)
            passed = values.amax(1, keepdim=True) > tops[own] + slack[own]
            chance = (stood > 0) * (1 - stood / rows) * leads / (leads + stood)
            chances.append(chance.masked_fill(untested | passed, 1))
        raised = _has_new_predictor(schema, windows)[..., None] & np.isfinite(value)
        return cls(value, np.maximum(torch.cat(chances).numpy(), raised), raised, deviation)

    def applied(self, values: np.ndarray, median: np.ndarray, level: float | None) -> np.ndarray:
        """Holds back the mean, or the quantile at a level. The quantiles within the chance that
        the capacity gives way keep some of their excess."""
        kept = self.chance
        if level is not None:
            # No row has shown what lies above it, so there the series' own deviation stands in.
            pressing = (1 - (self.value - median) / self.deviation).clip(0, 1) * self.raised
            unseen = max(statistics.NormalDist().inv_cdf(level), 0) * self.deviation
            values = values + pressing * unseen
            kept = ((self.chance - (1 - level)) / (1 - self.chance).clip(min=1e-9)).clip(0, 1)
        held = np.minimum(values, self.value)
        return np.asarray(held + kept * (values - held))


def _visits(near: torch.Tensor, away: torch.Tensor) -> torch.Tensor:
    """Counts the times that a history came near after it had been away."""
    rows = torch.arange(1, near.shape[1] + 1)[:, None]
    last_near, last_away = ((x * rows).cummax(1).values[:, :-1] for x in (near, away))
    return (near[:, 1:] & (last_away > last_near)).sum(1, keepdim=True)


def _ahead(windows: Windows) -> torch.Tensor:
    return windows.origins[:, None] + torch.arange(windows.horizon)


def _has_new_predictor(schema: Schema, windows: Windows) -> np.ndarray:
    """Marks the steps at which a known predictor lies outside the range that the fit saw."""
    new = np.zeros((len(windows.origins), windows.horizon), bool)
    for i, predictor in enumerate(schema.known):
        codes = windows.panel.known[_ahead(windows), i].numpy()
        if predictor.categories:
            new |= codes < 0
        elif predictor.seen:
            low, high = (np.array(predictor.seen) - predictor.mean) / predictor.deviation
            margin = _MARGIN * (high - low) + ROUNDING
            new |= (codes < low - margin) | (codes > high + margin)
    return new


def zero_steps(schema: Schema, windows: Windows) -> np.ndarray:
    """Marks the steps at which a flag is raised that has always meant zero."""
    # A series that the fit never saw is zero where all the others are.
    means_zero = np.concatenate([schema.means_zero, schema.means_zero.all(0, keepdims=True)])
    means_zero, marks = means_zero[schema.owners_of(windows)], np.zeros((1, 1, 1), bool)
    for k, (predictor, value) in enumerate(schema.flags):
        raised = (windows.panel.known[_ahead(windows), predictor] - value).abs() < ROUNDING
        marks = marks | raised.numpy()[..., None] & means_zero[:, None, :, k]
    return marks
