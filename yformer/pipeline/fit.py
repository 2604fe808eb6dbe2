"""From a prepared table to a fitted forecaster."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from ..data.prepare import Prepared
from ..errors import counted, listed, note
from ..recipes import RECIPES
from ..recipes.design import Trained
from ..runtime.interrupts import ctrl_c
from ..runtime.machine import Machine
from ..training import scoring
from ..training.stages import Stages, calibrating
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
    """`halfway` is called before a recipe goes on to train on the validation rows, if it does."""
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
            + f", in {len(prepared.schema.series):,} series" * bool(settings.id)
            + f"; forecasting {counted(settings.horizon, 'step')} of {listed(settings.targets)}"
        )
        machine.seed(settings.seed)
        trained = RECIPES[settings.recipe].train(prepared, stages)
        if trained.finish and not stages.interrupted:
            halfway(trained)
            trained.finish()
    outcome = dataclasses.replace(trained.outcome, interrupted=stages.interrupted)
    return trained._replace(outcome=outcome)


def fit(prepared: Prepared, machine: Machine, *options: Any) -> Fitted:
    """The options are those of `train_network`."""
    design, network, outcome, _ = train_network(prepared, machine, *options)
    settings, split, grid = prepared.settings, prepared.split, prepared.split.panel.grid
    intervals = None
    if not network.gives_quantiles:
        validation = calibrating(split.validation(design.history))
        with ctrl_c():  # training is over, and one Ctrl-C must not lose it
            errors = validation.truth() - scoring.forecasts(network, validation, machine)
            intervals = Intervals.learn(
                errors.numpy(), validation.deviation(), split.validation_rows
            )
    if (horizons := split.validation_rows // settings.horizon) < 5:
        note(
            f"the intervals rest on only {counted(horizons, 'horizon')} of rows, so they are rough"
        )
    last = dict(zip(grid.names, grid.times[grid.edges[1:] - 1], strict=True))
    seen_until = tuple(str(last[name]) for name in prepared.schema.series)
    parts = (prepared.schema, prepared.timeline, intervals, outcome, seen_until)
    return Fitted(settings, design, network, *parts)
