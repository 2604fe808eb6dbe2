"""How wide a forecast's quantiles must be, from its errors on validation rows."""

import numpy as np
import torch
from torch import Tensor

from . import levels
from .levels import LEVELS, MEDIAN

_ENOUGH = 20  # independent errors behind a step's size
_WIDENING = 4  # independent errors at which an interval doubles; it suits series of 24 to 380 rows
_IN_A_TAIL = 5  # rows that it takes to narrow a quantile
_OUTLYING = 10  # times the mean error


def step_means(values: np.ndarray) -> np.ndarray:
    """[windows, horizon, targets] to [horizon, targets]. NaN is left out."""
    windows, horizon, targets = values.shape
    # Neighbouring windows share their truth. Where there are few, neighbouring steps help out.
    reach = int(_ENOUGH * horizon / (windows + horizon) / 2)
    steps = np.arange(horizon)
    low, high = np.maximum(steps - reach, 0), np.minimum(steps + reach + 1, horizon)

    def pooled(x: np.ndarray) -> np.ndarray:
        running = np.vstack([np.zeros(targets), np.nansum(x, 0, np.float64).cumsum(0)])
        sums: np.ndarray = running[high] - running[low]
        return sums

    known = ~np.isnan(values)
    counts, overall = pooled(known), np.nansum(values, dtype=np.float64) / known.sum()
    means: np.ndarray = np.where(counts > 0, pooled(values) / np.maximum(counts, 1), overall)
    return means + 1e-9


def widening(horizon: int, rows: int) -> float:
    """Few validation rows miss the tails, and flatter a model that was chosen on them."""
    return float(1 + _WIDENING * horizon**0.5 / rows)


def calibrate(errors: Tensor, offsets: Tensor, floors: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """Factors for the offsets: one for each of [targets, horizon], and one for each level.

    All count from the median. `errors` is the truth, [windows, horizon, targets, 1], with NaN for
    the unknown; `floors` is the least that it can be; and `offsets` are the quantiles.
    """
    expected = levels.mean(offsets.maximum(floors).abs())
    unit = expected.mean(1, keepdim=True)
    unit = unit + 0.1 * unit.mean((0, 1), keepdim=True).minimum(unit.median()) + 1e-12
    actual = errors.abs() / unit
    actual = actual.minimum(_OUTLYING * actual.nanmean((0, 1), keepdim=True))
    promised = (expected / unit).masked_fill(errors.isnan(), torch.nan)
    sizes = [step_means(x[..., 0].numpy()) for x in (actual, promised)]
    by_step = torch.from_numpy(sizes[0] / sizes[1]).float()

    # Two levels that bound an interval share a factor: a short stretch often errs to one side.
    by_level, factor = torch.ones(len(LEVELS)), 1.0
    for out in range(1, MEDIAN + 1):
        pair, level = [MEDIAN - out, MEDIAN + out], LEVELS[MEDIAN + out]
        reach = offsets[..., pair] * by_step[..., None]
        counted = (reach > floors) & (reach != 0) & ~errors.isnan()
        if counted.any():
            found = _quantile((errors / reach)[counted], (reach.abs() / unit)[counted], level)
            enough = rows * (1 - level) >= _IN_A_TAIL
            factor = float(np.clip(found, 0.25 if enough else max(factor, 0.25), 4))
        by_level[pair] = factor
    return by_step.T * widening(len(by_step), rows), by_level


def _quantile(values: Tensor, weights: Tensor, level: float) -> float:
    """With the quantiles' own sizes as weights, it is the factor of least pinball loss."""
    order = np.argsort(values.numpy())
    running = weights.numpy()[order].cumsum(dtype=np.float64)
    return float(values[order[np.searchsorted(running, level * running[-1])]])
