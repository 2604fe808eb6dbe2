"""The training loop, with early stopping on validation windows."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .data.windows import Windows
from .errors import InputError
from .progress import Progress

_SCORING_BATCH = 128


@dataclass(frozen=True)
class Schedule:
    max_steps: int
    steps_per_check: int = 100
    patience: int = 4  # checks without a better validation error before training stops
    batch_size: int = 32
    learning_rate: float = 2e-3
    alpha: float = 0.3  # the reconstruction's share of the loss


@dataclass(frozen=True)
class Outcome:
    steps: int
    best_step: int
    validation_mse: float


def train(
    network: nn.Module, training: Windows, validation: Windows, schedule: Schedule, verbose: bool
) -> Outcome:
    """Leaves the network with the weights that scored best on `validation`."""
    optimizer = torch.optim.AdamW(network.parameters(), schedule.learning_rate, fused=True)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, schedule.max_steps)
    batches = _shuffled(len(training), schedule.batch_size)
    best, best_step, best_weights = math.inf, 0, None
    with Progress(schedule.max_steps, verbose) as progress:
        for step in range(1, schedule.max_steps + 1):
            batch = training.batch(next(batches))
            network.train()(*batch.inputs).loss(batch.past, batch.future, schedule.alpha).backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
            optimizer.step()
            optimizer.zero_grad()
            decay.step()
            progress.stepped(step)
            if step % schedule.steps_per_check and step < schedule.max_steps:
                continue
            error = errors(network, validation).square().mean().item()
            if error < best:  # never true of NaN
                best, best_step, best_weights = error, step, copy.deepcopy(network.state_dict())
            progress.validated(step, error, best)
            if step - best_step >= schedule.patience * schedule.steps_per_check:
                break
    if best_weights is None:
        raise InputError("training gave no finite error; look for extreme values in the data")
    network.load_state_dict(best_weights)
    return Outcome(step, best_step, best)


@torch.no_grad()
def errors(network: nn.Module, windows: Windows) -> Tensor:
    """Actual minus forecast for every window: [windows, horizon, targets]."""
    network.eval()
    batches = map(windows.batch, torch.arange(len(windows)).split(_SCORING_BATCH))
    return torch.cat([batch.future - network(*batch.inputs).future for batch in batches])


def _shuffled(count: int, batch_size: int) -> Iterator[Tensor]:
    while True:
        yield from torch.randperm(count).split(batch_size)
