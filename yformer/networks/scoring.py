"""Runs a network over windows, in full precision."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..data.windows import Inputs, Windows
from ..models import Prediction
from ..runtime.machine import Machine


@torch.no_grad()
def forecasts(
    network: Callable[[Inputs], Prediction], windows: Windows, machine: Machine
) -> Tensor:
    """[windows, horizon, targets]. Each piece of the windows is one process's work."""
    targets = windows.panel.targets.shape[1]
    result = torch.zeros(len(windows), windows.horizon, targets // windows.per_window)
    for number, index in enumerate(windows.pieces(256)):
        if number % machine.size == machine.rank:
            result[index] = network(windows.batch(index).inputs.to(machine.device)).future.cpu()
    result = machine.sum(result)
    return (
        result.view(-1, targets, windows.horizon).transpose(1, 2) if windows.by_column else result
    )


def mse(forecast: Tensor, actual: Tensor) -> float:
    """A blank truth is left out, but a forecast that is NaN makes the result NaN."""
    return float((forecast - actual)[~actual.isnan()].double().square().mean())
