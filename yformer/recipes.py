"""From settings and data to a network and its training schedule."""

import dataclasses
import math
from typing import Any, NamedTuple

from torch import nn

from . import blending
from .data.split import SHORTEST_HISTORY, Split
from .data.timeline import Timeline
from .data.windows import channels
from .networks import IDENTITY, SHAPES, Corrected, Design
from .settings import Settings
from .training.loop import Schedule
from .training.machine import Machine

_TOKENS = 22  # about the most that a window is cut into
_PAPER_WIDTH = 512
_FASTEST = 3e-3  # learning rate that narrowing may lead to
_ABLATED: dict[str | None, dict[str, Any]] = {
    "no-skips": {"skips": "none"},
    "dense": {"factor": None},
    "no-distilling": {"distil": False},
}


class Plan(NamedTuple):
    design: Design
    network: nn.Module
    schedule: Schedule


def plan(settings: Settings, split: Split, timeline: Timeline, machine: Machine) -> Plan:
    """The first weights follow from torch's random state."""
    if settings.recipe == "paper":
        return _as_published(settings, split, timeline.season)
    return _default(settings, split, timeline, machine)


def _default(settings: Settings, split: Split, timeline: Timeline, machine: Machine) -> Plan:
    panel, horizon = split.panel, split.horizon
    season, cycle = timeline.season, timeline.cycle
    histories = candidate_histories(split, season)
    if settings.history:
        histories = [*(x for x in histories[:2] if x < settings.history), settings.history]
    split.require(history := histories[-1])
    recent = histories[0]
    histories = sorted({max(recent // 4, 1), *histories})
    blend = machine.from_leader(lambda: blending.fit(split, histories, season, cycle))
    patch = _patch(recent, horizon, season)
    width, known = settings.width or 32, channels(panel.known_categories)
    config: dict[str, Any] = {
        "targets": patch,
        "past": patch * channels(panel.past_categories),
        "known": patch * (1 + known + SHAPES * bool(cycle)),
        "calendar": panel.calendar.shape[1] + IDENTITY,
        "width": width,
        "heads": _heads(width, max(width // 16, 1)),
        "feed_forward": 2 * width,
        "dropout": 0.0,
    }
    config |= {"skips": "added"} if settings.model == "yformer" else {}
    config |= _own_fields(settings, math.ceil(recent / patch), math.ceil(horizon / patch))
    sizes = (history, horizon, panel.targets.shape[1], known, patch, recent)
    design = Design(settings.model, config, *sizes, cycle, blend.layout())
    network = design.build()
    assert isinstance(network, Corrected)
    network.linear.load_state_dict(blend.state_dict())
    samples = len(split.training(history).but(by_column=True))
    schedule = Schedule(
        settings.max_steps or min(max(math.ceil(samples / 6400), 6), 20) * 100,  # about an epoch
        steps_per_check=100,
        patience=5,
        batch_size=64,
        learning_rate=3e-3,
        weight_decay=min(max(50 / math.sqrt(samples), 0.1), 0.6),
        muon=8 / 3,
        alpha=0.1,
        huber=0.5,
        averaging=0.99,
        clip=1.0,
        useful_untrained=True,
    )
    return Plan(design, network, _tuned(schedule, settings))


def _as_published(settings: Settings, split: Split, season: int) -> Plan:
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
        "heads": _heads(width, min(max(width // 16, 1), 8)),
        "feed_forward": 4 * width,
    }
    config |= _own_fields(settings, history, horizon)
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
    schedule = _tuned(schedule, settings)
    # Adam moves a layer's output in proportion to its width, so a narrower one needs larger steps.
    # The weight decay falls as much, or those steps would wear the weights away.
    narrowing = _PAPER_WIDTH / width
    rate = min(schedule.learning_rate * narrowing, max(schedule.learning_rate, _FASTEST))
    schedule = dataclasses.replace(
        schedule, learning_rate=rate, weight_decay=schedule.weight_decay / narrowing
    )
    return Plan(design, design.build(), schedule)


def _own_fields(settings: Settings, history: int, horizon: int) -> dict[str, Any]:
    """Those of the chosen model's config. The lengths count tokens."""
    tuning = settings.tuning
    fields: dict[str, Any] = (
        {"history": history, "horizon": horizon} if settings.model == "tsd" else {}
    )
    fields |= {name: x for name in ("blocks", "pooling") if (x := getattr(tuning, name))}
    return fields | _ABLATED.get(tuning.ablation, {})


def _tuned(schedule: Schedule, settings: Settings) -> Schedule:
    names = ("learning_rate", "weight_decay", "alpha", "batch_size")
    changes = {name: x for name in names if (x := getattr(settings.tuning, name)) is not None}
    changes |= {"alpha": 0.0} if settings.tuning.ablation == "no-reconstruction" else {}
    return dataclasses.replace(schedule, seed=settings.seed, **changes)


def candidate_histories(split: Split, season: int) -> list[int]:
    """A short, a middling and a long one, as far as the rows allow."""
    lengths = [min(max(96, 2 * season), 720), 336, min(max(720, 2 * season), 2048)]
    fitting = sorted({min(length, split.room) for length in lengths})
    return [length for length in fitting if split.allows(length)] or [SHORTEST_HISTORY]


def _patch(history: int, horizon: int, season: int) -> int:
    """A divisor or a multiple of the season if one is near, so that a phase keeps its place."""
    ideal = max((history + horizon) / _TOKENS, min(history / 8, 12), 1)
    near = range(math.ceil(0.7 * ideal), int(1.5 * ideal) + 1)
    sizes = [n for n in near if season % n == 0 or n % season == 0]
    return min(sizes, key=lambda n: abs(math.log(n / ideal)), default=round(ideal))


def _heads(width: int, most: int) -> int:
    return max(n for n in range(1, most + 1) if width % n == 0)
