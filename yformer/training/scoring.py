"""Runs a network over windows, in full precision."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..data.windows import Batch, Inputs, Windows
from ..models import Prediction
from ..runtime.machine import Machine


@torch.no_grad()
def gathered(
    compute: Callable[[Batch], Tensor], windows: Windows, machine: Machine, count: int
) -> Tensor:
    """Gathers [windows, horizon, targets, count], from [B, horizon, a sample's targets, count] for
    each batch.

    Each piece of the windows is one process's work.
    """
    targets = windows.panel.targets.shape[1]
    result = torch.zeros(len(windows), windows.horizon, targets // windows.per_window, count)
    for number, index in enumerate(windows.pieces(256)):
        if number % machine.size == machine.rank:
            result[index] = compute(windows.batch(index).to(machine.device)).cpu()
    result = machine.sum(result)
    if windows.by_column:
        return result.view(-1, targets, windows.horizon, count).transpose(1, 2)
    return result


def forecasts(
    network: Callable[[Inputs], Prediction], windows: Windows, machine: Machine
) -> Tensor:
    """Returns the network's forecasts: [windows, horizon, targets]."""
    return gathered(lambda x: network(x.inputs).future[..., None], windows, machine, 1)[..., 0]


def mse(forecast: Tensor, actual: Tensor) -> float:
    """Returns the mean squared error.

    A blank truth is left out, but a forecast that is NaN makes the result NaN.
    """
    return float((forecast - actual)[~actual.isnan()].double().square().mean())
