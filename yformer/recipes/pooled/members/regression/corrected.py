"""The network in which the recipe's model corrects a linear forecast."""

import functools
import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .....data.timeline import Cycle
from .....data.windows import Inputs, Windows
from .....linear.modules import Blend
from .....models import Prediction
from .....runtime.machine import Machine
from .....training.network import Network, Score
from .....training.scoring import forecasts, mse
from ...shares import safe_share

# This share of the whole series' variance keeps a flat window from being blown up into noise.
_VARIANCE_FLOOR = 1e-4
IDENTITY = 8  # channels that tell a model which target it is given
_IDENTITY_DEVIATION = 0.1  # of their first values
SHAPES = 4  # they start as the sines and cosines of one and two turns a cycle


class Corrected(Network):
    """A linear forecast of one target, and a model that starts at zero and learns to correct it.

    The model reads the end of the history, standardised by its own mean and deviation, so it
    follows a series to levels that it never trained on. The linear forecast reaches it as a known
    predictor. It trains with its whole correction, and forecasts with the `share` of it that the
    validation rows bear out.

    A patch may begin at any phase of the cycle. So that the model need not learn the day's shape
    for each, it also gives weights to a few learned `shapes` that are fixed to the clock.
    """

    share: Tensor

    def __init__(
        self,
        model: nn.Module,
        linear: Blend,
        targets: int,
        patch: int,
        recent: int,
        cycle: Cycle | None,
    ) -> None:
        super().__init__()
        self.model, self.linear = model, linear
        self.patch, self.recent, self.cycle = patch, recent, cycle
        self.register_buffer("share", torch.ones(()))
        self.identity = nn.Embedding(targets, IDENTITY)
        nn.init.normal_(self.identity.weight, std=_IDENTITY_DEVIATION)
        if cycle:
            shape, angle = torch.arange(SHAPES), torch.arange(cycle.phases) / cycle.phases
            turns = angle[:, None] * (1 + shape // 2) + shape % 2 / 4
            self.shapes = nn.Parameter(torch.sin(math.tau * turns))
        # For each step: its reconstruction, its correction, and the weights of the shapes.
        assert isinstance(model.head, nn.Linear)
        model.head = nn.Linear(model.head.in_features, self.patch * (2 + SHAPES * bool(cycle)))
        for parameter in model.head.parameters():
            nn.init.zeros_(parameter[self.patch :])

    @property
    def history(self) -> int:
        """Returns the longest history that the linear part reads."""
        return self.linear.history

    def matrices(self) -> list[Tensor]:
        """Returns all the model's matrices but its head."""
        named = self.model.named_parameters()
        return [x for name, x in named if x.dim() > 1 and not name.startswith("head.")]

    def score(self, windows: Windows, machine: Machine) -> Score:
        """Scores it with the share of the correction that these windows bear out."""
        actual, linear = windows.truth(), forecasts(self.linear, windows, machine)
        whole = forecasts(functools.partial(self.eval(), whole=True), windows, machine)
        if not whole.isfinite().all():
            return Score(math.nan, {})
        horizons = len((windows.origins // windows.horizon).unique()) * actual.shape[2]
        share = safe_share(linear - actual, whole - actual, horizons)
        return Score(mse(linear.lerp(whole, share), actual), {"share": torch.tensor(share)})

    @property
    def corrects(self) -> bool:
        """Tells whether the model changes the linear forecast.

        An untrained model adds nothing, since its head starts at zero.
        """
        return bool(self.share > 0 and self.model.get_parameter("head.weight").any())

    def forward(self, inputs: Inputs, whole: bool = False) -> Prediction:
        base = self.linear(inputs).future
        if not (self.training or whole or self.share):
            return Prediction(None, base)
        inputs, history, horizon = inputs.last(self.recent), self.recent, base.shape[1]
        target, predictors = inputs.past[..., :1], inputs.past[..., 1:]
        mean = target.mean(1, keepdim=True)
        deviation = ((target - mean).square().mean(1, keepdim=True) + _VARIANCE_FLOOR).sqrt()
        series = (torch.cat([target, base], 1) - mean) / deviation
        shapes = series[..., :0]
        if self.cycle:
            shapes = F.embedding(inputs.phases(self.cycle), self.shapes)

        # A patch ends at the origin, so the first and the last may be short.
        before, after = -history % self.patch, -horizon % self.patch

        def tokens(x: Tensor, after: int) -> Tensor:
            return F.pad(x, (0, 0, before, after)).unflatten(1, (-1, self.patch))

        def steps(x: Tensor) -> Tensor:
            return x.unflatten(2, (-1, self.patch)).transpose(2, 3).flatten(1, 2)

        firsts = torch.arange(-before, history + horizon, self.patch, device=series.device)
        calendar = inputs.calendar[:, firsts.clamp(min=0)] * (firsts >= 0)[:, None]
        identity = self.identity(inputs.column)[:, None].expand(-1, calendar.shape[1], -1)
        past = tokens(torch.cat([series[:, :history], predictors], 2), 0)
        known = tokens(torch.cat([series, inputs.known, shapes], 2), after)
        rebuilt, future = self.model(
            past.transpose(2, 3).flatten(2), known.flatten(2), torch.cat([calendar, identity], 2)
        )
        if rebuilt is not None:
            rebuilt = steps(rebuilt)[:, before:, :1] * deviation + mean
        future = steps(future)[:, :horizon]
        correction = future[..., 1:2] + (future[..., 2:] * shapes[:, history:]).sum(2, keepdim=True)
        scale = deviation if self.training or whole else deviation * self.share
        return Prediction(rebuilt, base + correction * scale)
