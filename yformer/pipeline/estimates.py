"""A fitted forecaster's mean and quantiles for some windows, in the table's units."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..data.windows import Batch, Windows
from ..errors import InputError
from ..runtime.machine import Machine
from ..training import scoring
from .saved import Fitted

_ROUNDING = 1e-5  # of standardised values in float32


class Estimates:
    """Each is [windows, horizon, targets]. They are kept standardised, in half the memory."""

    def __init__(
        self, fitted: Fitted, windows: Windows, quantiles: Sequence[float], machine: Machine
    ) -> None:
        self._quantiles, self._bounds = sorted(set(quantiles)), fitted.settings.bounds
        windows, schema = windows.but(by_column=fitted.design.by_column), fitted.schema
        self._scaled = _standardised(fitted, windows, self._quantiles, machine)
        if not np.isfinite(self._scaled).all():
            raise InputError("the forecast is not finite; look for extreme values in the last rows")
        if windows.panel.offsets is not None:
            self._scaled = np.take_along_axis(
                self._scaled, windows.on_the_clock()[..., None, None], 1
            )
        self._scaling = mean, deviation = windows.scaling()

        # A floor at zero or a capacity holds, unless this very history went beyond it.
        lowest, highest = (x * deviation + mean for x in windows.extremes())
        slack = _ROUNDING * (deviation + np.abs(mean))
        self._bounded = np.array(schema.never_negative) & (lowest >= -slack)
        self._caps, self._shut = np.full(mean.shape, np.inf), np.zeros(mean.shape, bool)
        if schema.capacities is not None and schema.shut is not None:
            grid = windows.panel.grid
            owners = schema.owners(grid.names)[grid.recording(windows.origins.numpy())]
            caps = schema.capacities[owners, None]
            holds = (highest <= caps + slack) & (owners >= 0)[:, None, None]
            self._caps = np.where(holds, caps, np.inf)
            # A series that the fit never saw is shut where all the others are.
            shut = np.concatenate([schema.shut, schema.shut.all(0, keepdims=True)])[owners]
            places = windows.origins[:, None] + torch.arange(windows.horizon)
            for k, (predictor, value) in enumerate(schema.flags):
                raised = (windows.panel.known[places, predictor] - value).abs() < _ROUNDING
                self._shut = self._shut | raised.numpy()[..., None] & shut[:, None, :, k]

    def mean(self) -> np.ndarray:
        return self._restored(0)

    def quantile(self, level: float) -> np.ndarray:
        return self._restored(1 + self._quantiles.index(level))

    def _restored(self, index: int) -> np.ndarray:
        scaled, (mean, deviation) = self._scaled[..., index], self._scaling
        on_the_floor = self._bounded & (scaled <= (-mean / deviation).astype(np.float32))
        values = np.where(on_the_floor | self._shut, 0.0, scaled * deviation + mean)
        least, most = self._bounds
        values = np.minimum(values, self._caps if most is None else most)
        return values if least is None else np.maximum(values, least)


def _standardised(
    fitted: Fitted, windows: Windows, quantiles: list[float], machine: Machine
) -> np.ndarray:
    """[windows, horizon, targets, the mean and each quantile]"""
    network = fitted.network.to(machine.device)
    if fitted.intervals:
        mean = scoring.forecasts(network, windows, machine).numpy()[..., None]
        offsets = fitted.intervals.offsets(windows.deviation(), quantiles)
        return np.concatenate([mean, mean + offsets], 3)

    def compute(batch: Batch) -> Tensor:
        return network.estimates(batch.inputs, quantiles)[:, :, None]

    return scoring.gathered(compute, windows, machine, 1 + len(quantiles)).numpy()
