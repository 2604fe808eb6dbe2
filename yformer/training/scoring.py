"""Runs a network over windows, in full precision."""

import torch
from torch import Tensor, nn

from ..data.windows import Windows
from .machine import Machine


@torch.no_grad()
def forecasts(network: nn.Module, windows: Windows, machine: Machine) -> Tensor:
    """[windows, horizon, targets]. Each piece of the windows is one process's work."""
    network.eval()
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
