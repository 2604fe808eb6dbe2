"""The step between rows, the times that follow, and calendar features."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError

_DAY = 86_400.0
_CYCLES = {"hour": 3600.0, "day": _DAY, "week": 7 * _DAY, "year": 365.2425 * _DAY}  # seconds


@dataclass(frozen=True)
class Timeline:
    step: str | int  # a pandas frequency, or the difference between numbered rows
    cycles: tuple[str, ...] = ()  # those that get calendar features
    season: int = 1  # steps in the day, week or year that the series most likely repeats in

    @classmethod
    def infer(cls, times: pd.Index) -> "Timeline":
        if len(times) < 3:
            raise InputError(f"there are {len(times)} rows; at least 3 are needed to find the step")
        steps = pd.Series(times).diff().iloc[1:]
        usual = steps.mode().iloc[0]
        dated = isinstance(times, pd.DatetimeIndex)
        step = _frequency(times) if dated else int(usual) if (steps == usual).all() else None
        if step is None or not (times.is_monotonic_increasing and times.is_unique):
            row = int(((steps != usual) | (steps <= usual * 0)).argmax()) + 1
            raise InputError(
                f"times must rise in equal steps, but data row {row + 1} ({times[row]}) follows "
                f"{times[row - 1]}"
            )
        if not dated:
            return cls(step)
        span = (times[-1] - times[0]).total_seconds()
        seconds = span / (len(times) - 1)
        # A cycle must hold several steps, and be seen twice, or it only helps to memorise dates.
        cycles = tuple(name for name, length in _CYCLES.items() if 2 * seconds < length <= span / 2)
        season = next((_CYCLES[name] for name in cycles if name != "hour"), seconds)
        return cls(step, cycles, round(season / seconds))

    def following(self, times: pd.Index, count: int) -> pd.Index:
        if isinstance(self.step, int):
            return pd.Index(times[-1] + self.step * np.arange(1, count + 1))
        return pd.date_range(times[-1], periods=count + 1, freq=self.step)[1:]

    def calendar(self, times: pd.Index) -> np.ndarray:
        """The sine and cosine of each cycle's phase on the local clock: [rows, 2 * cycles]."""
        if not self.cycles:
            return np.empty((len(times), 0), np.float32)
        local = pd.DatetimeIndex(times).tz_localize(None)
        seconds = (local - pd.Timestamp(0)).total_seconds().to_numpy()
        phases = np.stack([seconds / _CYCLES[name] % 1 for name in self.cycles], 1) * 2 * np.pi
        return np.concatenate([np.sin(phases), np.cos(phases)], 1, dtype=np.float32)


def _frequency(times: pd.Index) -> str | None:
    with warnings.catch_warnings():  # pandas says that it will return an offset; either is taken
        warnings.simplefilter("ignore")
        found = pd.infer_freq(pd.DatetimeIndex(times))
    return getattr(found, "freqstr", found)
