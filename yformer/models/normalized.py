"""Lets a network follow a series to levels that it never saw in training."""

from torch import Tensor, nn

from .prediction import Prediction

# In units of the whole series' variance. Keeps a flat window from being blown up into noise.
_VARIANCE_FLOOR = 1e-4


class Normalized(nn.Module):
    """Standardises each window's past by its own mean and deviation, and undoes that after."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, past: Tensor, known: Tensor, calendar: Tensor) -> Prediction:
        mean = past.mean(1, keepdim=True)
        centred = past - mean
        deviation = (centred.square().mean(1, keepdim=True) + _VARIANCE_FLOOR).sqrt()
        before, after = self.network(centred / deviation, known, calendar)
        mean, deviation = mean[..., : after.shape[2]], deviation[..., : after.shape[2]]
        return Prediction(before * deviation + mean, after * deviation + mean)
