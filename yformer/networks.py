"""What stands between windows and a model: the networks that a forecaster trains and saves."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from . import models
from .data.windows import Inputs
from .models import Prediction

# In units of the whole series' variance. Keeps a flat window from being blown up into noise.
_VARIANCE_FLOOR = 1e-4
IDENTITY = 8  # channels that tell a model which target it is given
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
    patch: int = 0  # steps in a token of a Corrected network; 0 for a Plain one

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


class Linear(nn.Module):
    """One matrix from history to horizon for all targets, about each window's mean. The effects of
    the known predictors are taken off the history first, and put back on the forecast."""

    weight: Tensor
    effects: Tensor

    def __init__(self, history: int, horizon: int, targets: int, known: int) -> None:
        super().__init__()
        self.register_buffer("weight", torch.zeros(history, horizon))
        self.register_buffer("effects", torch.zeros(targets, known))

    def explained(self, inputs: Inputs) -> Tensor:
        """[B, history + horizon]"""
        return (inputs.known * self.effects[inputs.column, None]).sum(2)

    def extend(self, series: Tensor) -> Tensor:
        """[..., history] to [..., horizon]"""
        mean = series.mean(-1, keepdim=True)
        return (series - mean) @ self.weight + mean

    def forward(self, inputs: Inputs) -> Prediction:
        before, after = self.explained(inputs).split(list(self.weight.shape), 1)
        with torch.autocast(after.device.type, enabled=False):
            return Prediction(None, (self.extend(inputs.past[..., 0] - before) + after)[..., None])


class Corrected(nn.Module):
    """A linear forecast of one target, and a model that starts at zero and learns to correct it.

    The model sees each window standardised by its own mean and deviation, so it follows a series to
    levels that it never trained on. The linear forecast reaches it as a known predictor.
    """

    def __init__(self, model: nn.Module, design: Design) -> None:
        super().__init__()
        self.model, self.patch = model, design.patch
        self.linear = Linear(design.history, design.horizon, design.targets, design.known)
        self.identity = nn.Embedding(design.targets, IDENTITY)
        nn.init.normal_(self.identity.weight, std=0.1)
        for parameter in model.get_submodule("head").parameters():
            nn.init.zeros_(parameter)

    def forward(self, inputs: Inputs) -> Prediction:
        target, predictors = inputs.past[..., :1], inputs.past[..., 1:]
        base = self.linear(inputs).future
        history, horizon = target.shape[1], base.shape[1]
        mean = target.mean(1, keepdim=True)
        deviation = ((target - mean).square().mean(1, keepdim=True) + _VARIANCE_FLOOR).sqrt()
        series = (torch.cat([target, base], 1) - mean) / deviation

        # A patch ends at the origin, so the first and the last may be short.
        before, after = -history % self.patch, -horizon % self.patch

        def tokens(x: Tensor, after: int) -> Tensor:
            return F.pad(x, (0, 0, before, after)).unflatten(1, (-1, self.patch))

        calendar = tokens(inputs.calendar, after)[:, :, 0]
        identity = self.identity(inputs.column)[:, None].expand(-1, calendar.shape[1], -1)
        past = tokens(torch.cat([series[:, :history], predictors], 2), 0)
        known = tokens(torch.cat([series, inputs.known], 2), after)
        rebuilt, correction = self.model(
            past.transpose(2, 3).flatten(2), known.flatten(2), torch.cat([calendar, identity], 2)
        )
        if rebuilt is not None:
            rebuilt = rebuilt.flatten(1)[:, before:, None] * deviation + mean
        return Prediction(rebuilt, base + correction.flatten(1)[:, :horizon, None] * deviation)
