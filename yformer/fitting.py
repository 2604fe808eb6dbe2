"""From a tidy table to a trained model."""

import dataclasses
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import probsparse

from . import recipes, storage
from .data.grid import Grid, split_series
from .data.schema import Roles, Schema, blanks
from .data.split import Split, require_rows, validation_starts
from .data.timeline import Timeline
from .errors import counted, listed, note
from .fitted import Fitted
from .intervals import Intervals
from .settings import Settings
from .training import scoring
from .training.checkpoint import Checkpoint
from .training.loop import Outcome, train
from .training.machine import Machine

_CHECKED_SAMPLES = 2000  # validation samples that each check scores
_INTERVAL_SAMPLES = 20_000
_INTERVAL_WINDOWS = (64, 3000)  # the fewest and the most


@dataclass(frozen=True)
class Prepared:
    """A table that has passed every check, ready to train on."""

    settings: Settings
    schema: Schema
    timeline: Timeline
    split: Split


def prepare(table: pd.DataFrame, settings: Settings, cut: int | None = None) -> Prepared:
    """`cut` fixes the first validation row of a table that is one recording."""
    roles = Roles.assign(table, settings.id, settings.targets, settings.past, settings.known)
    if roles.known:
        table = without_future_rows(table, settings.id, roles.targets)
    series = split_series(table, settings.id)
    if len(series) == len(table):  # too few rows even to find the step
        require_rows(np.ones(len(series), int), settings.horizon, settings.history)
    timeline = Timeline.infer([one.times for one in series])
    grid = Grid.of(series, timeline)
    require_rows(np.diff(grid.edges), settings.horizon, settings.history)
    cuts = validation_starts(grid.edges[:-1], grid.edges[1:], settings.horizon, settings.history)
    if cut is not None:
        cuts[0] = cut
    training = np.arange(len(grid)) < cuts.repeat(np.diff(grid.edges))
    schema = Schema.learn(table, roles, grid, training)
    if unused := [x for x in table.columns[1:] if x not in {settings.id, *schema.columns}]:
        note(f"not used: {listed(unused)}; --past and --known make predictors of columns")
    for line in blanks(table, schema.columns) + grid.gaps():
        note(line)
    split = Split(schema.panel(table, grid, timeline, 0), settings.horizon, cuts, grid.edges[1:])
    return Prepared(dataclasses.replace(settings, **dataclasses.asdict(roles)), schema, timeline, split)


def without_future_rows(table: pd.DataFrame, id: str | None, targets: tuple[str, ...]) -> pd.DataFrame:
    """Rows after a series' last target value only carry the known predictors' future."""
    valued = table[list(targets)].notna().any(axis=1)[::-1]
    keep = (valued.groupby(table[id], sort=False) if id else valued).cummax()[::-1]
    return table if keep.all() or not keep.any() else table[keep].reset_index(drop=True)


def fit(
    prepared: Prepared,
    machine: Machine,
    verbose: bool = False,
    checkpoint_path: Path | None = None,
    resume: bool = False,
) -> Fitted:
    settings, split, timeline = prepared.settings, prepared.split, prepared.timeline
    panel, grid = split.panel, split.panel.grid

    def say(text: str) -> None:
        if verbose and machine.leads:
            print(text, file=sys.stderr, flush=True)

    say(
        f"{counted(len(grid), 'row')} at a step of {timeline}"
        + f", in {len(prepared.schema.series):,} series" * bool(settings.id)
        + f"; forecasting {counted(settings.horizon, 'step')} of {listed(settings.targets)}"
    )
    with machine.keeping_random_state(), torch.enable_grad():
        machine.seed(settings.seed)
        design, network, schedule = recipes.plan(settings, split, timeline.season, machine)
        backend = probsparse.backend_for(torch.empty(0, device=machine.device))
        say(f"history {design.history}; training on {machine}, with attention on the {backend} backend")
        checkpoint = None
        if checkpoint_path:
            data = {"targets": panel.targets, "past": panel.past, "known": panel.known}
            fingerprint = storage.digest(data, repr((settings, design, schedule, timeline)))
            checkpoint = Checkpoint(checkpoint_path, resume, fingerprint)
        training = split.training(design.history).but(by_column=design.by_column)
        validation = split.validation(design.history).but(by_column=design.by_column)
        checked = validation.at_most(max(_CHECKED_SAMPLES // validation.per_window, 16))
        outcome = train(network, training, checked, schedule, machine, checkpoint, verbose)
    say(_summary(outcome, design.by_column))

    count = np.clip(_INTERVAL_SAMPLES // len(settings.targets), *_INTERVAL_WINDOWS)
    validation = validation.at_most(int(count))
    errors = validation.truth() - scoring.forecasts(network, validation, machine)
    intervals = Intervals.learn(errors.numpy(), validation.deviation())
    if (horizons := (split.stops - split.cuts).sum() // settings.horizon) < 5:
        note(f"the intervals rest on only {counted(horizons, 'horizon')} of validation rows, so they are rough")
    last = dict(zip(grid.names, grid.times[split.stops - 1], strict=True))
    seen_until = tuple(str(last[name]) for name in prepared.schema.series)
    return Fitted(settings, design, network, prepared.schema, timeline, intervals, outcome, seen_until)


def _summary(outcome: Outcome, corrects_linear: bool) -> str:
    text = (
        f"kept the weights of step {outcome.best_step} of {outcome.steps}: validation MSE "
        f"{outcome.validation_mse:.4f} on standardised values"
    )
    if not corrects_linear:
        return text
    if outcome.validation_mse >= 0.995 * outcome.untrained_mse:
        return f"{text}; the network adds nothing to the linear forecast on this data"
    return f"{text}, {1 - outcome.validation_mse / outcome.untrained_mse:.1%} below the linear forecast alone"
