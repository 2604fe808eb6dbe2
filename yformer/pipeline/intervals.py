"""Quantiles for a network that forecasts only the mean: they come from its validation errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..recipes.widths import step_means, widening

_LEVELS = np.append(np.arange(100), [99.5, 99.9, 100])
_WIDENING = 4  # see `widening`; it suits series of 24 to 380 rows
_CALM = 0.25  # keeps a quiet history from promising a quiet future


@dataclass(frozen=True)
class Intervals:
    """An error is taken to be the product of three things: a size for its step and target, the
    deviation of its window's history, and a draw from its target's symmetric distribution."""

    sizes: np.ndarray  # [horizon, targets]
    quantiles: np.ndarray  # [_LEVELS, targets], of the draw's absolute value

    @classmethod
    def learn(cls, errors: np.ndarray, deviations: np.ndarray, rows: int) -> "Intervals":
        """Learns from standardised errors [windows, horizon, targets] on `rows` rows, with NaN for
        the unknown."""
        errors = np.abs(errors) / (deviations + _CALM)
        sizes, known = step_means(errors), ~np.isnan(errors)
        draws = errors / sizes.astype(np.float32)
        # A target with no validation value borrows the others' distribution.
        own = [draws[..., j][known[..., j]] for j in range(errors.shape[2])]
        quantiles = [np.percentile(x if len(x) else draws[known], _LEVELS) for x in own]
        sizes *= widening(len(sizes), rows, _WIDENING)
        return cls(sizes.astype(np.float32), np.array(quantiles, np.float32).T.copy())

    def offsets(self, deviations: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """Returns the quantiles' offsets from the forecast, standardised: [windows, horizon,
        targets, levels]."""
        held = 200 * np.array(levels) - 100  # by the interval that ends there, with a sign
        draws = [np.sign(held) * np.interp(np.abs(held), _LEVELS, x) for x in self.quantiles.T]
        sizes = (deviations + _CALM) * self.sizes
        offsets: np.ndarray = sizes[..., None] * np.array(draws, np.float32)
        return offsets
