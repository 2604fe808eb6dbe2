"""What stands between windows and a model: the networks that a forecaster trains and saves."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from . import models
from .data.timeline import Cycle
from .data.windows import Inputs
from .linear import Blend, Linear
from .models import Prediction

# In units of the whole series' variance. Keeps a flat window from being blown up into noise.
_VARIANCE_FLOOR = 1e-4
IDENTITY = 8  # channels that tell a model which target it is given
SHAPES = 4
_MODELS: dict[str, tuple[Any, Any]] = {
    "yformer": (models.Yformer, models.YformerConfig),
    "informer": (models.Informer, models.InformerConfig),
    "tsd": (models.TSD, models.TSDConfig),
}


@dataclass(frozen=True)
class Design:
    """All that it takes to build a network again."""

    model: str
    config: dict[str, Any]  # the fields of the model's config
    history: int
    horizon: int
    targets: int
    known: int  # channels
    # The rest is of a Corrected network.
    patch: int = 0  # steps in a token; 0 for a Plain network
    recent: int = 0  # steps of the history that its model reads
    cycle: Cycle | None = None
    members: tuple[tuple[int, bool], ...] = ()  # see Blend.layout

    @property
    def by_column(self) -> bool:
        return self.patch > 0

    def build(self) -> nn.Module:
        model_class, config_class = _MODELS[self.model]
        model = model_class(config_class(**self.config))
        return Corrected(model, self) if self.by_column else Plain(model)


class Plain(nn.Module):
    """A model as published: all targets in and out, a step to a token."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, inputs: Inputs) -> Prediction:
        prediction: Prediction = self.model(inputs.past, inputs.known, inputs.calendar)
        return prediction


class Corrected(nn.Module):
    """A linear forecast of one target, and a model that starts at zero and learns to correct it.

    The model reads the end of the history, standardised by its own mean and deviation, so it
    follows a series to levels that it never trained on. The linear forecast reaches it as a known
    predictor. It trains with its whole correction, and forecasts with the `share` of it that the
    validation rows bear out.

    A patch may begin at any phase of the cycle. So that the model need not learn the day's shape
    for each, it also gives weights to a few learned `shapes` that are fixed to the clock.
    """

    share: Tensor

    def __init__(self, model: nn.Module, design: Design) -> None:
        super().__init__()
        self.model, self.patch, self.recent = model, design.patch, design.recent
        self.cycle = cycle = Cycle(*design.cycle) if design.cycle else None
        sizes = (design.horizon, design.targets, design.known)
        self.linear = Blend(
            [Linear(steps, *sizes, cycle if cyclic else None) for steps, cyclic in design.members]
        )
        self.register_buffer("share", torch.ones(()))
        self.identity = nn.Embedding(design.targets, IDENTITY)
        nn.init.normal_(self.identity.weight, std=0.1)
        if cycle:
            shape, angle = torch.arange(SHAPES), torch.arange(cycle.phases) / cycle.phases
            turns = angle[:, None] * (1 + shape // 2) + shape % 2 / 4
            self.shapes = nn.Parameter(torch.sin(math.tau * turns))
        # For each step: its reconstruction, its correction, and the weights of the shapes.
        assert isinstance(model.head, nn.Linear)
        model.head = nn.Linear(model.head.in_features, self.patch * (2 + SHAPES * bool(cycle)))
        for parameter in model.head.parameters():
            nn.init.zeros_(parameter[self.patch :])

    def matrices(self) -> list[Tensor]:
        """The model's inner ones."""
        named = self.model.named_parameters()
        return [x for name, x in named if x.dim() > 1 and not name.startswith("head.")]

    def forward(self, inputs: Inputs) -> Prediction:
        base = self.linear(inputs).future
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

        calendar = tokens(inputs.calendar, after)[:, :, 0]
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
        scale = deviation if self.training else deviation * self.share
        return Prediction(rebuilt, base + correction * scale)
