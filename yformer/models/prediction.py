"""What a model returns, and its loss."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F


class Prediction(NamedTuple):
    """The reconstruction of the history, or None, and the forecast. Each is [B, steps, targets]."""

    past: Tensor | None  # [B, history, targets]: the reconstruction, if the model makes one
    future: Tensor  # [B, horizon, targets]: the forecast

    def loss(self, past: Tensor, future: Tensor, alpha: float) -> Tensor:
        """Returns alpha * past MSE + (1 - alpha) * future MSE.

        A true value that is NaN is not scored.

        >>> zeros = torch.zeros(1, 4, 1)
        >>> Prediction(zeros, zeros).loss(zeros + 1, zeros + 2, alpha=0.5)
        tensor(2.5000)
        """
        forecast = total_error(self.future, future) / observed(future)
        if self.past is None:
            return forecast
        return alpha * total_error(self.past, past) / observed(past) + (1 - alpha) * forecast


def observed(actual: Tensor) -> Tensor:
    return (~actual.isnan()).sum().clamp(min=1)


def total_error(predicted: Tensor, actual: Tensor, huber: float | None = None) -> Tensor:
    """Returns the sum of squares; or of absolute values, rounded off within `huber` of zero."""
    actual = torch.where(actual.isnan(), predicted.detach(), actual)
    if huber is None:
        return (predicted - actual).square().sum()
    return F.smooth_l1_loss(predicted.to(actual.dtype), actual, reduction="sum", beta=huber)
