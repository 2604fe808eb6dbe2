"""Prediction intervals from validation errors."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError

_LEVELS = np.append(np.arange(100), [99.5, 99.9, 100])
_CALM = 0.25  # keeps a quiet history from promising a quiet future
_ENOUGH = 20  # independent errors behind a step's size
_WIDENING = 4  # independent errors at which an interval doubles; it suits series of 24 to 380 rows


def check_level(level: float) -> None:
    if not 1 <= level < 100:
        raise InputError(f"level is in percent, from 1 to under 100, and not {level}")


@dataclass(frozen=True)
class Intervals:
    """An error is taken to be the product of three things: a size for its step and target, the
    deviation of its window's history, and a draw from its target's distribution."""

    sizes: np.ndarray  # [horizon, targets]
    quantiles: np.ndarray  # [_LEVELS, targets], of the draw's absolute value

    @classmethod
    def learn(cls, errors: np.ndarray, deviations: np.ndarray, rows: int) -> "Intervals":
        """From standardised errors [windows, horizon, targets] on so many rows, with NaN for the
        unknown. Few rows miss the tails, and flatter a model chosen on them, so they widen it."""
        errors = np.abs(errors) / (deviations + _CALM)
        windows, horizon, targets = errors.shape
        # Neighbouring windows share their truth. Where there are few, neighbouring steps help out.
        reach = int(_ENOUGH * horizon / (windows + horizon) / 2)
        steps = np.arange(horizon)
        low, high = np.maximum(steps - reach, 0), np.minimum(steps + reach + 1, horizon)

        def pooled(values: np.ndarray) -> np.ndarray:
            running = np.vstack([np.zeros(targets), np.nansum(values, 0, np.float64).cumsum(0)])
            sums: np.ndarray = running[high] - running[low]
            return sums

        known = ~np.isnan(errors)
        overall = np.nansum(errors, dtype=np.float64) / known.sum()
        counts = pooled(known)
        sizes = np.where(counts > 0, pooled(errors) / np.maximum(counts, 1), overall) + 1e-9
        draws = errors / sizes.astype(np.float32)
        # A target with no validation value borrows the others' distribution.
        own = [draws[..., j][known[..., j]] for j in range(targets)]
        quantiles = [np.percentile(x if len(x) else draws[known], _LEVELS) for x in own]
        sizes *= 1 + _WIDENING * horizon**0.5 / rows
        return cls(sizes.astype(np.float32), np.array(quantiles, np.float32).T.copy())

    def reach(self, deviations: np.ndarray, level: float) -> np.ndarray:
        """Half of each interval's width, standardised: [windows, horizon, targets]."""
        draw = np.array([np.interp(level, _LEVELS, column) for column in self.quantiles.T])
        reach: np.ndarray = (deviations + _CALM) * self.sizes * draw
        return reach
