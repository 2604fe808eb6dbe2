"""How large a forecast's errors are at each step, for the intervals of any recipe."""

import numpy as np

_ENOUGH = 20  # independent errors behind a step's size


def step_means(values: np.ndarray) -> np.ndarray:
    """Averages [windows, horizon, targets] over the windows. NaN is left out."""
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


def widening(horizon: int, rows: int, doubling: float) -> float:
    """Returns a factor for intervals that were set on few validation rows, which miss the tails and
    flatter the model that was chosen on them. It is 2 at `doubling` independent errors."""
    return float(1 + doubling * horizon**0.5 / rows)
