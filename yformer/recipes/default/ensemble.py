"""The default recipe's network: a corrected linear forecast and a mixture, blended."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...data.windows import Batch, Inputs, Windows
from ...models import Prediction
from ...runtime.machine import Machine
from ...training.network import Network
from ...training.scoring import gathered
from . import levels
from .calibration import calibrate
from .corrected import Corrected
from .levels import LEVELS, MEDIAN
from .mixture import Mixture
from .shares import absolute_share, shares

_TERMS = [1, 1, 1, 1, len(LEVELS)]  # the widths of what `_terms` gives
_LEAST_UNIT = 1 / 8  # of the mean error


class Ensemble(Network):
    """Its mean and its median are each a blend of the two members'. Its other quantiles lie about
    that median as the mixture's do about its own, widened or narrowed by `choose`."""

    gives_quantiles = True
    mean_share: Tensor  # of the corrected forecast
    median_share: Tensor
    by_step: Tensor
    by_level: Tensor

    def __init__(self, corrected: Corrected, mixture: Mixture) -> None:
        super().__init__()
        self.corrected, self.mixture = corrected, mixture
        self.register_buffer("mean_share", torch.tensor(0.5))
        self.register_buffer("median_share", torch.tensor(0.5))
        self.register_buffer("by_step", torch.ones(mixture.config.targets, mixture.config.horizon))
        self.register_buffer("by_level", torch.ones(len(LEVELS)))

    def forward(self, inputs: Inputs) -> Prediction:
        return Prediction(None, self.distribution(inputs)[0])

    def estimates(self, inputs: Inputs, wanted: Sequence[float]) -> Tensor:
        mean, quantiles = self.distribution(inputs)
        return torch.cat([mean, levels.at(quantiles, wanted)], 2)

    def parts(self) -> dict[str, nn.Module]:
        return {"linear_part": self.corrected.linear}

    def distribution(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The mean, [B, horizon, 1], and the quantiles, [B, horizon, LEVELS]."""
        other, trust, floor, _, quantiles = self._terms(inputs).split(_TERMS, 2)
        median = _median(quantiles, floor)
        offsets = self._widened(quantiles - median, self.by_step[inputs.column, :, None])
        mean = levels.mean((median + offsets).maximum(floor)).lerp(other, trust * self.mean_share)
        return mean, (median.lerp(other, trust * self.median_share) + offsets).maximum(floor)

    def choose(self, windows: Windows, machine: Machine, rows: int) -> None:
        """Sets the shares and the widths from validation windows, which span so many rows."""

        def terms(batch: Batch) -> Tensor:
            return self._terms(batch.inputs)[:, :, None]

        self.eval()
        found = gathered(terms, windows, machine, sum(_TERMS))
        other, trust, floor, unit, quantiles = found.split(_TERMS, 3)
        actual, median = windows.truth()[..., None], _median(quantiles, floor)
        horizons, offsets = rows / windows.horizon, quantiles - median

        errors = torch.stack([median.lerp(other, trust), median]) - actual
        # Errors count in typical changes, but a history that hardly changed must not decide alone.
        unit = unit.maximum(errors.abs().nanmean((0, 2), True)[0] * _LEAST_UNIT)
        share = absolute_share(errors / unit, horizons)
        blended = median.lerp(other, trust * share)
        by_step, by_level = calibrate(actual - blended, offsets, floor - blended, rows)
        self.median_share.fill_(share)
        self.by_step.copy_(by_step)
        self.by_level.copy_(by_level)

        offsets = self._widened(offsets, by_step.T[..., None])
        mean = levels.mean((median + offsets).maximum(floor))
        errors = torch.stack([mean.lerp(other, trust), mean]) - actual
        self.mean_share.fill_(shares(errors, horizons)[0])

    def _terms(self, inputs: Inputs) -> Tensor:
        """The corrected forecast, the trust in it, and the mixture's floor, unit and quantiles."""
        spread, history = self.mixture(inputs), self.corrected.history
        other = self.corrected(inputs.last(history)).future.maximum(spread.floor)
        # Its regressions were fitted on whole histories, and a young series has only part of one.
        trust = inputs.present[:, -history:].cummax(1).values.float().mean(1)[:, None, None] ** 2
        return torch.cat(
            [*torch.broadcast_tensors(other, trust, spread.floor, spread.unit), spread.quantiles], 2
        )

    def _widened(self, offsets: Tensor, by_step: Tensor) -> Tensor:
        """Sorted, since the levels' factors differ."""
        return (offsets * by_step * self.by_level.to(offsets.device)).sort().values


def _median(quantiles: Tensor, floor: Tensor) -> Tensor:
    return quantiles[..., MEDIAN, None].maximum(floor)
