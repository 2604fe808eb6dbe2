"""A *network* is all that is trained and saved. This is what the code around it may ask of one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..data.windows import Batch, Inputs, Windows
from ..models.prediction import observed, total_error
from ..runtime.machine import Machine
from .scoring import forecasts, mse


class Score(NamedTuple):
    error: float
    chosen: dict[str, Tensor]  # entries of the state dict that the error holds for


@dataclass(frozen=True)
class Loss:
    alpha: float  # the reconstruction's share
    huber: float | None  # see total_error


class Network(nn.Module):
    """Maps `Inputs` to a `Prediction`, or to whatever its own `loss` and `score` can judge."""

    measure = "MSE"  # the name of its score
    gives_quantiles = False  # if not, they come from the sizes of its validation errors

    def estimates(self, inputs: Inputs, wanted: Sequence[float]) -> Tensor:
        """Returns the mean and then each quantile, [B, horizon, 1 + wanted], if it gives
        quantiles."""
        raise NotImplementedError

    def odd_rows(self, inputs: Inputs) -> Tensor:
        """Counts each window's last rows that it doubts will last, [B]."""
        return inputs.origin * 0

    def parts(self) -> dict[str, nn.Module]:
        """Returns the forecasts within it that a benchmark scores alone, by name."""
        return {}

    def shares(self, model: str) -> dict[str, dict[str, float]]:
        """Returns the share of each member in the median and in the mean, by name."""
        return {}

    def seasons(self) -> tuple[int, ...]:
        """Returns the seasons that it reads, if it chooses them itself."""
        return ()

    def matrices(self) -> list[Tensor]:
        """Returns the parameters that suit Muon's steps."""
        return []

    def loss(self, output: Any, part: Batch, whole: Batch, loss: Loss) -> Tensor:
        """Returns what `part`, which gave the output, adds to the mean over the `whole` batch."""

        def error(predicted: Tensor, name: str) -> Tensor:
            mine, every = (getattr(x, name)[:, -predicted.shape[1] :] for x in (part, whole))
            return total_error(predicted.float(), mine, loss.huber) / int(observed(every))

        forecast = error(output.future, "future")
        if output.past is None:
            return forecast
        return (1 - loss.alpha) * forecast + loss.alpha * error(output.past, "past")

    def score(self, windows: Windows, machine: Machine) -> Score:
        """Scores it on validation windows. This changes no weight or buffer."""
        return Score(mse(forecasts(self.eval(), windows, machine), windows.truth()), {})
