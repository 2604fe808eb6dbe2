"""The mixture's network, its loss and its score."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .....data.windows import Batch, Inputs, Windows
from .....models.prediction import observed
from .....runtime.machine import Machine
from .....training.network import Loss, Network, Score
from .....training.scoring import gathered
from ...quantiles import LEVELS, MEDIAN, pinball
from .features import Features, Steps

_TRAINED_STEPS = 24  # of a longer horizon, each batch trains a random choice
_ROWS_AT_ONCE = 4096  # samples times steps, so that they stay in the cache
_MASKS = 61  # dropout masks that a batch's samples share; a prime, so that no season lines up
_BLOCKS = 2  # of the encoder
_FLOORING = 0.95  # how far the loss moves a quantile that is below the floor towards it
# The head's outputs start at 0. These turn them into the parts of a forecast.
_FIRST_TREND = 0.1  # the share of each trend that an untrained network follows
_TREND_GAIN = 0.3  # of the learned change to that share
_OWN_GAIN = 0.5  # of the decoder's own term
_DIRECT_GAIN = 0.15  # of the encoder's
_FIRST_GAP = 0.5  # Its softplus is near 1, so the quantiles start as a normal distribution's.


@dataclass(frozen=True)
class MixtureConfig:
    history: int
    horizon: int
    targets: int
    seasons: tuple[int, ...]
    clock: int  # how many calendar features it reads. The year's would let it memorise dates
    width: int
    step_width: int
    dropout: float
    sizes: tuple[int, ...] = ()  # see Features.sizes


class Output(NamedTuple):
    """The mixture's output, in standardised values."""

    quantiles: Tensor  # [B, steps, LEVELS], maybe below the floor
    floor: Tensor  # [B, 1, 1]
    unit: Tensor  # [B, 1, 1]: the history's typical change
    steps: Tensor

    @property
    def floored(self) -> Tensor:
        return self.quantiles.maximum(self.floor)


class MixtureNetwork(Network):
    """An encoder reads the window's traits. A decoder, the same for every step, then weighs that
    step's guesses and trends, adds a term of its own, and sets the gaps between the quantiles.

    Untrained, it gives the mean of the guesses, so it needs little data to be of use.
    """

    measure = "pinball loss"
    never_negative: Tensor

    def __init__(self, config: MixtureConfig) -> None:
        super().__init__()
        self.config = c = config
        traits, cues, guesses, trends = c.sizes
        self.register_buffer("never_negative", torch.zeros(c.targets, dtype=torch.bool))
        self.window, self.identity = nn.Linear(traits, c.width), nn.Embedding(c.targets, c.width)
        self.blocks = nn.ModuleList(_block(c.width) for _ in range(_BLOCKS))
        self.norm, self.context = nn.LayerNorm(c.width), nn.Linear(c.width, 2 * c.step_width)
        self.direct = nn.Linear(c.width, c.horizon)
        self.step = nn.Linear(cues, c.step_width)
        self.hidden = nn.Linear(c.step_width, c.step_width)
        self.outputs = [guesses, trends, 1, 1, len(LEVELS) - 1]
        self.head = nn.Linear(c.step_width, sum(self.outputs))
        for parameter in (self.identity.weight, *self.direct.parameters(), *self.head.parameters()):
            nn.init.zeros_(parameter)

    def matrices(self) -> list[Tensor]:
        inner = (self.window, self.blocks, self.context, self.step, self.hidden)
        return [x for module in inner for x in module.parameters() if x.dim() > 1]

    def forward(self, inputs: Inputs) -> Output:
        c, device = self.config, inputs.past.device
        steps = torch.arange(c.horizon, device=device)
        if self.training:
            steps = steps[torch.randperm(c.horizon)[:_TRAINED_STEPS]]
        with torch.autocast(device.type, enabled=False):
            features = Features(inputs.last(c.history), c.seasons, c.clock)
            x = self.window(self._dropped(features.whole(), inputs)) + self.identity(inputs.column)
            for block in self.blocks:
                x = x + block(x)
            x = self._dropped(self.norm(x), inputs)
            context, direct = self.context(x)[:, None], self.direct(x)[..., None]
            parts = [
                self._decoded(features.ahead(part), context, direct[:, part])
                for part in steps.split(max(_ROWS_AT_ONCE // len(x), _TRAINED_STEPS))
            ]
        plain = features.plain
        bounded = plain.positive[:, 0] & self.never_negative[inputs.column]
        floor, unit = inputs.zero.where(bounded, -torch.inf)[:, None, None], plain.unit[..., None]
        return Output(torch.cat(parts, 1) * unit + plain.last[..., None], floor, unit, steps)

    def loss(self, output: Output, part: Batch, whole: Batch, loss: Loss) -> Tensor:
        """Returns the pinball loss.

        Below the floor a quantile counts as nearly on it, so that many can be exactly zero.
        """
        quantiles = output.quantiles.lerp(output.floored, _FLOORING)
        errors = _pinball(quantiles, part.future[:, output.steps], output.unit)
        return errors.sum() / int(observed(whole.future[:, output.steps.cpu()]))

    def score(self, windows: Windows, machine: Machine) -> Score:
        """Scores the validation windows by the logarithm of their pinball loss.

        A history that hardly changed has a tiny unit. The logarithm keeps it from deciding.
        """

        def errors(batch: Batch) -> Tensor:
            spread = self(batch.inputs)
            return _pinball(spread.floored, batch.future, spread.unit)[..., None]

        self.eval()
        counts = (~windows.truth().isnan()).sum(1)
        totals = gathered(errors, windows, machine, 1)[..., 0].sum(1)
        return Score(float((totals / counts)[counts > 0].double().log1p().mean()), {})

    def _decoded(self, ahead: Steps, context: Tensor, direct: Tensor) -> Tensor:
        gain, bias = context.chunk(2, 2)
        x = F.gelu(torch.addcmul(bias, self.step(ahead.cues), 1 + gain))
        x = self.head(x + F.gelu(self.hidden(x)))
        weights, slopes, own, width, gaps = x.split(self.outputs, 2)
        median = (weights.softmax(2) * ahead.guesses).sum(2, keepdim=True)
        median = median + (ahead.trends * (_FIRST_TREND + _TREND_GAIN * slopes)).sum(
            2, keepdim=True
        )
        median = median + (_OWN_GAIN * own + _DIRECT_GAIN * direct) * ahead.disagreement
        # A normal distribution's gaps, each added to all the quantiles beyond it.
        normal = torch.special.ndtri(x.new_tensor(LEVELS)).diff()
        sides = x.new_ones(len(normal), len(LEVELS)).triu(1)
        sides = (sides - sides[:, MEDIAN, None]) * normal[:, None]
        return torch.addcmul(
            median, F.softplus(gaps + width + _FIRST_GAP) @ sides, ahead.disagreement
        )

    def _dropped(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Applies dropout. A sample's mask follows from its origin, so every process agrees."""
        if not self.training:
            return x
        kept = 1 - self.config.dropout
        masks = (torch.rand(_MASKS, x.shape[1]) < kept).to(x.device) / kept
        return x * masks[(inputs.origin + inputs.column) % _MASKS]


def _block(width: int) -> nn.Module:
    return nn.Sequential(
        nn.LayerNorm(width), nn.Linear(width, width), nn.GELU(), nn.Linear(width, width)
    )


def _pinball(quantiles: Tensor, actual: Tensor, unit: Tensor) -> Tensor:
    """Returns the loss in units, and 0 where the truth is blank."""
    return pinball(quantiles, actual.nan_to_num()) * (~actual.isnan() / unit)
