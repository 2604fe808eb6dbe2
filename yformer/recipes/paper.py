"""The paper recipe trains a model as published: all targets in and out, a step to a token."""

import dataclasses
import math
from typing import Any

from torch import nn

from ..data.prepare import Prepared
from ..data.split import Split
from ..data.windows import Inputs, channels
from ..models import Prediction
from ..settings import Settings
from ..training.network import Network
from ..training.schedule import Schedule
from ..training.stages import Stages, checking
from .design import Design, Trained
from .tuning import most_heads, own_fields, tuned

_PAPER_WIDTH = 512  # of the published models
_PAPER_HEADS = 8  # of the published models
_FASTEST = 3e-3  # learning rate that narrowing may lead to


class Plain(Network):
    """The network that is nothing but its model."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, inputs: Inputs) -> Prediction:
        prediction: Prediction = self.model(inputs.past, inputs.known, inputs.calendar)
        return prediction


def build(design: Design) -> Network:
    return Plain(design.new_model())


def train(prepared: Prepared, stages: Stages) -> Trained:
    settings, split = prepared.settings, prepared.split
    design, schedule = _setup(settings, split, prepared.timeline.season)
    network = build(design)
    stages.begin(design.history, design, schedule)
    training, validation = split.training(design.history), split.validation(design.history)
    outcome = stages.run(settings.model, network, training, checking(validation), schedule)
    stages.say(outcome.summary())
    return Trained(design, network, outcome)


def _setup(settings: Settings, split: Split, season: int) -> tuple[Design, Schedule]:
    panel, horizon, tsd = split.panel, split.horizon, settings.model == "tsd"
    history = settings.history or min(max(2 * horizon, 2 * season, 48), 720, split.room)
    split.require(history)
    width, known = settings.width or _PAPER_WIDTH, channels(panel.known_categories)
    config: dict[str, Any] = {
        "targets": panel.targets.shape[1],
        "past": channels(panel.past_categories),
        "known": known,
        "calendar": panel.calendar.shape[1],
        "width": width,
        "heads": most_heads(width, min(max(width // 16, 1), _PAPER_HEADS)),
        "feed_forward": 4 * width,
    }
    if settings.model == "informer":  # mixing makes the sum harmless only with many wide heads
        config["decoder"] = "mixed" if config["heads"] == _PAPER_HEADS else "standard"
    config |= own_fields(settings, history, horizon)
    design = Design(settings.model, config, history, horizon, config["targets"], known)

    batch_size = settings.tuning.batch_size or 32
    epoch = max(len(split.training(history)) // batch_size, 1)
    steps = settings.max_steps or epoch * (15 if tsd else 10)
    schedule = Schedule(
        steps,
        steps_per_check=min(epoch, math.ceil(steps / 4)),  # so that a short run's rate falls too
        patience=3,
        batch_size=batch_size,
        learning_rate=2e-5 if tsd else 1e-4,
        weight_decay=0.01 if tsd else 0.0,
        coupled=not tsd,
        alpha=0.7,
        decay=0.97 if tsd else 0.5,
    )
    schedule = tuned(schedule, settings)
    # Adam moves a layer's output in proportion to its width, so a narrower one needs larger steps.
    # The weight decay falls as much, or those steps would wear the weights away.
    narrowing = _PAPER_WIDTH / width
    rate = min(schedule.learning_rate * narrowing, max(schedule.learning_rate, _FASTEST))
    schedule = dataclasses.replace(
        schedule, learning_rate=rate, weight_decay=schedule.weight_decay / narrowing
    )
    return design, schedule
