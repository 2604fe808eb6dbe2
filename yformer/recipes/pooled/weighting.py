"""The weighted means and the small transforms that the members share."""

from torch import Tensor

LEAST_UNIT = 1e-3  # The smallest change that counts, in deviations of the whole series.
_LEAST_LOG_WEIGHT = -25  # Smaller weights would be denormal numbers, which are slow.


def mean(values: Tensor, weights: Tensor) -> Tensor:
    """Returns the weighted mean along the last axis, which is kept. Without weight it is 0."""
    return (values * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True).clamp(min=1e-9)


def fading(lags: Tensor, memory: Tensor | float) -> Tensor:
    """Returns the weights of exponential smoothing. They fall by e over `memory` rows."""
    return (-lags / memory).clamp(_LEAST_LOG_WEIGHT, 0).exp()


def ramp(x: Tensor, start: float, end: float) -> Tensor:
    """Returns 0 up to `start` and 1 from `end` on, with a straight line between them."""
    return ((x - start) / (end - start)).clamp(0, 1)


def squash(x: Tensor) -> Tensor:
    """Compresses large values like asinh, but more quickly."""
    return x.abs().log1p_().copysign_(x)


def unsquash(x: Tensor) -> Tensor:
    return x.abs().expm1().copysign(x)
