"""The network of the default and quick recipes: it blends its members' forecasts, in shares."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...data.windows import Inputs
from ...models import Prediction
from ...training.network import Network
from . import odd_rows, quantiles
from .config import PoolConfig
from .history import History
from .members import Member, Mixture, Regression
from .members.protocol import Spread
from .odd_rows import Scenarios
from .quantiles import LEVELS, MEDIAN
from .weighting import LEAST_UNIT

_DEEPEST_FALL = 0.05  # A fall to a smaller share of the knee, or to zero, counts as one to this.
_CLEAR = 1e-5  # A standardised value so far above the floor is not on it by rounding.
_COVERED = 0.5  # A member with less of the rows that it needs is not taken to estimate the mean.


class Terms(NamedTuple):
    """What the members say, before their shares count. Each is [..., n], in standardised values."""

    medians: Tensor  # n is the members
    means: Tensor  # n is the members; NaN for those that estimate the median
    offsets: Tensor  # n is LEVELS: of the quantiles from the median, before they are calibrated
    lead_offsets: Tensor  # n is LEVELS: the lead member's own, which give the mean its skew
    extra_offsets: Tensor  # n is LEVELS: what a lack of rows adds to the calibrated offsets
    floor: Tensor  # n is 1 from here on
    unit: Tensor  # the size of the errors to expect
    span: Tensor  # from the history's least value to its greatest
    knee: Tensor  # see Spread; it is 0 unless the history keeps clear of the floor
    lead_knee: Tensor  # the knee of `lead_offsets`
    peak: Tensor  # the forecast of the member that knows of peaks
    belief: Tensor  # see Peaks
    noise: Tensor

    @staticmethod
    def widths(members: int) -> list[int]:
        """Returns each field's n."""
        wide = dict.fromkeys(("medians", "means"), members)
        wide |= dict.fromkeys(("offsets", "lead_offsets", "extra_offsets"), len(LEVELS))
        return [wide.get(name, 1) for name in Terms._fields]

    def blended(self, forecasts: Tensor, shares: Tensor, peaks: Tensor | float) -> Tensor:
        """Blends the forecasts. Of a clear peak that the blend lacks, `peaks` is put in."""
        blend = (forecasts * shares).sum(-1, keepdim=True)
        lacking = self.peak - blend
        lacking = lacking - lacking.clamp(-self.noise, self.noise)
        return (blend + peaks * self.belief * lacking).maximum(self.floor)

    def falls(self, median: Tensor, offsets: Tensor) -> Tensor:
        """Turns offsets that reach below the knee into factors, which never reach the floor."""
        knee, start = self._knee(median)
        factors = start + knee * ((offsets - start) / knee).expm1()
        return factors.where((self.knee > 0) & (offsets < start), offsets)

    def errors(self, median: Tensor, actual: Tensor) -> Tensor:
        """Returns the offsets that `falls` would turn into the actual values."""
        (knee, start), errors = self._knee(median), actual - median
        logarithms = start + knee * ((errors - start) / knee).clamp(min=_DEEPEST_FALL - 1).log1p()
        return logarithms.where((self.knee > 0) & (errors < start), errors)

    def _knee(self, median: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the knee's height above the floor, and its offset from the median."""
        height = (median - self.floor).clamp(min=LEAST_UNIT)
        return self.knee * height, (self.knee - 1) * height


class Pool(Network):
    """A network that blends its members' forecasts.

    The first member that gives a spread is the *lead*. Its forecast stands in where another
    member lacks the rows for its own. The quantiles' distances from the median lie between the
    lead's and the smoothing's.

    `choice` sets the shares and the factors.
    """

    gives_quantiles = True
    median_shares: Tensor
    mean_shares: Tensor
    peaks: Tensor
    by_step: Tensor
    by_level: Tensor

    def __init__(self, config: PoolConfig, members: Sequence[Member]) -> None:
        super().__init__()
        self.config = config
        self.members = nn.ModuleDict({x.name: x for x in members})
        for name in ("median_shares", "mean_shares"):
            self.register_buffer(name, torch.full((len(members),), 1 / len(members)))
        self.register_buffer("peaks", torch.ones(()))
        self.register_buffer("by_step", torch.ones(config.targets, config.horizon))
        self.register_buffer("by_level", torch.ones(len(LEVELS)))

    def each(self) -> list[Member]:
        return [x for x in self.members.values() if isinstance(x, Member)]

    def largest_shares(self) -> list[float]:
        """Returns for each member the larger of its shares of the median and of the mean."""
        return self.median_shares.maximum(self.mean_shares).tolist()

    def forward(self, inputs: Inputs) -> Prediction:
        return Prediction(None, self.distribution(inputs, mean_only=True)[0])

    def estimates(self, inputs: Inputs, wanted: Sequence[float]) -> Tensor:
        mean, found = self.distribution(inputs)
        return torch.cat([mean, quantiles.at(found, wanted)], 2)

    def odd_rows(self, inputs: Inputs) -> Tensor:
        return odd_rows.worth_a_note(History(inputs, self.config))

    def parts(self) -> dict[str, nn.Module]:
        found = next((x for x in self.each() if isinstance(x, Regression)), None)
        return {"linear_part": found.linear} if found else {}

    def shares(self, model: str) -> dict[str, dict[str, float]]:
        found = {"median": self.median_shares.tolist(), "mean": self.mean_shares.tolist()}
        return {
            estimate: {x.title(model): shares[i] for i, x in enumerate(self.each()) if x.ready}
            for estimate, shares in found.items()
        }

    def seasons(self) -> tuple[int, ...]:
        mixed = [n for x in self.each() if isinstance(x, Mixture) for n in x.network.config.seasons]
        return tuple(sorted({*self.config.seasons, *mixed, self.config.year} - {0}))

    def distribution(self, inputs: Inputs, mean_only: bool = False) -> tuple[Tensor, Tensor]:
        """Returns the mean, [B, horizon, 1], and the quantiles, [B, horizon, LEVELS].

        A history that ends in odd rows is forecast three times: as it is, as if they last and as
        if they pass. The result is the mixture of those distributions.
        """
        history = History(inputs, self.config)
        mean, found = self._blend(history)
        if odd := odd_rows.scenarios(history):
            forecasts = [(mean[odd.windows], found[odd.windows]), *self._in_scenarios(odd)]
            means, founds = (torch.stack(x, 2) for x in zip(*forecasts, strict=True))
            mean[odd.windows] = (means * odd.mean_weights[..., None]).sum(2)
            if not mean_only:
                found[odd.windows] = quantiles.holding_each(founds, odd.weights)
        return mean, found

    def widened(self, offsets: Tensor, by_step: Tensor) -> Tensor:
        """Applies the calibration. The levels' factors differ, so the result is sorted."""
        return (offsets * by_step * self.by_level.to(offsets.device)).sort().values

    def means(self, terms: Terms, median: Tensor, by_step: Tensor) -> Tensor:
        """Returns each member's mean. One that estimates the median takes the lead's skew.

        The smoothing's spread is left out of that, since its skew is assumed and not learned. A
        quantile counts as at most a `span` from the median, or a far one would decide the mean.
        """
        lead = terms._replace(knee=terms.lead_knee)
        offsets = lead.falls(median, self.widened(terms.lead_offsets, by_step))
        offsets = offsets.clamp(-terms.span, terms.span)
        skewed = (terms.medians[..., None] + offsets[..., None, :]).maximum(terms.floor[..., None])
        return terms.means.where(terms.means.isfinite(), quantiles.mean(skewed)[..., 0])

    def terms(self, history: History) -> Terms:
        members = self.each()
        forecasts = [
            member.forecast(history) if member.ready and (share or member.always_asked) else None
            for member, share in zip(members, self.largest_shares(), strict=True)
        ]
        given = [x for x in forecasts if x]
        lead = next((x for x in given if x.spread), given[0])
        usual = lead.values[..., None]
        none = torch.zeros_like(usual)
        spreads = [x.spread for x in given if x.spread]
        spreads = spreads or [Spread(none.expand(-1, -1, len(LEVELS)), none - torch.inf, none)]
        spread = spreads[0].towards(spreads[-1], self.config.plain_spread)

        medians = usual.repeat(1, 1, len(members))
        means = torch.full_like(medians, torch.nan)
        extra_offsets = torch.zeros_like(spread.offsets)
        peak = belief = noise = none
        for i, (member, forecast) in enumerate(zip(members, forecasts, strict=True)):
            if not forecast:
                continue
            medians[..., i] = lead.values.lerp(forecast.values, forecast.coverage)
            extra_offsets = extra_offsets + forecast.extra_offsets
            if member.estimates_mean:
                covered = torch.as_tensor(forecast.coverage) >= _COVERED
                means[..., i] = medians[..., i].where(covered, torch.nan)
            if forecast.peaks:
                peak = medians[..., i, None].maximum(spread.floor)
                belief, noise = (x[..., None] for x in forecast.peaks)
        lowest, highest = history.whole.past[..., :1].aminmax(dim=1, keepdim=True)
        span, positive = (highest - lowest).maximum(spread.unit), lowest > spread.floor + _CLEAR
        if not self.config.by_factors:
            span, positive = none + torch.inf, positive & False
        positive = positive & spread.floor.isfinite()
        return Terms(
            medians=medians.maximum(spread.floor),
            means=means.maximum(spread.floor),
            offsets=spread.offsets,
            lead_offsets=spreads[0].offsets,
            extra_offsets=extra_offsets,
            floor=none + spread.floor,
            unit=none + spread.unit,
            span=none + span,
            knee=none + spread.knee * positive,
            lead_knee=none + spreads[0].knee * positive,
            peak=peak,
            belief=belief,
            noise=none + noise,
        )

    def _in_scenarios(self, odd: Scenarios) -> Iterator[tuple[Tensor, Tensor]]:
        """Yields the mean and the quantiles if the odd rows last, and then if they pass."""
        mean, found = self._blend(History(odd.lasting, self.config))
        median = found[..., MEDIAN, None]
        found = median + (found - median) * odd.widening
        yield mean * odd.gain + odd.shift, found * odd.gain + odd.shift

        mean, found = self._blend(History(odd.passing, self.config))
        old = odd.old_level
        yield mean, quantiles.reaching(found, old - LEAST_UNIT, old + LEAST_UNIT)

    def _blend(self, history: History) -> tuple[Tensor, Tensor]:
        terms = self.terms(history)
        median = terms.blended(terms.medians, self.median_shares, self.peaks)
        by_step = self.by_step[history.inputs.column, :, None]
        means = self.means(terms, median, by_step)
        offsets = self.widened(terms.offsets, by_step)
        found = median + terms.falls(median, offsets + terms.extra_offsets)
        if self.config.by_factors and not self.peaks:  # A peak that the blend lacks may yet come.
            with_peaks = terms.blended(terms.medians, self.median_shares, 1)
            found = quantiles.reaching(found, with_peaks, with_peaks)
        return terms.blended(means, self.mean_shares, self.peaks), found.maximum(terms.floor)
