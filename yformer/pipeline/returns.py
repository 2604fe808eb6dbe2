"""Spikes that may come back. They stay out of the level, and count in the outer quantiles."""

from typing import NamedTuple

import numpy as np

from ..data.timeline import DAY, SECOND
from ..data.windows import Windows
from .saved import Fitted

_ANNIVERSARY = 0.2  # the chance that a lone spike is a yearly peak
_NEW_LEVEL = 0.1  # the chance that one in the last row is the start of a new level
_MODEST = 2  # times the level; a larger rise in the last row is a glitch
_DAY = DAY // SECOND
_WEEK = 7 * _DAY


class Returns(NamedTuple):
    """The spikes that may come back. Each field is [windows, horizon, targets]."""

    rise: np.ndarray  # of a spike that may come back there, with its sign
    chance: np.ndarray

    def at(self, level: float) -> np.ndarray:
        """Returns what to add to a quantile. The outer half of the chance gets the whole rise."""
        beyond = np.where(self.rise > 0, 1 - level, level)
        return np.asarray(self.rise * (2 - 2 * beyond / self.chance.clip(min=1e-9)).clip(0, 1))


def returning_spikes(fitted: Fitted, windows: Windows, spikes: np.ndarray) -> Returns | None:
    """Returns the spikes that may come back within these windows.

    `spikes` are `Spikes.records`, whose series are numbered as the panel's names are.
    """
    grid, origins = windows.panel.grid, windows.origins.numpy()
    if fitted.timeline.unit == "number" or not len(spikes):
        return None
    seconds = windows.panel.dates.numpy()
    names = list(dict.fromkeys(grid.names))
    number = {name: i for i, name in enumerate(names)}
    owners = np.array([number[x] for x in grid.names])[grid.recording(origins)]
    step = fitted.timeline.days * _DAY
    shape = len(origins), windows.horizon, len(fitted.schema.targets)
    found = None
    for series, target, time, rise, level in spikes:
        own = np.arange(*np.searchsorted(owners, [series, series + 1]))
        age = seconds[origins[own] - 1] - time
        own = own[(age >= 0) & (age < 365 * _DAY + _WEEK)]  # A later one has seen its anniversary.
        ahead = seconds[origins[own, None] + np.arange(windows.horizon)]
        chance = _ANNIVERSARY * _is_anniversary(ahead, int(time), step)
        if abs(rise) <= _MODEST * abs(level):
            chance = np.maximum(chance, _NEW_LEVEL * (seconds[origins[own, None] - 1] == time))
        if chance.any():
            found = found or Returns(*np.zeros((2, *shape), np.float32))
            which, steps = chance.nonzero()
            found.rise[own[which], steps, int(target)] = rise
            found.chance[own[which], steps, int(target)] = chance[which, steps]
    return found


def _is_anniversary(times: np.ndarray, time: int, step: float) -> np.ndarray:
    """Marks the same date in a later year, and the same weekday within a week of it."""
    moment = np.datetime64(time, "s")
    month = moment.astype("M8[M]")
    years = np.rint((times - time) / (365.25 * _DAY)).astype(np.int64)
    same_date = ((month + 12 * years).astype("M8[s]") + (moment - month)).astype(np.int64)
    apart = np.abs(times - same_date)
    same_weekday = np.abs((times - time + _WEEK // 2) % _WEEK - _WEEK // 2) < step / 2
    return np.asarray((years > 0) & ((apart <= step / 2) | same_weekday & (apart < _WEEK)))
