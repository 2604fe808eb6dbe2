"""From settings and data to a network and its training schedule."""

import math
from typing import NamedTuple

from torch import nn

from . import ridge
from .data.split import SHORTEST_HISTORY, Split
from .data.windows import channels
from .networks import IDENTITY, Corrected, Design
from .settings import Settings
from .training.loop import Schedule
from .training.machine import Machine

_TOKENS = 40  # about how many a window is cut into


class Plan(NamedTuple):
    design: Design
    network: nn.Module
    schedule: Schedule


def plan(settings: Settings, split: Split, season: int, machine: Machine) -> Plan:
    """The first weights follow from torch's random state."""
    panel, horizon = split.panel, split.horizon
    histories = [settings.history] if settings.history else candidate_histories(split, season)
    split.require(min(histories))
    linear, history, _ = machine.from_leader(lambda: ridge.fit(split, histories))
    patch = _patch(history + horizon, season)
    width, known = settings.width or 48, channels(panel.known_categories)
    config = {
        "targets": patch,
        "past": patch * channels(panel.past_categories),
        "known": patch * (1 + known),
        "calendar": panel.calendar.shape[1] + IDENTITY,
        "width": width,
        "heads": _heads(width),
        "feed_forward": 2 * width,
        "dropout": 0.0,
        "skips": "added",
    }
    design = Design(settings.model, config, history, horizon, panel.targets.shape[1], known, patch)
    network = design.build()
    assert isinstance(network, Corrected)
    network.linear.load_state_dict(linear.state_dict())
    schedule = Schedule(
        settings.max_steps or 2000,
        steps_per_check=100,
        patience=5,
        batch_size=64,
        learning_rate=2e-3,
        weight_decay=0.05,
        alpha=0.1,
        huber=0.5,
        averaging=0.99,
        seed=settings.seed,
    )
    return Plan(design, network, schedule)


def candidate_histories(split: Split, season: int) -> list[int]:
    """A short, a middling and a long one, as far as the rows allow."""
    lengths = [min(max(96, 2 * season), 720), 336, min(max(720, 2 * season), 2048)]
    fitting = sorted({min(length, split.room) for length in lengths})
    return [length for length in fitting if split.allows(length)] or [SHORTEST_HISTORY]


def _patch(steps: int, season: int) -> int:
    """A divisor of the season if one is near, so that a phase keeps its place in the patches."""
    ideal = max(steps / _TOKENS, 1)
    sizes = [n for n in range(1, season + 1) if season % n == 0 and 0.7 <= n / ideal <= 1.5]
    return min(sizes, key=lambda n: abs(math.log(n / ideal)), default=round(ideal))


def _heads(width: int) -> int:
    """Of size 16 or a little more."""
    return max(n for n in range(1, max(width // 16, 1) + 1) if width % n == 0)
