"""A fitted forecaster's mean and quantiles for some windows, in the table's units."""

import statistics
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..data.calendar_effects import Effects
from ..data.windows import Batch, Windows
from ..errors import InputError
from ..runtime.machine import Machine
from ..settings import Asked
from ..training import scoring
from .found_bounds import ROUNDING, Capacity, zero_steps
from .returns import returning_spikes
from .saved import Fitted

_LEAST_WIDTH = 0.005  # of an interval, in deviations of the series; it survives the rounding


class Estimates:
    """The mean and the quantiles, each [windows, horizon, targets].

    The network's forecast gets the calendar's effects, the spikes that may come back, and the
    bounds, in that order. Of those, only the user's bounds and the floor at zero always bind.
    """

    def __init__(
        self,
        fitted: Fitted,
        windows: Windows,
        asked: Asked,
        machine: Machine,
        spikes: np.ndarray,
        more: Sequence[float] = (),
    ) -> None:
        """Forecasts the levels that are `asked` for, and `more`. `spikes` are `Spikes.records`."""
        self._levels = sorted({*asked.columns.values(), *more, 0.5})
        self._interval = asked.columns["lower"], asked.columns["upper"]
        windows, schema = windows.but(by_column=fitted.design.by_column), fitted.schema
        # They are kept standardised, in half the memory.
        self._scaled = _standardised(fitted, windows, self._levels, machine)
        if not np.isfinite(self._scaled).all():
            raise InputError("the forecast is not finite; look for extreme values in the last rows")
        if windows.panel.offsets is not None:
            steps = windows.on_the_clock()[..., None, None]
            self._scaled = np.take_along_axis(self._scaled, steps, 1)
        self._scaling = mean, deviation = windows.scaling()

        places = windows.origins.numpy()[:, None] + np.arange(windows.horizon)
        effects = windows.panel.effects
        self._effects = effects and Effects(*(x[places] for x in effects))
        self._returns = returning_spikes(fitted, windows, spikes)
        self._capacity = Capacity.of(schema, windows)
        self._zero_steps = zero_steps(schema, windows)

        # The floor at zero holds unless this very history went below it.
        lowest, highest = (x * deviation + mean for x in windows.extremes())
        slack = ROUNDING * (deviation + np.abs(mean))
        self._floored = np.array(schema.never_negative) & (lowest >= -slack)
        least, most = fitted.settings.bounds
        self._most = np.inf if most is None else most
        self._least = np.where(self._floored, 0.0, -np.inf).clip(least, self._most)
        self._least_width = _LEAST_WIDTH * deviation * (highest > lowest)

    def mean(self) -> np.ndarray:
        return self._restored(None)

    def quantile(self, level: float) -> np.ndarray:
        """Returns the quantile at a level.

        Quantiles at or beyond an end of the interval keep it from having no width.
        """
        values, (low, high) = self._restored(level), self._interval
        if level <= low:
            values = np.minimum(values, self._restored(high) - self._least_width)
        elif level >= high:
            values = np.maximum(values, self._least + self._least_width)
        return values.clip(self._least, self._most)

    def _restored(self, level: float | None) -> np.ndarray:
        """Returns the quantile at a level, or without one the mean."""
        mean, deviation = self._scaling
        scaled = self._scaled[..., 0 if level is None else 1 + self._levels.index(level)]
        on_the_floor = self._floored & (scaled <= (-mean / deviation).astype(np.float32))
        values = np.where(on_the_floor, 0.0, scaled * deviation + mean)
        if self._effects:
            deviations = 0.0 if level is None else statistics.NormalDist().inv_cdf(level)
            values = self._effects.restored(values, deviations)
        if self._returns and level is not None:
            values = values + self._returns.at(level)
        if self._capacity and self._most == np.inf:
            median = self._scaled[..., 1 + self._levels.index(0.5)] * deviation + mean
            values = self._capacity.applied(values, median, level)
        return np.where(self._zero_steps, 0.0, values).clip(self._least, self._most)


def _standardised(
    fitted: Fitted, windows: Windows, levels: list[float], machine: Machine
) -> np.ndarray:
    """Returns [windows, horizon, targets, the mean and each quantile]."""
    network = fitted.network.to(machine.device)
    if fitted.intervals:
        mean = scoring.forecasts(network, windows, machine).numpy()[..., None]
        offsets = fitted.intervals.offsets(windows.deviation(), levels)
        return np.concatenate([mean, mean + offsets], 3)

    def compute(batch: Batch) -> Tensor:
        return network.estimates(batch.inputs, levels)[:, :, None]

    return scoring.gathered(compute, windows, machine, 1 + len(levels)).numpy()
