"""Chooses the mixture's size, its schedule and the windows that it trains on."""

import dataclasses
import math

import numpy as np
import torch

from .....data.prepare import Prepared
from .....data.split import Split
from .....data.windows import Windows
from .....training.schedule import Schedule
from ....design import Design
from .features import Features
from .network import MixtureConfig

_LONGEST_HISTORY = 720  # rows
_WIDTH = 128  # of the encoder
_STEP_WIDTH = 48  # of the decoder, which runs for every step
_FEWEST_TURNS = 1.5  # of a season that the history must hold
_SHORTEST_WINDOW = 4  # rows
_MOST_WINDOWS = 10**7  # that are drawn, which bounds their memory
_DROPOUT = 12  # times the root of the horizon over the values, as few horizons are memorised
_LEAST_DROPOUT = 0.05  # for much data
_MOST_DROPOUT = 0.3  # for a few horizons
_DECAY = 1.5  # the weight decay, over the dropout
_STEPS = 2  # times the root of the values
_FEWEST_STEPS = 150  # for a short series
_MOST_STEPS = 2000  # This bounds a fit's time.
_CHECKS = 8  # of the validation error, at least
_RECENCY = 1.0  # The last window of a series is drawn e to this power times as often as its first.
_SCHEDULE = Schedule(
    max_steps=0,
    steps_per_check=250,
    patience=4,
    batch_size=128,
    learning_rate=3e-3,
    muon=2.0,
    averaging=0.99,
    clip=1.0,
    useful_untrained=True,
)


def with_mixture(design: Design, prepared: Prepared) -> tuple[Design, Schedule]:
    """Adds the mixture. It reads as many rows as the regression, or more: half of a lone series,
    and nearly all of one among many."""
    settings, split, timeline = prepared.settings, prepared.split, prepared.timeline
    history, lengths = design.needed, split.stops - split.starts
    if not settings.history:
        typical = np.median(lengths[split.cuts < split.stops])
        count = lengths.sum() / max(typical, lengths.max())
        history = max(history, min(math.ceil(typical * count / (count + 1)) - 1, _LONGEST_HISTORY))
    seasons = tuple(x for x in timeline.seasons[:2] if _FEWEST_TURNS * x <= history)
    clock = 2 * sum(name != "year" for name in timeline.cycles)
    dropout = _DROPOUT * (split.horizon / split.values) ** 0.5
    dropout = float(np.clip(dropout, _LEAST_DROPOUT, _MOST_DROPOUT))
    sample = split.validation(history, partial=True).but(by_column=True).batch(torch.tensor([0]))
    config = MixtureConfig(
        history=history,
        horizon=split.horizon,
        targets=design.targets,
        seasons=seasons,
        clock=clock,
        width=_WIDTH,
        step_width=_STEP_WIDTH,
        dropout=dropout,
        sizes=Features(sample.inputs, seasons, clock).sizes(),
    )

    usual = int(np.clip(_STEPS * split.values**0.5, _FEWEST_STEPS, _MOST_STEPS))
    steps = settings.max_steps or usual
    schedule = dataclasses.replace(
        _SCHEDULE,
        max_steps=steps,
        weight_decay=_DECAY * dropout,
        seed=settings.seed,
        steps_per_check=min(math.ceil(steps / _CHECKS), _SCHEDULE.steps_per_check),
    )
    history = max(design.history, history)
    return dataclasses.replace(
        design, history=history, mixture=dataclasses.asdict(config)
    ), schedule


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
