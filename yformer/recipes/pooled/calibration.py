"""How wide a forecast's quantiles must be, from its errors on validation rows."""

import numpy as np
import torch
from torch import Tensor

from ..widths import step_means, widening
from . import quantiles
from .quantiles import LEVELS, MEDIAN

# A few validation rows say little, so the factors are drawn towards 1. They count half once those
# rows span this many horizons: first the factors for the steps, and then those for the levels.
_STEP_PRIOR = 6
_LEVEL_PRIOR = 15
_LEAST_BY_STEP = 0.55  # Smaller errors come from members that were tuned on those very rows,
_MOST_BY_STEP = 2  # and larger ones from a shock among them.
_LEAST_OUTER = 0.85  # Those rows seldom show the tails, so outer quantiles narrow only so far.
_MANY_HORIZONS = 15  # With more, those three limits recede.
_WIDENING = 1.5  # see `widening`
_IN_A_TAIL = 5  # rows that it takes to narrow a quantile
_OUTLYING = 10  # times the mean error
_UNIT_FLOOR = 0.1  # of the typical width, so that a nearly certain window does not decide alone
_LEAST_FACTOR = 0.25  # A level's factor stays within these two,
_MOST_FACTOR = 4  # since a few rows decide it.


def calibrate(errors: Tensor, offsets: Tensor, floors: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """Returns factors for the offsets: one for each of [targets, horizon], and one for each level.

    All count from the median. `errors` is the truth, [windows, horizon, targets, 1], with NaN for
    the unknown; `floors` is the least that it can be; and `offsets` are the quantiles.
    """
    expected = quantiles.mean(offsets.maximum(floors).abs())
    unit = expected.mean(1, keepdim=True)
    unit = unit + _UNIT_FLOOR * unit.mean((0, 1), keepdim=True).minimum(unit.median()) + 1e-12
    actual = errors.abs() / unit
    actual = actual.minimum(_OUTLYING * actual.nanmean((0, 1), keepdim=True))
    promised = (expected / unit).masked_fill(errors.isnan(), torch.nan)
    sizes = [step_means(x[..., 0].numpy()) for x in (actual, promised)]
    by_step = torch.from_numpy(sizes[0] / sizes[1]).float()
    horizons = rows / len(by_step)
    trust = horizons / (horizons + _STEP_PRIOR)
    leeway = float(np.clip(horizons / _MANY_HORIZONS, 1, 10))
    by_step = (by_step**trust).clamp(_LEAST_BY_STEP**leeway, _MOST_BY_STEP**leeway)

    # Two levels that bound an interval share a factor: a short stretch often errs to one side.
    by_level, factor = torch.ones(len(LEVELS)), 1.0
    for out in range(1, MEDIAN + 1):
        pair, level = [MEDIAN - out, MEDIAN + out], LEVELS[MEDIAN + out]
        reach = offsets[..., pair] * by_step[..., None]
        counted = (reach > floors) & (reach != 0) & ~errors.isnan()
        if counted.any():
            found = _quantile((errors / reach)[counted], (reach.abs() / unit)[counted], level)
            enough = rows * (1 - level) >= _IN_A_TAIL
            least = _LEAST_FACTOR if enough else max(factor, _LEAST_FACTOR)
            factor = float(np.clip(found, least, _MOST_FACTOR))
        by_level[pair] = factor
    by_level **= horizons / (horizons + _LEVEL_PRIOR)
    outer = (torch.tensor(LEVELS) - 0.5).abs() > 0.5 - quantiles.OUTER
    by_level = by_level.where(~outer, by_level.clamp(min=_LEAST_OUTER**leeway))
    return by_step.T * widening(len(by_step), rows, _WIDENING), by_level


def _quantile(values: Tensor, weights: Tensor, level: float) -> float:
    """Returns a weighted quantile.

    With the quantiles' own sizes as weights, it is the factor of least pinball loss.
    """
    order = np.argsort(values.numpy())
    running = weights.numpy()[order].cumsum(dtype=np.float64)
    return float(values[order[np.searchsorted(running, level * running[-1])]])
