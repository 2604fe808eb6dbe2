"""The default recipe's first member: ridge regressions, and a model that corrects their blend."""

import math
from typing import Any

from ...data.split import Split
from ...data.timeline import Timeline
from ...data.windows import channels
from ...linear import blend
from ...linear.modules import Blend
from ...linear.ridge import candidate_histories
from ...networks.corrected import IDENTITY, SHAPES
from ...networks.design import Design
from ...runtime.machine import Machine
from ...settings import Settings
from ...training.schedule import Schedule
from .plan import most_heads, own_fields, tuned

_TOKENS = 22  # about the most that a window is cut into
_OWN_CHOICES = {"yformer": {"skips": "added"}, "informer": {"decoder": "standard"}}

_BATCH = 64
_STEPS_PER_CHECK = 100
_FEWEST_CHECKS, _MOST_CHECKS = 6, 20
_FEW_SAMPLES = 500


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
    return machine.from_leader(lambda: blend.fit(split, histories, timeline.season, timeline.cycle))


def plan(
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
    width, known = settings.width or 32, channels(panel.known_categories)
    config: dict[str, Any] = {
        "targets": patch,
        "past": patch * channels(panel.past_categories),
        "known": patch * (1 + known + SHAPES * bool(cycle)),
        "calendar": panel.calendar.shape[1] + IDENTITY,
        "width": width,
        "heads": most_heads(width, max(width // 16, 1)),
        "feed_forward": 2 * width,
        "dropout": 0.0,
    }
    config |= _OWN_CHOICES.get(settings.model, {})
    config |= own_fields(settings, math.ceil(recent / patch), math.ceil(horizon / patch))
    sizes = (history, horizon, panel.targets.shape[1], known, patch, recent)
    design = Design(settings.model, config, *sizes, cycle, linear.layout())
    samples = len(split.training(history).but(by_column=True))
    epoch = math.ceil(samples / (_BATCH * _STEPS_PER_CHECK))  # in checks
    fewest = _FEWEST_CHECKS if samples > _FEW_SAMPLES else 2
    schedule = Schedule(
        settings.max_steps or min(max(epoch, fewest), _MOST_CHECKS) * _STEPS_PER_CHECK,
        steps_per_check=_STEPS_PER_CHECK,
        patience=5,
        batch_size=_BATCH,
        learning_rate=3e-3,
        weight_decay=min(max(50 / math.sqrt(samples), 0.1), 0.6),  # fewer samples overfit sooner
        muon=8e-3 / 3e-3,  # Muon's own best rate, over Adam's
        alpha=0.1,
        huber=0.5,  # so that spikes do not steer it
        averaging=0.99,
        clip=1.0,
        useful_untrained=True,
    )
    return design, tuned(schedule, settings)


def _patch(history: int, horizon: int, season: int) -> int:
    """A divisor or a multiple of the season if one is near, so that a phase keeps its place."""
    ideal = max((history + horizon) / _TOKENS, min(history / 8, 12), 1)
    near = range(math.ceil(0.7 * ideal), int(1.5 * ideal) + 1)
    sizes = [n for n in near if season % n == 0 or n % season == 0]
    return min(sizes, key=lambda n: abs(math.log(n / ideal)), default=round(ideal))
