"""Sets up the first member: ridge regressions, and a model that corrects their blend."""

import dataclasses
import math
from typing import Any

from ...data.split import Split
from ...data.timeline import Timeline
from ...data.windows import channels
from ...linear.modules import Blend
from ...linear.ridge import candidate_histories
from ...runtime.machine import Machine
from ...settings import Settings
from ...training.schedule import Schedule
from ..design import Design
from ..tuning import most_heads, own_fields, tuned
from . import blend
from .corrected import IDENTITY, SHAPES

_TOKENS = 22  # about the most that a window is cut into
_FEWEST_TOKENS, _USUAL_PATCH = 8, 12  # a patch has this many rows if the history has those tokens
_NEAR = (0.7, 1.5)  # times the ideal patch
_WIDTH, _HEAD_SIZE = 32, 16
_OWN_CHOICES = {"yformer": {"skips": "added"}, "informer": {"decoder": "standard"}}

_FEWEST_CHECKS, _MOST_CHECKS = 5, 20
_TRIAL = 0.3  # of the steps
_FEW_SAMPLES, _CHECKS_OF_FEW = 500, 2
# The weight decay is this over the root of the samples, within bounds, as fewer overfit sooner.
_DECAY, _LEAST_DECAY, _MOST_DECAY = 50, 0.1, 0.6
_SCHEDULE = Schedule(
    max_steps=0, steps_per_check=100, patience=2, batch_size=64, learning_rate=3e-3,
    muon=8e-3 / 3e-3,  # Muon's own best rate, over Adam's
    huber=0.5,  # so that spikes do not steer it
    alpha=0.1, averaging=0.99, clip=1.0, useful_untrained=True,
)  # fmt: skip


def _histories(settings: Settings, split: Split, season: int) -> list[int]:
    """The model reads the first, and the linear part up to the last."""
    histories = candidate_histories(split, season)
    if settings.history:
        return [*(x for x in histories[:2] if x < settings.history), settings.history]
    return histories


def fit_linear_part(
    settings: Settings, split: Split, timeline: Timeline, machine: Machine
) -> Blend:
    histories = _histories(settings, split, timeline.season)
    split.require(histories[-1])
    histories = sorted({max(histories[0] // 4, 1), *histories})
    return machine.from_leader(
        lambda: blend.fit(split, histories, timeline.season, timeline.cycle, settings.recipe)
    )


def choose(
    settings: Settings,
    split: Split,
    timeline: Timeline,
    linear: Blend,
    reading: tuple[int, int] | None = None,
) -> tuple[Design, Schedule]:
    """The figures here were chosen on the validation rows of the benchmark's data sets.

    `reading` is how many rows the model reads, and how many make a token.
    """
    panel, horizon, season, cycle = split.panel, split.horizon, timeline.season, timeline.cycle
    histories = _histories(settings, split, season)
    recent, patch = reading or (histories[0], _patch(histories[0], horizon, season))
    history = max(histories[-1], recent)
    width, known = settings.width or _WIDTH, channels(panel.known_categories)
    config: dict[str, Any] = {
        "targets": patch,
        "past": patch * channels(panel.past_categories),
        "known": patch * (1 + known + SHAPES * bool(cycle)),
        "calendar": panel.calendar.shape[1] + IDENTITY,
        "width": width,
        "heads": most_heads(width, max(width // _HEAD_SIZE, 1)),
        "feed_forward": 2 * width,
        "dropout": 0.0,
    }
    config |= _OWN_CHOICES.get(settings.model, {})
    config |= own_fields(settings, math.ceil(recent / patch), math.ceil(horizon / patch))
    sizes = (history, horizon, panel.targets.shape[1], known, patch, recent)
    design = Design(settings.model, config, *sizes, cycle, linear.layout())
    samples = len(split.training(history).but(by_column=True))
    epoch = math.ceil(samples / (_SCHEDULE.batch_size * _SCHEDULE.steps_per_check))  # in checks
    fewest = _FEWEST_CHECKS if samples > _FEW_SAMPLES else _CHECKS_OF_FEW
    steps = settings.max_steps or min(max(epoch, fewest), _MOST_CHECKS) * _SCHEDULE.steps_per_check
    decay = min(max(_DECAY / math.sqrt(samples), _LEAST_DECAY), _MOST_DECAY)
    trial = _SCHEDULE.steps_per_check * math.ceil(steps / _SCHEDULE.steps_per_check * _TRIAL)
    schedule = dataclasses.replace(_SCHEDULE, max_steps=steps, weight_decay=decay, trial=trial)
    return design, tuned(schedule, settings)


def _patch(history: int, horizon: int, season: int) -> int:
    """A divisor or a multiple of the season if one is near, so that a phase keeps its place."""
    ideal = max((history + horizon) / _TOKENS, min(history / _FEWEST_TOKENS, _USUAL_PATCH), 1)
    near = range(math.ceil(_NEAR[0] * ideal), int(_NEAR[1] * ideal) + 1)
    sizes = [n for n in near if season % n == 0 or n % season == 0]
    return min(sizes, key=lambda n: abs(math.log(n / ideal)), default=round(ideal))
