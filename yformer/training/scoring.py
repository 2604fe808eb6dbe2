"""Runs a network over windows, in full precision."""

import math

import torch
from torch import Tensor, nn

from .. import blending
from ..data.windows import Windows
from ..networks import Corrected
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


class Judge:
    """Scores a network on validation windows as it trains, and sets a Corrected one's share."""

    def __init__(self, windows: Windows, machine: Machine) -> None:
        self._windows, self._machine, self._actual = windows, machine, windows.truth()
        self._linear: Tensor | None = None
        stretches = (windows.origins // windows.horizon).unique()
        self._horizons = len(stretches) * windows.panel.targets.shape[1]

    def error(self, network: nn.Module) -> float:
        if not isinstance(network, Corrected):
            return mse(forecasts(network, self._windows, self._machine), self._actual)
        if self._linear is None:
            self._linear = forecasts(network.linear, self._windows, self._machine)
        network.share.fill_(1)
        whole = forecasts(network, self._windows, self._machine)
        if not whole.isfinite().all():
            return math.nan
        errors = (self._linear - self._actual, whole - self._actual)
        network.share.fill_(share := blending.safe_share(*errors, self._horizons))
        return mse(self._linear.lerp(whole, share), self._actual)
