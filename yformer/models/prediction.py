"""What a network returns, and its loss."""

from typing import NamedTuple

from torch import Tensor


class Prediction(NamedTuple):
    past: Tensor  # [B, history, targets]: the reconstruction
    future: Tensor  # [B, horizon, targets]: the forecast

    def loss(self, past: Tensor, future: Tensor, alpha: float) -> Tensor:
        """alpha * past MSE + (1 - alpha) * future MSE. A true value that is NaN is not scored."""
        return alpha * _mse(self.past, past) + (1 - alpha) * _mse(self.future, future)


def _mse(predicted: Tensor, actual: Tensor) -> Tensor:
    observed = ~actual.isnan()
    error = (predicted - actual.nan_to_num()) * observed
    return error.square().sum() / observed.sum().clamp(min=1)
