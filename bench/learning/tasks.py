"""The tasks. Each trains on random batches, and is scored on data that training never sees."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional as F

from yformer.benchmark import datasets

from . import models

_SCORED_TOKENS = 16_384  # of the held-out text, at any length
_VALUES = 64  # that a key may have


class Task(NamedTuple):
    model: Callable[[str], nn.Module]
    loss: Callable[[Any, Generator], Tensor]  # of a batch that it draws
    quality: Callable[[Any], float]
    steps: int
    rate: float


def text(folder: Path | None, length: int) -> Task:
    """Returns the task of predicting the next byte of WikiText-2's validation file, of which the
    last tenth is held out."""
    path = (folder or Path()) / "text" / "wikitext2-valid.txt"
    if not path.is_file():
        raise SystemExit(f"the language model needs {path}; name its folder with --data-dir")
    data = torch.frombuffer(bytearray(path.read_bytes()), dtype=torch.uint8).long()
    training, held_out = (
        x.unfold(0, length + 1, 1) for x in data.tensor_split([len(data) * 9 // 10])
    )
    scored = held_out[torch.linspace(0, len(held_out) - 1, _SCORED_TOKENS // length).long()]
    batch = max(2048 // length, 1)

    def loss_of(model: Any, windows: Tensor) -> Tensor:
        return F.cross_entropy(model(windows[:, :-1]).flatten(0, 1), windows[:, 1:].flatten())

    return Task(
        lambda kind: models.LanguageModel(kind, length),
        lambda model, draws: loss_of(model, training[_some(len(training), batch, draws)]),
        lambda model: float(loss_of(model, scored)) / math.log(2),
        steps=600 * 2048 // (batch * length),
        rate=1e-2,
    )


def recall(folder: Path | None, length: int) -> Task:
    """Returns a task of recall.

    The first half lists keys, each with a random value. The second asks for each key, shuffled.
    Each sequence has values of its own.
    """
    pairs = length // 2

    def answered(model: Any, count: int, draws: Generator) -> tuple[Tensor, Tensor]:
        listed, asked = torch.rand(2, count, pairs, generator=draws).argsort()
        values = torch.randint(_VALUES, (count, pairs), generator=draws)
        logits = model(listed, values.gather(1, listed), asked)
        return logits.flatten(0, 1), values.gather(1, asked).flatten()

    def accuracy(model: Any) -> float:
        logits, answers = answered(model, _SCORED_TOKENS // length, Generator().manual_seed(-1))
        return float((logits.argmax(1) == answers).float().mean())

    return Task(
        lambda kind: models.Recaller(kind, pairs, _VALUES),
        lambda model, draws: F.cross_entropy(*answered(model, max(4096 // length, 1), draws)),
        accuracy,
        steps=300,
        rate=1e-2,
    )


def forecast(folder: Path | None, length: int) -> Task:
    """Returns the task of forecasting all of ETTm1's columns, a quarter of the history ahead,
    scored on its test rows."""
    data, horizon = datasets.load("ETTm1", "M", folder), length // 4
    times, first = data.table.iloc[:, 0].dt, data.validation.start
    values = torch.tensor(data.table.iloc[:, 1:].to_numpy(), dtype=torch.float32)
    values = (values - values[:first].mean(0)) / values[:first].std(0)
    day = torch.tensor((times.hour + times.minute / 60).to_numpy(), dtype=torch.float32)[:, None]
    angles = day * torch.tensor([1, 2]) * (math.pi / 12)
    windows = torch.cat([values, angles.sin(), angles.cos()], 1).unfold(0, length + horizon, 1).mT
    training = windows[: first - length - horizon + 1]
    scored = windows[data.validation.stop - length :: horizon - 1]

    def run(model: Any, rows: Tensor, alpha: float) -> Tensor:
        series, calendar = rows.tensor_split([values.shape[1]], 2)
        past, future = (series - series[:, length - horizon : length].mean(1, True)).split(
            length, 1
        )
        return model(past, calendar[..., :0], calendar).loss(past, future, alpha)

    return Task(
        lambda kind: models.yformer(kind, values.shape[1], 4),
        lambda model, draws: run(model, training[_some(len(training), 4, draws)], alpha=0.3),
        lambda model: float(run(model, scored, alpha=0)),
        steps=200,
        rate=3e-3,
    )


def _some(total: int, count: int, draws: Generator) -> Tensor:
    return torch.randint(total, (count,), generator=draws)


TASKS = {"text": text, "recall": recall, "forecast": forecast}
