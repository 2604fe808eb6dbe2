"""Chooses the regression's histories, and the size and training of the model that corrects it.

The figures here were chosen on the validation rows of the benchmark's data sets.
"""

import dataclasses
import math
from typing import Any

from .....data.prepare import Prepared
from .....data.windows import channels
from .....linear.ridge import candidate_histories
from .....training.schedule import Schedule
from ....design import Design
from ....tuning import most_heads, own_fields, tuned
from .corrected import IDENTITY, SHAPES

_MOST_TOKENS = 22  # that a window is cut into, roughly
_USUAL_PATCH = 12  # rows in a token
_FEWEST_TOKENS = 8  # A history that would have fewer gets a smaller patch.
_NEAR = (0.7, 1.5)  # A patch may lie within these factors of the ideal one.
_WIDTH = 32  # of the model, which only corrects a linear forecast
_HEAD_SIZE = 16  # a head's fewest channels
_OWN_CHOICES = {"yformer": {"skips": "added"}, "informer": {"decoder": "standard"}}

_FEWEST_CHECKS = 5  # Training takes about an epoch, within these counts of validation checks.
_MOST_CHECKS = 20  # This bounds a fit's time.
_FEW_SAMPLES = 500  # So few are learned by heart sooner,
_CHECKS_OF_FEW = 2  # and get only this many checks.
_TRIAL = 0.3  # Training stops after this share of its steps if it has added nothing.
_DECAY = 50  # The weight decay is this over the root of the samples, as fewer overfit sooner.
_LEAST_DECAY = 0.1  # for much data
_MOST_DECAY = 0.6  # for little
_SCHEDULE = Schedule(
    max_steps=0,
    steps_per_check=100,
    patience=2,
    batch_size=64,
    learning_rate=3e-3,
    muon=8e-3 / 3e-3,  # Muon's own best rate, over Adam's
    huber=0.5,  # so that spikes do not steer it
    alpha=0.1,
    averaging=0.99,
    clip=1.0,
    useful_untrained=True,
)


def with_linears(design: Design, prepared: Prepared) -> Design:
    """Adds a ridge regression for each history, which takes the cycle's profile off.

    The longest comes first, without the profile, since a profile that grows with the level is
    better read from the history.
    """
    histories, cycle = _histories(prepared), prepared.timeline.cycle
    longest = histories[-1]
    prepared.split.require(longest)
    lengths = sorted({max(histories[0] // 4, 1), *histories})
    others = [(x, cycle is not None) for x in lengths if cycle or x < longest]
    return dataclasses.replace(
        design, history=max(design.history, longest), linears=((longest, False), *others)
    )


def with_model(
    design: Design, prepared: Prepared, recent: int = 0, patch: int = 0
) -> tuple[Design, Schedule]:
    """Adds the model, which reads the `recent` rows in tokens of `patch` rows."""
    settings, split, timeline = prepared.settings, prepared.split, prepared.timeline
    panel, horizon = split.panel, split.horizon
    recent = recent or _histories(prepared)[0]
    patch = patch or _patch(recent, horizon, timeline.season)
    width = settings.width or _WIDTH
    config: dict[str, Any] = {
        "targets": patch,
        "past": patch * channels(panel.past_categories),
        "known": patch * (1 + design.known + (SHAPES if timeline.cycle else 0)),
        "calendar": panel.calendar.shape[1] + IDENTITY,
        "width": width,
        "heads": most_heads(width, max(width // _HEAD_SIZE, 1)),
        "feed_forward": 2 * width,
        "dropout": 0.0,
    }
    config |= _OWN_CHOICES.get(settings.model, {})
    config |= own_fields(settings, math.ceil(recent / patch), math.ceil(horizon / patch))
    design = dataclasses.replace(
        design, config=config, history=max(design.history, recent), patch=patch, recent=recent
    )

    samples = len(split.training(max(design.needed, recent)).but(by_column=True))
    interval = _SCHEDULE.steps_per_check
    epoch = math.ceil(samples / (_SCHEDULE.batch_size * interval))  # in checks
    fewest = _FEWEST_CHECKS if samples > _FEW_SAMPLES else _CHECKS_OF_FEW
    steps = settings.max_steps or min(max(epoch, fewest), _MOST_CHECKS) * interval
    schedule = dataclasses.replace(
        _SCHEDULE,
        max_steps=steps,
        weight_decay=min(max(_DECAY / math.sqrt(samples), _LEAST_DECAY), _MOST_DECAY),
        trial=interval * math.ceil(steps / interval * _TRIAL),
    )
    return design, tuned(schedule, settings)


def _histories(prepared: Prepared) -> list[int]:
    """Returns lengths of history in ascending order. The model reads the first."""
    histories = candidate_histories(prepared.split, prepared.timeline.season)
    if longest := prepared.settings.history:
        return [*(x for x in histories[:2] if x < longest), longest]
    return histories


def _patch(history: int, horizon: int, season: int) -> int:
    """Prefers a divisor or a multiple of the season, so that a phase keeps its place."""
    ideal = max((history + horizon) / _MOST_TOKENS, min(history / _FEWEST_TOKENS, _USUAL_PATCH), 1)
    near = range(math.ceil(_NEAR[0] * ideal), int(_NEAR[1] * ideal) + 1)
    sizes = [n for n in near if season % n == 0 or n % season == 0]
    return min(sizes, key=lambda n: abs(math.log(n / ideal)), default=round(ideal))
