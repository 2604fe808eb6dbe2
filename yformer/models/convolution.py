"""Convolutions over one step or three of a [batch, length, channels] tensor."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .shortcuts import is_eager_cpu_float

# Winograd's F(4, 3): four outputs from six products, where the plain sum takes twelve. It evaluates
# the input and the kernel as polynomials at 0, 1, -1, 2, -2 and infinity, and interpolates.
_INPUT = (
    (4, 0, -5, 0, 1, 0),
    (0, -4, -4, 1, 1, 0),
    (0, 4, -4, -1, 1, 0),
    (0, -2, -1, 2, 1, 0),
    (0, 2, -1, -2, 1, 0),
    (0, 4, 0, -5, 0, 1),
)
_KERNEL_TIMES_24 = ((6, 0, 0), (-4, -4, -4), (-4, 4, -4), (1, 2, 4), (1, -2, 4), (0, 0, 24))
_OUTPUT = ((1, 1, 1, 1, 1, 0), (0, 1, -1, 2, -2, 0), (0, 1, 1, 4, 4, 0), (0, 1, -1, 8, -8, 1))
# Below these, transforming the input or the kernel costs more than it saves.
_FEWEST_CHANNELS, _FEWEST_ROWS = 96, 512
# torch's convolutions use AVX-512 wherever it is. Its products run at half that rate on AMD's.
_PREFER_CONVOLUTIONS = torch.backends.cpu.get_cpu_capability() == "AVX512"


def as_image(x: Tensor) -> Tensor:
    """A view as a channels-last image one pixel high, which torch convolves without a copy."""
    return x[:, None].permute(0, 3, 1, 2)


def as_sequence(image: Tensor) -> Tensor:
    return image.permute(0, 2, 3, 1).squeeze(1)


def _is_large(x: Tensor) -> bool:
    batch, length, channels = x.shape
    return is_eager_cpu_float(x) and channels >= _FEWEST_CHANNELS and batch * length >= _FEWEST_ROWS


def pointwise(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`F.linear`, by the faster way."""
    if _PREFER_CONVOLUTIONS and _is_large(x):
        return as_sequence(F.conv2d(as_image(x), weight[:, :, None, None], bias))
    return F.linear(x, weight, bias)


class Pointwise(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return pointwise(input, self.weight, self.bias)


class TimeConv(nn.Conv1d):
    """Keeps the length."""

    def __init__(self, channels_in: int, channels_out: int) -> None:
        super().__init__(channels_in, channels_out, 3)

    def forward(self, input: Tensor) -> Tensor:
        if not _PREFER_CONVOLUTIONS and _is_large(input):
            return self._winograd(input)
        weight = self.weight[:, :, None]
        return as_sequence(F.conv2d(as_image(input), weight, self.bias, padding=(0, 1)))

    def _winograd(self, x: Tensor) -> Tensor:
        assert self.bias is not None
        batch, length, channels = x.shape
        tiles = -(-length // 4)
        padded = F.pad(x, (0, 0, 1, 4 * tiles - length + 1)).flatten(0, 1)
        row = torch.arange(len(padded), device=x.device).view(batch, -1).unfold(1, 6, 4)
        inputs = padded.index_select(0, row.permute(2, 0, 1).flatten()).view(6, -1)
        inputs = (x.new_tensor(_INPUT) @ inputs).view(6, -1, channels)
        kernels = x.new_tensor(_KERNEL_TIMES_24) / 24 @ self.weight.flatten(0, 1).T
        products = inputs @ kernels.view(6, -1, channels).mT
        interpolate = x.new_tensor(_OUTPUT).expand(batch * tiles, -1, -1)
        output = torch.baddbmm(self.bias, interpolate, products.transpose(0, 1))
        output = output.view(batch, 4 * tiles, -1)
        return output[:, :length] if length % 4 else output
