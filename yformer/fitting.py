"""From a tidy table to a trained model."""

import dataclasses
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import nn

import probsparse

from . import recipes, storage
from .data.grid import Grid, split_series
from .data.schema import Roles, Schema, blanks
from .data.split import Split, require_rows, validation_starts, valued_spans
from .data.timeline import Timeline
from .errors import counted, listed, note
from .fitted import Fitted
from .intervals import Intervals
from .networks import Design
from .settings import Settings
from .training import scoring
from .training.checkpoint import Checkpoint
from .training.loop import Outcome, ctrl_c, train
from .training.machine import Machine

# What is scored of the validation rows: so many samples, within the fewest and the most windows.
_CHECKED_SAMPLES, _CHECKED_WINDOWS = 2000, (16, 700)
_INTERVAL_SAMPLES, _INTERVAL_WINDOWS = 20_000, (64, 3000)


@dataclass(frozen=True)
class Prepared:
    """A table that has passed every check, ready to train on."""

    settings: Settings
    schema: Schema
    timeline: Timeline
    split: Split


def prepare(table: pd.DataFrame, settings: Settings, validation: range | None = None) -> Prepared:
    """`validation` fixes those rows in a table that is one recording. Later ones are not used."""
    roles = Roles.assign(table, settings.id, settings.targets, settings.past, settings.known)
    if roles.known:
        table = without_future_rows(table, settings.id, roles.targets)
    series = split_series(table, settings.id)
    if len(series) == len(table):  # too few rows even to find the step
        require_rows(np.ones(len(series), int), settings.horizon, settings.history)
    timeline = Timeline.infer([one.times for one in series])
    grid = Grid.of(series, timeline)
    valued = table[list(roles.targets)].notna().any(axis=1).to_numpy()
    starts, stops = valued_spans(grid, valued[grid.source] & (grid.source >= 0))
    require_rows(stops - starts, settings.horizon, settings.history)
    cuts = validation_starts(starts, stops, settings.horizon, settings.history)
    if validation is not None:
        cuts, stops = np.array([validation.start]), np.array([validation.stop])
    training = np.arange(len(grid)) < cuts.repeat(np.diff(grid.edges))
    schema = Schema.learn(table, roles, grid, training)
    if unused := [x for x in table.columns[1:] if x not in {settings.id, *schema.columns}]:
        note(f"not used: {listed(unused)}; --past and --known make predictors of columns")
    for line in blanks(table, schema.columns) + grid.gaps():
        note(line)
    split = Split(schema.panel(table, grid, timeline, 0), settings.horizon, starts, cuts, stops)
    return Prepared(
        dataclasses.replace(settings, **dataclasses.asdict(roles)), schema, timeline, split
    )


def without_future_rows(
    table: pd.DataFrame, id: str | None, targets: tuple[str, ...]
) -> pd.DataFrame:
    """Rows after a series' last target value only carry the known predictors' future. A series with
    no such value is kept, so that it is reported and not lost."""
    valued = table[list(targets)].notna().any(axis=1)[::-1]
    groups = valued.groupby(table[id] if id else np.zeros(len(table)), sort=False)
    keep = (groups.cummax() | ~groups.transform("any"))[::-1]
    return table if keep.all() else table[keep].reset_index(drop=True)


def train_network(
    prepared: Prepared,
    machine: Machine,
    verbose: bool = False,
    checkpoint_path: Path | None = None,
    resume: bool = False,
) -> tuple[Design, nn.Module, Outcome]:
    settings, split, timeline = prepared.settings, prepared.split, prepared.timeline

    def say(text: str) -> None:
        if verbose and machine.leads:
            print(text, file=sys.stderr, flush=True)

    rows = int((split.stops - split.starts).sum())
    say(
        f"{counted(rows, 'row')} at a step of {timeline}"
        + f", in {len(prepared.schema.series):,} series" * bool(settings.id)
        + f"; forecasting {counted(settings.horizon, 'step')} of {listed(settings.targets)}"
    )
    with machine.keeping_random_state(), torch.inference_mode(False), torch.enable_grad():
        machine.seed(settings.seed)
        design, network, schedule = recipes.plan(settings, split, timeline, machine)
        backend = probsparse.backend_for(torch.empty(0, device=machine.device))
        say(f"history {design.history}; training on {machine}, attention on the {backend} backend")
        checkpoint = None
        if checkpoint_path:
            data = {name: getattr(split.panel, name) for name in ("targets", "past", "known")}
            fingerprint = storage.digest(data, repr((settings, design, schedule, timeline)))
            checkpoint = Checkpoint(checkpoint_path, resume, fingerprint)
        training = split.training(design.history).but(by_column=design.by_column)
        validation = split.validation(design.history).but(by_column=design.by_column)
        validation = validation.at_most(
            int(np.clip(_CHECKED_SAMPLES // validation.per_window, *_CHECKED_WINDOWS))
        )
        outcome = train(network, training, validation, schedule, machine, checkpoint, verbose)
    say(_summary(outcome))
    return design, network, outcome


def fit(
    prepared: Prepared,
    machine: Machine,
    verbose: bool = False,
    checkpoint_path: Path | None = None,
    resume: bool = False,
) -> Fitted:
    design, network, outcome = train_network(prepared, machine, verbose, checkpoint_path, resume)
    settings, split, grid = prepared.settings, prepared.split, prepared.split.panel.grid
    validation = split.validation(design.history).but(by_column=design.by_column)
    count = np.clip(_INTERVAL_SAMPLES // len(settings.targets), *_INTERVAL_WINDOWS)
    validation = validation.at_most(int(count))
    rows = int((split.stops - split.cuts).sum())
    with ctrl_c():  # training is over, and one Ctrl-C must not lose it
        errors = validation.truth() - scoring.forecasts(network, validation, machine)
        intervals = Intervals.learn(errors.numpy(), validation.deviation(), rows)
    if (horizons := rows // settings.horizon) < 5:
        note(
            f"the intervals rest on only {counted(horizons, 'horizon')} of rows, so they are rough"
        )
    last = dict(zip(grid.names, grid.times[grid.edges[1:] - 1], strict=True))
    seen_until = tuple(str(last[name]) for name in prepared.schema.series)
    return Fitted(
        settings,
        design,
        network,
        prepared.schema,
        prepared.timeline,
        intervals,
        outcome,
        seen_until,
    )


def _summary(outcome: Outcome) -> str:
    text = (
        f"kept the weights of step {outcome.best_step} of {outcome.steps}: validation MSE "
        f"{outcome.validation_mse:.4f} on standardised values"
    )
    if outcome.untrained_mse is None:
        return text
    if outcome.validation_mse >= 0.995 * outcome.untrained_mse:
        return f"{text}; the network adds nothing to the linear forecast on this data"
    gain = 1 - outcome.validation_mse / outcome.untrained_mse
    return f"{text}, {gain:.1%} below the linear forecast alone"
