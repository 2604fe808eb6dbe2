"""The members that need no training, for a batch of windows."""

from dataclasses import dataclass

from ...data.windows import Inputs
from .adjusted import LEAST_UNIT, Adjusted
from .last_year import last_year
from .smoothing import smoothed

_WEEKS_OF_DAYS = 52 * 7
_FLAT_UNIT = 0.5  # in deviations of the whole series, for a history that never changed
_FEW_ROWS, _IGNORANCE = 4, 0.05


@dataclass(frozen=True)
class UntrainedConfig:
    history: int
    horizon: int
    targets: int
    seasons: tuple[int, ...]
    year: int  # in rows; 0 where last year's values are not read
    dates: tuple[str, ...]  # the parts of a date that the trees read
    realigns: bool  # whether a history is long enough to tell a change of level from a season


class Untrained:
    """Forecasts are [B, horizon], in standardised values."""

    def __init__(self, inputs: Inputs, config: UntrainedConfig) -> None:
        self.inputs, self.config = inputs, config
        self.adjusted = adjusted = Adjusted(inputs, config.seasons, config.year)
        trend, self.error = smoothed(adjusted.values, adjusted.present, config.horizon)
        self.smoothing = adjusted.restored(trend)
        self.error = (adjusted.restored(trend + self.error) - self.smoothing).maximum(
            self.error / 4
        )
        dates = inputs.dates if config.year == _WEEKS_OF_DAYS and config.dates else None
        self.year = last_year(adjusted, config.year, dates) if config.year else None
        # A series of a few rows has shown little of how it varies.
        rows, last = adjusted.present.sum(1, keepdim=True), inputs.past[:, -1, :1]
        self.ignorance = (
            _IGNORANCE
            * (last - adjusted.zero).abs()
            * (_FEW_ROWS - rows).relu()
            / rows.clamp(min=1)
        )
        # The size of the errors to expect, [B, 1].
        unit = self.error.mean(1, keepdim=True)
        self.unit = unit.where(adjusted.change > LEAST_UNIT / 100, _FLAT_UNIT) + LEAST_UNIT
