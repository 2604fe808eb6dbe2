"""Sets up the second member: a mixture of simple forecasts, with quantiles."""

import dataclasses
import math

import numpy as np
import torch

from ...data.split import Split
from ...data.timeline import Timeline
from ...data.windows import Windows
from ...settings import Settings
from ...training.schedule import Schedule
from .features import Features
from .mixture import MixtureConfig

_LONGEST = 720  # history
_WIDTH, _STEP_WIDTH = 128, 48  # of the encoder and the decoder
_FEWEST_TURNS = 1.5  # of a season that the history must hold
_SHORTEST_WINDOW, _MOST_WINDOWS = 4, 10**7
# The dropout is this times the root of the horizon over the values, within bounds.
_CAUTION, _LEAST_CAUTION, _MOST_CAUTION = 12, 0.05, 0.3
_DECAY = 1.5  # the weight decay, over the dropout
_STEPS, _FEWEST_STEPS, _MOST_STEPS = 2, 150, 2000  # the first is times the root of the values
_CHECKS = 8
_SCHEDULE = Schedule(
    max_steps=0, steps_per_check=250, patience=4, batch_size=128, learning_rate=3e-3, muon=2.0,
    averaging=0.99, clip=1.0, useful_untrained=True,
)  # fmt: skip
_RECENCY = 1.0  # the last window of a series is drawn e to this power times as often as its first


def config(settings: Settings, split: Split, timeline: Timeline, history: int) -> MixtureConfig:
    """It reads at least `history` rows: half of a lone series, and nearly all of one among many."""
    lengths = split.stops - split.starts
    if not settings.history:
        typical = np.median(lengths[split.cuts < split.stops])
        count = lengths.sum() / max(typical, lengths.max())
        history = max(history, min(math.ceil(typical * count / (count + 1)) - 1, _LONGEST))
    seasons = tuple(x for x in timeline.seasons[:2] if _FEWEST_TURNS * x <= history)
    clock = 2 * sum(name != "year" for name in timeline.cycles)
    targets, dropout = split.panel.targets.shape[1], _caution(split)
    chosen = MixtureConfig(
        history, split.horizon, targets, seasons, clock, _WIDTH, _STEP_WIDTH, dropout
    )
    sample = split.validation(history, partial=True).but(by_column=True).batch(torch.tensor([0]))
    return dataclasses.replace(chosen, sizes=Features(sample.inputs, seasons, clock).sizes())


def schedule(settings: Settings, split: Split) -> Schedule:
    usual = int(np.clip(_STEPS * split.values**0.5, _FEWEST_STEPS, _MOST_STEPS))
    steps = settings.max_steps or usual
    return dataclasses.replace(
        _SCHEDULE, max_steps=steps, weight_decay=_DECAY * _caution(split), seed=settings.seed,
        steps_per_check=min(math.ceil(steps / _CHECKS), _SCHEDULE.steps_per_check),
    )  # fmt: skip


def training(split: Split, config: MixtureConfig, schedule: Schedule) -> Windows:
    """Draws windows so that a short series counts for more than its rows, and late rows for more
    than early ones. A window may lack the start of its history and the end of its horizon."""
    season = config.seasons[0] if config.seasons else 1
    fewest = max(min(2 * season, config.history // 2), _SHORTEST_WINDOW)
    windows = split.ragged_training(config.history, fewest).but(by_column=True)
    origins = windows.origins.numpy()
    recording = split.panel.grid.recording(origins)
    counts = np.bincount(recording)[recording]
    weights = np.exp(-_RECENCY * (split.cuts[recording] - origins) / counts) / counts**0.5
    wanted = min(schedule.max_steps * schedule.batch_size, _MOST_WINDOWS)
    drawn = np.random.default_rng(schedule.seed).choice(origins, wanted, p=weights / weights.sum())
    return windows.but(origins=torch.from_numpy(drawn))


def _caution(split: Split) -> float:
    """The dropout. Fewer independent horizons are memorised sooner."""
    caution = _CAUTION * (split.horizon / split.values) ** 0.5
    return float(np.clip(caution, _LEAST_CAUTION, _MOST_CAUTION))
