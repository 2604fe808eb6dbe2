"""A fitted forecaster's mean and quantiles for some windows, in the table's units."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..data.windows import Batch, Windows
from ..errors import InputError
from ..runtime.machine import Machine
from ..training import scoring
from .saved import Fitted


class Estimates:
    """Each is [windows, horizon, targets]. They are kept standardised, in half the memory."""

    def __init__(
        self, fitted: Fitted, windows: Windows, quantiles: Sequence[float], machine: Machine
    ) -> None:
        self._quantiles = sorted(set(quantiles))
        windows = windows.but(by_column=fitted.design.by_column)
        self._scaled = _standardised(fitted, windows, self._quantiles, machine)
        if not np.isfinite(self._scaled).all():
            raise InputError("the forecast is not finite; look for extreme values in the last rows")
        self._scaling = mean, deviation = windows.scaling()
        # A count or a price stays at zero or above, unless this very history went below.
        below = windows.lowest() * deviation + mean < -1e-5 * (deviation + np.abs(mean))
        self._bounded = np.array(fitted.schema.never_negative) & ~below

    def mean(self) -> np.ndarray:
        return self._restored(0)

    def quantile(self, level: float) -> np.ndarray:
        return self._restored(1 + self._quantiles.index(level))

    def _restored(self, index: int) -> np.ndarray:
        scaled, (mean, deviation) = self._scaled[..., index], self._scaling
        on_the_floor = self._bounded & (scaled <= (-mean / deviation).astype(np.float32))
        return np.where(on_the_floor, 0.0, scaled * deviation + mean)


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
