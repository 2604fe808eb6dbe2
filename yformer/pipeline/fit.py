"""Trains a network on a prepared table, and learns its intervals."""

import sys
from pathlib import Path

import numpy as np
import torch

import probsparse

from ..errors import counted, listed, note
from ..networks import scoring
from ..networks.design import Design
from ..networks.network import Network
from ..runtime import tensor_file
from ..runtime.interrupts import ctrl_c
from ..runtime.machine import Machine
from ..training.checkpoint import Checkpoint
from ..training.loop import Outcome, train
from .intervals import Intervals
from .prepare import Prepared
from .recipes import default, paper
from .saved import Fitted

# What is scored of the validation rows: so many samples, within the fewest and the most windows.
_CHECKED_SAMPLES, _CHECKED_WINDOWS = 2000, (16, 700)
_INTERVAL_SAMPLES, _INTERVAL_WINDOWS = 20_000, (64, 3000)


def train_network(
    prepared: Prepared,
    machine: Machine,
    verbose: bool = False,
    checkpoint_path: Path | None = None,
    resume: bool = False,
) -> tuple[Design, Network, Outcome]:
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
        if settings.recipe == "paper":
            design, network, schedule = paper.plan(settings, split, timeline.season)
        else:
            linear = default.fit_linear_part(settings, split, timeline, machine)
            design, network, schedule = default.plan(settings, split, timeline, linear)
        backend = probsparse.backend_for(torch.empty(0, device=machine.device))
        say(f"history {design.history}; training on {machine}, attention on the {backend} backend")
        checkpoint = None
        if checkpoint_path:
            data = {name: getattr(split.panel, name) for name in ("targets", "past", "known")}
            fingerprint = tensor_file.digest(data, repr((settings, design, schedule, timeline)))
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
