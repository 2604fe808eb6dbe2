"""Runs a recipe's stages of training, under one checkpoint and one Ctrl-C."""

import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import probsparse

from ..data.windows import Windows
from ..networks.design import Design
from ..networks.network import Network
from ..runtime import tensor_file
from ..runtime.machine import Machine
from ..training.checkpoint import Checkpoint
from ..training.loop import Outcome, train
from ..training.schedule import Schedule
from .prepare import Prepared

# What is scored of the validation rows: so many samples, within the fewest and the most windows.
_CHECKED_SAMPLES, _CHECKED_WINDOWS = 2000, (16, 700)
_CALIBRATED_SAMPLES, _CALIBRATED_WINDOWS = 20_000, (32, 6000)
_CALIBRATED_VALUES = 1_000_000


class Trained(NamedTuple):
    """Every choice is made, and no validation row has been trained on."""

    design: Design
    network: Network
    outcome: Outcome  # of its model
    finish: Callable[[], None] | None = None  # trains on those rows too, if the recipe does


def checking(validation: Windows) -> Windows:
    """As many as can be scored often."""
    count = np.clip(_CHECKED_SAMPLES // validation.per_window, *_CHECKED_WINDOWS)
    return validation.at_most(int(count))


def calibrating(validation: Windows) -> Windows:
    """As many as can be scored once, and kept."""
    samples = min(_CALIBRATED_SAMPLES, _CALIBRATED_VALUES // validation.horizon)
    count = np.clip(samples // validation.panel.targets.shape[1], *_CALIBRATED_WINDOWS)
    return validation.at_most(int(count))


class Stages:
    def __init__(
        self,
        prepared: Prepared,
        machine: Machine,
        pressed: threading.Event,
        verbose: bool = False,
        checkpoint: Path | None = None,
        resume: bool = False,
    ) -> None:
        self.machine, self.interrupted = machine, False
        self._prepared, self._pressed, self._verbose = prepared, pressed, verbose
        self._path, self._resume = checkpoint, resume
        self._checkpoint: Checkpoint | None = None

    def say(self, text: str) -> None:
        if self._verbose and self.machine.leads:
            print(text, file=sys.stderr, flush=True)

    def begin(self, design: Design, schedules: object) -> None:
        backend = probsparse.backend_for(torch.empty(0, device=self.machine.device))
        self.say(
            f"history {design.history}; training on {self.machine}, attention on the {backend} "
            "backend"
        )
        if self._path:
            settings, timeline = self._prepared.settings, self._prepared.timeline
            split = self._prepared.split
            data = {name: getattr(split.panel, name) for name in ("targets", "past", "known")}
            fingerprint = tensor_file.digest(data, repr((settings, design, schedules, timeline)))
            self._checkpoint = Checkpoint(self._path, self._resume, fingerprint)

    def run(
        self,
        name: str,
        network: Network,
        training: Windows,
        validation: Windows | None,
        schedule: Schedule,
    ) -> Outcome:
        """After an interrupted stage, the others take no step."""
        if self.interrupted:
            return Outcome(0, 0, np.nan, None, True)
        outcome = train(
            network, training, validation, schedule, self.machine,
            self._pressed, self._checkpoint, name, self._verbose,
        )  # fmt: skip
        self.interrupted = outcome.interrupted
        return outcome
