"""The network of the default and quick recipes: several members' forecasts, in shares."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...data.windows import Inputs
from ...linear.modules import Blend
from ...models import Prediction
from ...training.network import Network
from . import levels
from .corrected import Corrected
from .levels import LEVELS, MEDIAN
from .mixture import Mixture
from .shifts import realigned
from .trees import Trees
from .untrained import Untrained, UntrainedConfig

MEMBERS = ("regression", "mixture", "smoothing", "last year", "trees")
REGRESSION, MIXTURE, SMOOTHING, LAST_YEAR, TREES = range(len(MEMBERS))
_LOGISTIC_MEAN = 1.386  # the mean absolute value of the logistic distribution


class Terms(NamedTuple):
    """Each is [B, horizon, n], in standardised values."""

    medians: Tensor  # by each member
    means: Tensor
    offsets: Tensor  # of the quantiles from the median, before they are calibrated
    doubt: Tensor  # what a change of level, or a lack of rows, adds to those
    floor: Tensor
    unit: Tensor  # the size of the errors to expect
    peak: Tensor  # see LastYear
    noise: Tensor

    @classmethod
    def of(cls, joined: Tensor) -> "Terms":
        return cls(*joined.split(WIDTHS, -1))

    def blended(self, forecasts: Tensor, shares: Tensor, peaks: Tensor | float) -> Tensor:
        """Where last year had a clear peak that the blend lacks, `peaks` of it is put in."""
        blend = (forecasts * shares).sum(-1, keepdim=True)
        lacking = self.medians[..., LAST_YEAR, None] - blend
        lacking = lacking - lacking.clamp(-self.noise, self.noise)
        return (blend + peaks * self.peak * lacking).maximum(self.floor)


WIDTHS = [len(MEMBERS), len(MEMBERS), len(LEVELS), len(LEVELS), 1, 1, 1, 1]


class Pool(Network):
    """A member that lacks the rows for a forecast gives that of the mixture, or of the smoothing
    where there is no mixture. The quantiles' distances from the median come from the same one.

    `choosing` sets the shares and the factors.
    """

    gives_quantiles = True
    median_shares: Tensor
    mean_shares: Tensor
    peaks: Tensor
    by_step: Tensor
    by_level: Tensor
    never_negative: Tensor

    def __init__(
        self,
        config: UntrainedConfig,
        regression: Corrected | Blend | None,
        mixture: Mixture | None,
    ) -> None:
        super().__init__()
        self.config, self.regression, self.mixture = config, regression, mixture
        self.trees = Trees()
        for name in ("median_shares", "mean_shares"):
            self.register_buffer(name, torch.full((len(MEMBERS),), 1 / len(MEMBERS)))
        self.register_buffer("peaks", torch.ones(()))
        self.register_buffer("by_step", torch.ones(config.targets, config.horizon))
        self.register_buffer("by_level", torch.ones(len(LEVELS)))
        self.register_buffer("never_negative", torch.zeros(config.targets, dtype=torch.bool))

    @property
    def present(self) -> Tensor:
        """Which members it has."""
        members = self.regression, self.mixture, True, self.config.year, self.trees.rounds
        return torch.tensor([bool(x) for x in members])

    def uses(self, member: int) -> bool:
        return bool(self.median_shares[member] + self.mean_shares[member] > 0)

    def forward(self, inputs: Inputs) -> Prediction:
        return Prediction(None, self.distribution(inputs)[0])

    def estimates(self, inputs: Inputs, wanted: Sequence[float]) -> Tensor:
        mean, quantiles = self.distribution(inputs)
        return torch.cat([mean, levels.at(quantiles, wanted)], 2)

    def parts(self) -> dict[str, nn.Module]:
        linear = self.regression
        linear = linear.linear if isinstance(linear, Corrected) else linear
        return {"linear_part": linear} if linear else {}

    def shares(self, model: str) -> dict[str, dict[str, float]]:
        corrected = isinstance(self.regression, Corrected) and self.regression.corrects
        names = [MEMBERS[REGRESSION] + f" with {model}" * corrected, *MEMBERS[1:]]
        found = {"median": self.median_shares.tolist(), "mean": self.mean_shares.tolist()}
        members = self.present.nonzero()[:, 0].tolist()
        return {key: {names[i]: shares[i] for i in members} for key, shares in found.items()}

    def seasons(self) -> tuple[int, ...]:
        mixed = self.mixture.config.seasons if self.mixture else ()
        return tuple(sorted({*self.config.seasons, *mixed, self.config.year} - {0}))

    def distribution(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The mean, [B, horizon, 1], and the quantiles, [B, horizon, LEVELS]."""
        terms = self.terms(inputs)
        median = terms.blended(terms.medians, self.median_shares, self.peaks)
        offsets = self.widened(terms.offsets, self.by_step[inputs.column, :, None])
        mean = terms.blended(self.means(terms, offsets), self.mean_shares, self.peaks)
        return mean, (median + offsets + terms.doubt).maximum(terms.floor)

    def means(self, terms: Terms, offsets: Tensor) -> Tensor:
        """The regressions estimate the mean already, and the others the median."""
        skewed = (terms.medians[..., None] + offsets[..., None, :]).maximum(terms.floor[..., None])
        return terms.means.where(terms.means.isfinite(), levels.mean(skewed)[..., 0])

    def widened(self, offsets: Tensor, by_step: Tensor) -> Tensor:
        """Sorted, since the levels' factors differ."""
        return (offsets * by_step * self.by_level.to(offsets.device)).sort().values

    def terms(self, inputs: Inputs) -> Terms:
        doubt = inputs.past.new_zeros(len(inputs.past), 1)
        if self.config.realigns:
            inputs, doubt = realigned(inputs, (*self.config.seasons, 1)[0])
        untrained = Untrained(inputs.last(self.config.history), self.config)
        smoothing, unit = untrained.smoothing[..., None], untrained.unit[..., None]
        bounded = self.never_negative[inputs.column] & untrained.adjusted.positive
        floor = inputs.zero.where(bounded, -torch.inf)[:, None, None]
        logistic = unit.new_tensor(LEVELS).logit() / _LOGISTIC_MEAN
        if self.mixture:
            spread = self.mixture(inputs.last(self.mixture.config.history))
            usual, floor, unit = spread.floored[..., MEDIAN, None], spread.floor, spread.unit
            offsets = spread.quantiles - usual
        else:
            usual, offsets = smoothing, untrained.error[..., None] * logistic

        medians = usual.repeat(1, 1, len(MEMBERS))
        means, none = torch.full_like(medians, torch.nan), torch.zeros_like(usual)
        medians[..., SMOOTHING] = untrained.smoothing
        if self.regression and self.uses(REGRESSION):
            history = self.regression.history
            # It was fitted on whole histories, and a young series has only part of one.
            trust = inputs.present[:, -history:].cummax(1).values.float().mean(1)[:, None] ** 2
            forecast = self.regression(inputs.last(history)).future[..., 0]
            medians[..., REGRESSION] = usual[..., 0].lerp(forecast, trust)
            means[..., REGRESSION] = medians[..., REGRESSION].masked_fill(trust < 0.5, torch.nan)
        if self.trees.rounds and self.uses(TREES):
            medians[..., TREES] = self.trees(untrained)
        peak = noise = none
        doubt = doubt + untrained.ignorance * logistic
        if year := untrained.year:
            medians[..., LAST_YEAR] = usual[..., 0].lerp(year.forecast, year.present)
            peak, noise = year.peak[..., None], year.noise[..., None]
        rest = (none + x for x in (doubt[:, None], floor, unit, peak, noise))
        return Terms(medians.maximum(floor), means.maximum(floor), offsets, *rest)
