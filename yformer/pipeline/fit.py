"""From a prepared table to a fitted forecaster."""

import dataclasses
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from ..data.prepare import Prepared
from ..errors import counted, kept_notes, listed, note, number
from ..recipes import RECIPES
from ..recipes.design import Trained
from ..runtime.interrupts import ctrl_c
from ..runtime.machine import Machine
from ..training import scoring
from ..training.stages import Stages, calibrating
from . import summary, validation
from .intervals import Intervals
from .saved import Fitted


def train_network(
    prepared: Prepared,
    machine: Machine,
    verbose: bool = False,
    checkpoint: Path | None = None,
    resume: bool = False,
    halfway: Callable[[Trained], None] = lambda _: None,
) -> Trained:
    """Trains the recipe's network.

    `halfway` is called before a recipe goes on to train on the validation rows, if it does.
    """
    settings, split = prepared.settings, prepared.split
    with (
        machine.keeping_random_state(),
        torch.inference_mode(False),
        torch.enable_grad(),
        ctrl_c() as pressed,
    ):
        stages = Stages(prepared, machine, pressed, verbose, checkpoint, resume)
        rows = int((split.stops - split.starts).sum())
        stages.say(
            f"{counted(rows, 'row')} at a step of {prepared.timeline}"
            + (f", in {len(prepared.schema.series):,} series" if settings.id else "")
            + f"; forecasting {counted(settings.horizon, 'step')} of {listed(settings.targets)}"
        )
        machine.seed(settings.seed)
        trained = RECIPES[settings.recipe].train(prepared, stages)
        if trained.finish and not stages.interrupted:
            halfway(trained)
            trained.finish()
    outcome = dataclasses.replace(trained.outcome, interrupted=stages.interrupted)
    return trained._replace(outcome=outcome)


def fit(
    prepared: Prepared,
    machine: Machine,
    verbose: bool = False,
    checkpoint: Path | None = None,
    resume: bool = False,
) -> Fitted:
    settings, split, grid = prepared.settings, prepared.split, prepared.split.panel.grid
    _check_bounds(prepared)
    scores = []

    def score(trained: Trained) -> None:
        scores.append(validation.scores(prepared, trained, machine))

    trained = train_network(prepared, machine, verbose, checkpoint, resume, score)
    design, network, intervals = trained.design, trained.network, None
    with ctrl_c():  # training is over, and one Ctrl-C must not lose it
        if not scores:
            score(trained)
        if not network.gives_quantiles:
            windows = calibrating(split.validation(design.history))
            errors = windows.truth() - scoring.forecasts(network, windows, machine)
            intervals = Intervals.learn(errors.numpy(), windows.deviation(), split.validation_rows)
    if 0 < (horizons := split.validation_rows // settings.horizon) < 5:
        note(
            f"the intervals rest on only {counted(horizons, 'horizon')} of rows, so they are rough"
        )
    last = dict(zip(grid.names, grid.times[grid.edges[1:] - 1], strict=True))
    seen_until = tuple(str(last[name]) for name in prepared.schema.series)
    parts = (prepared.schema, prepared.timeline, intervals, trained.outcome, seen_until)
    fitted = Fitted(settings, design, network, *parts, scores[0], kept_notes())
    if verbose and machine.leads:
        print(*summary.choices(fitted), sep="\n", file=sys.stderr, flush=True)
    return fitted


def _check_bounds(prepared: Prepared) -> None:
    panel, (least, most) = prepared.split.panel, prepared.settings.bounds
    lengths = np.diff(panel.grid.edges)
    for bound, sign, side in ((least, -1, "below"), (most, 1, "above")):
        if bound is not None:
            scaled = ((bound - panel.mean) / panel.deviation).astype(np.float32).repeat(lengths, 0)
            if count := int((sign * (panel.observed.numpy() - scaled) > 0).sum()):
                note(f"the table has {counted(count, 'value')} {side} the bound {number(bound, 6)}")
