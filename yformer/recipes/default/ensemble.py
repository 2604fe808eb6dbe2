"""The network of format version 2: a corrected linear forecast and a mixture, blended. Saved
models still forecast with it, and no new fit makes one."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...data.windows import Inputs
from ...models import Prediction
from ...training.network import Network
from . import levels
from .corrected import Corrected
from .levels import LEVELS, MEDIAN
from .mixture import Mixture

_TERMS = [1, 1, 1, 1, len(LEVELS)]  # the widths of what `_terms` gives


class Ensemble(Network):
    """Its mean and its median are each a blend of the two members'. Its other quantiles lie about
    that median as the mixture's do about its own, widened or narrowed."""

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

    def shares(self, model: str) -> dict[str, dict[str, float]]:
        found = {"median": float(self.median_share), "mean": float(self.mean_share)}
        return {key: {f"regression with {model}": x, "mixture": 1 - x} for key, x in found.items()}

    def distribution(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The mean, [B, horizon, 1], and the quantiles, [B, horizon, LEVELS]."""
        other, trust, floor, _, quantiles = self._terms(inputs).split(_TERMS, 2)
        median = _median(quantiles, floor)
        offsets = self._widened(quantiles - median, self.by_step[inputs.column, :, None])
        mean = levels.mean((median + offsets).maximum(floor)).lerp(other, trust * self.mean_share)
        return mean, (median.lerp(other, trust * self.median_share) + offsets).maximum(floor)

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
