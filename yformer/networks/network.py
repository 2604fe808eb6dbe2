"""What the training loop may ask of a network, and the plainest one."""

from typing import NamedTuple

from torch import Tensor, nn

from ..data.windows import Inputs, Windows
from ..models import Prediction
from ..runtime.machine import Machine
from .scoring import forecasts, mse


class Score(NamedTuple):
    mse: float
    chosen: dict[str, Tensor]  # entries of the state dict that the error holds for


class Network(nn.Module):
    """Maps `Inputs` to a `Prediction`."""

    def matrices(self) -> list[Tensor]:
        """The parameters that suit Muon's steps."""
        return []

    def score(self, windows: Windows, machine: Machine) -> Score:
        """On validation windows. It changes no weight or buffer."""
        return Score(mse(forecasts(self.eval(), windows, machine), windows.truth()), {})


class Plain(Network):
    """A model as published: all targets in and out, a step to a token."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, inputs: Inputs) -> Prediction:
        prediction: Prediction = self.model(inputs.past, inputs.known, inputs.calendar)
        return prediction
