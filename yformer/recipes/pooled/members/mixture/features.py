"""What the mixture reads: of a whole window, and of each step ahead."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .....data.windows import Inputs
from ...decomposition import MOST_REGRESSED, explained
from ...weighting import squash
from .guesses import LAST, LONG, MEDIUM, Guesses

_FUTURE_BINS = 6  # stretches of the horizon whose known predictors the encoder reads
_DAMPED_HORIZONS = 2  # A trend levels off over this many horizons,
_LEAST_DAMPING = 48  # or over this many rows if that is more.
_UNUSUAL_GAIN = 2  # The gains bring a predictor's changes to a size near 1.
_SEASONAL_GAIN = 3  # It scales an input, and saved weights depend on it.


class Steps(NamedTuple):
    """What the decoder reads. Each field is [B, steps, n], and counts like `Guesses`."""

    guesses: Tensor
    trends: Tensor  # damped
    disagreement: Tensor  # how far the guesses lie apart
    cues: Tensor


class Features:
    def __init__(self, inputs: Inputs, seasons: tuple[int, ...], clock: int) -> None:
        """Prepares the window's features, with the first `clock` of the calendar's."""
        self.history = history = inputs.past.shape[1]
        self.known, self.calendar = inputs.known, inputs.calendar[..., :clock]
        self.plain = Guesses(inputs.past[..., 0], inputs.present, inputs.zero, seasons)
        fading = self.plain.fading[[LAST, MEDIUM, LONG]]
        self.predictors = torch.cat([inputs.known[:, :history], inputs.past[..., 1:]], 2).mT
        self.usual = F.linear(self.predictors, fading / fading.sum(1, keepdim=True))  # [B, n, 3]
        self.rest = None  # guesses of what the known predictors do not explain
        if 0 < inputs.known.shape[2] <= MOST_REGRESSED and history > 1:
            lag = seasons[0] if seasons else 1
            self.explained = explained(self.plain.values, self.plain.present, inputs.known, lag)
            rest = self.plain.values - self.explained[:, :history]
            self.rest = Guesses(rest, inputs.present, self.plain.zero[:, 0], seasons)

    def sizes(self) -> tuple[int, ...]:
        """Counts the features of a window and of a step, the guesses, and the trends."""
        guesses, trends, _, cues = self.ahead(torch.zeros(1, dtype=torch.long))
        return self.whole().shape[1], cues.shape[2], guesses.shape[2], trends.shape[2]

    def whole(self) -> Tensor:
        parts = [self.plain.traits(), self.calendar[:, self.history]]
        parts.append((self.predictors @ self.plain.bins() - self.usual[..., 2:]).flatten(1))
        if channels := self.known.shape[2]:
            future = self.known[:, self.history :].mT
            coming = F.adaptive_avg_pool1d(future, min(future.shape[2], _FUTURE_BINS))
            parts.append((coming - self.usual[:, :channels, 2:]).flatten(1))
        if self.rest:
            parts.append(self.rest.unit.log())
        return torch.cat(parts, 1)

    def ahead(self, steps: Tensor) -> Steps:
        batch, length, channels = self.known.shape
        places, lead, horizon = self.history + steps, steps[:, None] + 1.0, length - self.history
        guesses = self.plain.ahead(steps)
        if self.rest:
            rest = self.rest.ahead(steps) * self.rest.unit[..., None]
            rest = rest + (self.rest.last + self.explained[:, places])[..., None]
            guesses = torch.cat([guesses, rest], 2)
        damping = max(_DAMPED_HORIZONS * horizon, _LEAST_DAMPING)
        trends = self.plain.slopes[:, None] * (lead / (1 + lead / damping))
        centre, now = guesses.mean(2, keepdim=True), self.known[:, places]
        apart, level = guesses - centre, self.plain.level[..., None]
        seasons_ago = [self.history - n + steps % n for n in self.plain.seasons]
        cues = [
            squash(torch.cat([apart, centre - level, trends], 2)),
            torch.cat([lead / horizon, lead.log() / 2, 1 / lead], 1).expand(batch, -1, -1),
            self.calendar[:, places],
            now,
            _UNUSUAL_GAIN * (now[..., None] - self.usual[:, None, :channels]).flatten(2),
            *(_SEASONAL_GAIN * (now - self.known[:, at]) for at in seasons_ago),
        ]
        disagreement = (apart.abs().mean(2, keepdim=True) + 1) / 2
        return Steps(guesses, trends, disagreement, torch.cat(cues, 2))
