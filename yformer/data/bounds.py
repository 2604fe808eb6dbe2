"""Finds bounds in the rows: a capacity, and flags that have always meant zero."""

import numpy as np
import pandas as pd

from .series import Series

_NEAR = 0.02  # of the range: a value this near the highest presses against it
_NEAR_WHOLE = 0.05  # of the range, if the highest is 1 or 100, which is likely a share's whole
_PRESSING = 0.02  # the share of the rows that must lie there,
_FEWEST_ROWS = 8  # and their count
_VISITS = 3  # The series must come back so often,
_AWAY = 0.2  # from this share of its range below. A staircase never does.
_SAME = 0.005  # of the range: both halves of the rows come so near a capacity, unlike a trend's
_WHOLES = (1, 100)  # the natural limits of a share and of a percentage
_MANY_VALUES = 10  # small counts reach their highest often, and yet may pass it
_CHANCE = 1e-3  # that a flag met zeros alone by luck


def capacities(column: pd.Series, series: Series) -> np.ndarray:
    """Returns for each series the value that it presses against, or infinity."""
    values, starts, owner = column.to_numpy(float), series.edges[:-1], series.owner

    def total(marks: np.ndarray) -> np.ndarray:
        return np.add.reduceat(marks, starts, dtype=int)

    def within(top: np.ndarray | int, share: float) -> np.ndarray:
        return np.asarray(values >= (top - share * (top - low))[owner])

    def presses(top: np.ndarray | int, share: float, same: float) -> np.ndarray:
        near, reached = within(top, share), within(top, same)
        marked = np.flatnonzero(near | ~within(top, _AWAY) & ~np.isnan(values))
        returns = np.zeros(len(values), bool)
        returns[marked[1:]] = near[marked[1:]] & ~near[marked[:-1]]
        steady = total(reached & early) * total(reached & ~early) > 0
        stuck = total(values == high[owner]) >= _FEWEST_ROWS
        enough = np.maximum(_PRESSING * total(~np.isnan(values)), _FEWEST_ROWS)
        return np.asarray((total(near) >= enough) & (total(returns) >= _VISITS) & (steady | stuck))

    early = 2 * (np.arange(len(values)) - starts[owner]) < series.lengths[owner]
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    piled = 2 * total(within(high, _NEAR)) > total(within(high, 2 * _NEAR))  # noise thins out
    found = np.where(piled & presses(high, _NEAR, _SAME), high, np.inf)
    for whole in _WHOLES:
        if (possible := (low >= 0) & (high <= whole)).any():
            found[possible & presses(whole, _NEAR_WHOLE, _NEAR_WHOLE)] = whole
    counts = (total(values % 1 > 0) == 0) & (high - low < _MANY_VALUES) & (high != _WHOLES[1])
    return np.where(counts | ~(high > low), np.inf, found)


def always_zero(column: pd.Series, flagged: np.ndarray, series: Series) -> np.ndarray:
    """Tells for each series whether the flagged rows have always been zero, and not by chance. One
    that has few such rows follows the others, if they all agree."""

    def total(marks: np.ndarray) -> np.ndarray:
        return np.add.reduceat(marks, series.edges[:-1], dtype=int)

    valued, zero = column.notna().to_numpy(), (column == 0).to_numpy()
    rows, zeros = total(flagged & valued), total(flagged & zero)
    luck = rows * np.log((total(~flagged & zero) + 1) / (total(~flagged & valued) + 2))
    everywhere = rows.sum() == zeros.sum() >= _VISITS and luck.sum() < np.log(_CHANCE)
    return np.asarray((rows == zeros) & (rows >= _VISITS) & (luck < np.log(_CHANCE)) | everywhere)
