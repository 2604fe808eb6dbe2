"""Whole training steps: forward, backward and the optimiser's update."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import probsparse
from yformer.models import Yformer, YformerConfig

from .case import Case

NAMES = ("yformer", "yformer-dense", "informer", "informer-converted")
Loss = Callable[[], Tensor]


def training_step(case: Case, device: str) -> Loss:
    """The case's length is the history, and the horizon is a quarter of it."""
    model, loss = (_yformer if case.contender.startswith("yformer") else _informer)(case, device)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)

    def step() -> Tensor:
        (value := loss()).backward()
        optimizer.step()
        optimizer.zero_grad()
        return value

    return step


def attention_share(step: Loss) -> float:
    """Of the time that torch's profiler sees in three steps, the share in our kernels."""
    with torch.profiler.profile() as profile:
        for _ in range(3):
            step()
    events = profile.key_averages()
    clock = "device" if torch.cuda.is_available() else "cpu"
    ours = [getattr(x, f"{clock}_time_total") for x in events if x.key.startswith("probsparse::")]
    return float(sum(ours) / sum(getattr(x, f"self_{clock}_time_total") for x in events))


def _yformer(case: Case, device: str) -> tuple[nn.Module, Loss]:
    width, horizon = case.heads * case.dim, case.length // 4
    config = YformerConfig(
        targets=7,
        calendar=4,
        width=width,
        heads=case.heads,
        feed_forward=2 * width,
        dropout=case.dropout,
        factor=None if case.contender == "yformer-dense" else 5,
    )
    model = Yformer(config).to(device)
    rows = torch.randn(case.batch, case.length + horizon, 11, device=device)
    past, future = rows[..., :7].split([case.length, horizon], 1)
    return model, lambda: model(past, rows[..., :0], rows[..., 7:]).loss(past, future, 0.5)


def _informer(case: Case, device: str) -> tuple[nn.Module, Loss]:
    """neuralforecast's, with its own defaults for everything else."""
    from neuralforecast.models import Informer

    model = Informer(
        h=case.length // 4,
        input_size=case.length,
        hidden_size=case.heads * case.dim,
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
