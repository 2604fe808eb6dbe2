"""The default recipe's second member: a mixture of simple forecasts, with quantiles."""

import dataclasses
import math

import numpy as np
import torch

from ...data.split import Split
from ...data.timeline import Timeline
from ...data.windows import Windows
from ...networks.features import Features
from ...networks.mixture import MixtureConfig
from ...settings import Settings
from ...training.schedule import Schedule

_LONGEST = 720
_BATCH = 128
_CHECKS = 8
_MOST_CAUTION = 0.3
_FEWEST_STEPS, _MOST_STEPS = 150, 2000
_RECENCY = 1.0  # the last window of a series is drawn e to this power times as often as its first


def config(settings: Settings, split: Split, timeline: Timeline, history: int) -> MixtureConfig:
    """It reads at least `history` rows: half of a lone series, and nearly all of one among many."""
    lengths = split.stops - split.starts
    if not settings.history:
        typical = np.median(lengths[split.cuts < split.stops])
        count = lengths.sum() / max(typical, lengths.max())
        history = max(history, min(math.ceil(typical * count / (count + 1)) - 1, _LONGEST))
    seasons = tuple(x for x in timeline.seasons[:2] if 1.5 * x <= history)
    clock = 2 * sum(name != "year" for name in timeline.cycles)
    targets, dropout = split.panel.targets.shape[1], _caution(split)
    chosen = MixtureConfig(history, split.horizon, targets, seasons, clock, 128, 48, dropout)
    sample = split.validation(history, partial=True).but(by_column=True).batch(torch.tensor([0]))
    return dataclasses.replace(chosen, sizes=Features(sample.inputs, seasons, clock).sizes())


def schedule(settings: Settings, split: Split) -> Schedule:
    steps = settings.max_steps or int(
        np.clip(2 * _values(split) ** 0.5, _FEWEST_STEPS, _MOST_STEPS)
    )
    return Schedule(
        steps,
        steps_per_check=min(math.ceil(steps / _CHECKS), 250),
        patience=4,
        batch_size=_BATCH,
        learning_rate=3e-3,
        weight_decay=1.5 * _caution(split),
        muon=2.0,
        averaging=0.99,
        clip=1.0,
        useful_untrained=True,
        seed=settings.seed,
    )


def training(split: Split, config: MixtureConfig, schedule: Schedule) -> Windows:
    """Drawn so that a short series counts for more than its rows, and late rows for more than
    early ones. A window may lack the start of its history and the end of its horizon."""
    season = config.seasons[0] if config.seasons else 1
    fewest = max(min(2 * season, config.history // 2), 4)
    windows = split.ragged_training(config.history, fewest).but(by_column=True)
    origins = windows.origins.numpy()
    recording = split.panel.grid.recording(origins)
    counts = np.bincount(recording)[recording]
    weights = np.exp(-_RECENCY * (split.cuts[recording] - origins) / counts) / counts**0.5
    wanted = min(schedule.max_steps * schedule.batch_size, 10**7)
    drawn = np.random.default_rng(schedule.seed).choice(origins, wanted, p=weights / weights.sum())
    return windows.but(origins=torch.from_numpy(drawn))


def _values(split: Split) -> int:
    return int((split.cuts - split.starts).sum()) * split.panel.targets.shape[1]


def _caution(split: Split) -> float:
    """The dropout. Fewer independent horizons are memorised sooner."""
    return float(np.clip(12 * (split.horizon / _values(split)) ** 0.5, 0.05, _MOST_CAUTION))
