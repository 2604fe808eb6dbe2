"""Whole training steps: forward, backward and the optimiser's update."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import probsparse

from . import revisions
from .case import Case

Loss = Callable[[], Tensor]


def training_step(case: Case, device: str) -> Loss:
    """Returns a model's training step.

    The case's length is the history, and the horizon is a quarter of it.
    """
    model, loss = (_yformer if case.contender.startswith("yformer") else _informer)(case, device)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)

    def step() -> Tensor:
        (value := loss()).backward()
        optimizer.step()
        optimizer.zero_grad()
        return value

    return step


def _yformer(case: Case, device: str) -> tuple[nn.Module, Loss]:
    width, horizon = case.width, case.length // 4
    models = revisions.load("yformer.models", case.revision)
    config = models.YformerConfig(
        targets=7,
        calendar=4,
        width=width,
        heads=case.heads,
        feed_forward=2 * width,
        dropout=case.dropout,
        factor=None if case.contender == "yformer-dense" else 5,
    )
    model = models.Yformer(config).to(device)
    rows = torch.randn(case.batch, case.length + horizon, 11, device=device)
    past, future = rows[..., :7].split([case.length, horizon], 1)
    return model, lambda: model(past, rows[..., :0], rows[..., 7:]).loss(past, future, 0.5)


def _informer(case: Case, device: str) -> tuple[nn.Module, Loss]:
    """Returns neuralforecast's Informer, which at width 512 with 8 heads has the paper's size."""
    from neuralforecast.models import Informer

    model = Informer(
        h=case.length // 4,
        input_size=case.length,
        hidden_size=case.width,
        conv_hidden_size=4 * case.width,
        factor=case.factor,
        n_head=case.heads,
        dropout=case.dropout,
    ).to(device)
    if case.contender == "informer-converted":
        probsparse.convert(model)
    windows = {
        "insample_y": torch.randn(case.batch, case.length, 1, device=device),
        "futr_exog": None,
    }
    return model, lambda: model(windows).square().mean()
