"""Trains one Yformer on a long history with ProbSparse attention, and one with dense attention.

Both get the same weights, batches and steps. Each has a process of its own, so that its peak memory
is its own too.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..models import Yformer, YformerConfig
from ..runtime.memory import resident_peak

HISTORY = 4096  # rows, with a token for each
HORIZON = 168  # a week of hours
STEPS = 60  # So both runs end within half a minute on 2 cores.
_FACTORS = {"ProbSparse": 3, "dense": None}  # The Yformer paper has 3.
_BATCH = 2  # windows
_WIDTH = 32  # as in the default recipe
_LEARNING_RATE = 0.01  # at its height
_RECONSTRUCTION = 0.3  # its share of the loss
_TEST_WINDOWS = 16  # They follow each other, after the last row that is trained on.


class Run(NamedTuple):
    seconds: float  # of training
    peak_mib: float  # what training added to the process, or to the GPU
    mse: float  # of the standardised forecasts of the test rows


def race(values: np.ndarray, known: np.ndarray, steps: int, device: str) -> dict[str, Run]:
    """Trains on all but the last of `values`, [rows, 1]. `known` has predictors for each row."""
    runs = {}
    for name, factor in _FACTORS.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            runs[name] = process.submit(_run, values, known, factor, steps, device).result()
    return runs


def _run(values: np.ndarray, known: np.ndarray, factor: int | None, steps: int, device: str) -> Run:
    first_test = len(values) - _TEST_WINDOWS * HORIZON
    values = (values - values[:first_test].mean()) / values[:first_test].std()
    rows = torch.tensor(np.hstack([values, known]), dtype=torch.float32, device=device)
    torch.manual_seed(0)
    config = YformerConfig(
        targets=1,
        known=known.shape[1],
        width=_WIDTH,
        heads=2,
        feed_forward=2 * _WIDTH,
        dropout=0.0,
        factor=factor,
        skips="added",
    )
    model = Yformer(config).to(device)
    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _LEARNING_RATE, steps + 1)
    batches = torch.randint(HISTORY, first_test - HORIZON, (steps, _BATCH))

    # A short window loads the code, which then counts for neither.
    _loss(model, rows, batches[0], _RECONSTRUCTION, history=HORIZON).backward()
    optimizer.zero_grad()
    before, start = _peak(rows), time.perf_counter()
    for origins in batches:
        _loss(model, rows, origins, _RECONSTRUCTION).backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    peak, seconds = _peak(rows) - before, time.perf_counter() - start

    with torch.no_grad():
        error = _loss(model.eval(), rows, torch.arange(first_test, len(rows), HORIZON), alpha=0)
    return Run(seconds, peak / 2**20, float(error))


def _loss(
    model: Yformer, rows: Tensor, origins: Tensor, alpha: float, history: int = HISTORY
) -> Tensor:
    """Returns the loss on the windows at these origins, each counted from its last week's mean."""
    windows = rows[origins[:, None] + torch.arange(-history, HORIZON)]
    values, known = windows[..., :1], windows[..., 1:]
    level = values[:, history - HORIZON : history].mean(1, keepdim=True)
    past, future = (values - level).split([history, HORIZON], 1)
    loss: Tensor = model(past, known, known[..., :0]).loss(past, future, alpha)
    return loss


def _peak(like: Tensor) -> int:
    """Returns the peak bytes so far, once the device has done its work."""
    if not like.is_cuda:
        return resident_peak()
    torch.cuda.synchronize(like.device)
    return torch.cuda.max_memory_allocated(like.device)
