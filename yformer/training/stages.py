"""Runs a recipe's stages of training, under one checkpoint and one Ctrl-C."""

import sys
import threading
from pathlib import Path

import numpy as np
import torch

import probsparse

from ..data.prepare import Prepared
from ..data.windows import Windows
from ..runtime import tensor_file
from ..runtime.machine import Machine
from .checkpoint import Checkpoint
from .loop import Outcome, train
from .network import Network
from .schedule import Schedule

# This many samples of the validation rows are scored:
_CHECKED_SAMPLES = 2000  # at each check during training
_CHECKED_WINDOWS = (16, 700)  # the fewest and the most for that
_CALIBRATED_SAMPLES = 20_000  # once, for the shares and the quantiles
_CALIBRATED_WINDOWS = (32, 6000)  # the fewest and the most for that
_CALIBRATED_VALUES = 1_000_000  # Their errors must fit in memory.


def checking(validation: Windows) -> Windows:
    """Returns the validation windows that are scored at each check, which must be quick."""
    count = np.clip(_CHECKED_SAMPLES // validation.per_window, *_CHECKED_WINDOWS)
    return validation.at_most(int(count))


def calibrating(validation: Windows) -> Windows:
    """Returns the validation windows that size the intervals, whose errors must fit in memory."""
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

    def begin(self, history: int, design: object, schedules: object) -> None:
        """Announces the training, and opens its checkpoint.

        A checkpoint resumes only under the same data, design and schedules.
        """
        backend = probsparse.backend_for(torch.empty(0, device=self.machine.device))
        self.say(
            f"history {history}; training on {self.machine}, attention on the {backend} backend"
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
        """Trains one stage. After an interrupted stage, the others take no step."""
        if self.interrupted:
            return Outcome(0, 0, np.nan, None, True)
        outcome = train(
            network,
            training,
            validation,
            schedule,
            self.machine,
            self._pressed,
            self._checkpoint,
            name,
            self._verbose,
        )
        self.interrupted = outcome.interrupted
        return outcome
