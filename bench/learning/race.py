"""Trains a model for each kind of attention, in turns, so that the machine's drift falls on all."""

import time
from collections.abc import Iterator, Sequence

import torch

from .tasks import Task

_POINTS = 20  # at which the quality is scored, outside the time
Curve = list[tuple[float, float]]  # the seconds of training so far, and the quality


def run(task: Task, kinds: Sequence[str], seed: int) -> dict[str, Curve]:
    points = zip(*(_train(task, kind, seed) for kind in kinds), strict=True)
    return dict(zip(kinds, map(list, zip(*points, strict=True)), strict=True))


def _train(task: Task, kind: str, seed: int) -> Iterator[tuple[float, float]]:
    """Trains a model, and yields its time and quality after each turn.

    Every kind gets the same weights, batches and schedule.
    """
    torch.manual_seed(seed)
    model, draws, seconds = task.model(kind), torch.Generator().manual_seed(seed), 0.0
    task.loss(model, torch.Generator()).backward()  # a first call has more to do
    optimizer = torch.optim.AdamW(model.parameters(), task.rate, (0.9, 0.95), fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) * 20 / task.steps, 1, 2 - 2 * step / task.steps)
    )
    for point in range(_POINTS):
        model.train()
        start = time.perf_counter()
        for _ in range(point * task.steps // _POINTS, (point + 1) * task.steps // _POINTS):
            optimizer.zero_grad()
            task.loss(model, draws).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1, foreach=True)
            optimizer.step()
            schedule.step()
        seconds += time.perf_counter() - start
        with torch.no_grad():
            quality = task.quality(model.eval())
        yield round(seconds, 2), round(quality, 4)
