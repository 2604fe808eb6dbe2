"""The blocks that the models share. Every tensor is [batch, length, channels]."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from probsparse import ProbSparseAttention, dense_attention

from .. import stored

__getattr__ = stored.finder(__name__)


def _as_image(x: Tensor) -> Tensor:
    """Returns a view as a channels-last image one pixel high, which torch convolves
    without a copy."""
    return x[:, None].permute(0, 3, 1, 2)


def _as_sequence(image: Tensor) -> Tensor:
    return image.permute(0, 2, 3, 1).squeeze(1)


class TimeConv(nn.Conv1d):
    """A convolution over three steps, which keeps the length."""

    def __init__(self, channels_in: int, channels_out: int) -> None:
        super().__init__(channels_in, channels_out, 3)

    def forward(self, input: Tensor) -> Tensor:
        weight = self.weight[:, :, None]
        return _as_sequence(F.conv2d(_as_image(input), weight, self.bias, padding=(0, 1)))


def positions(start: int, length: int, width: int, like: Tensor) -> Tensor:
    """Returns sines and cosines of the positions from `start` on: [length, width]."""
    channel = torch.arange(width, device=like.device)
    rate = torch.exp(channel // 2 * (-2 * math.log(10_000) / width))
    angle = torch.arange(start, start + length, device=like.device)[:, None] * rate
    return torch.sin(angle + channel % 2 * (math.pi / 2)).to(like.dtype)


class Embedding(nn.Module):
    """A convolution of the values, plus position and calendar."""

    def __init__(self, values: int, calendar: int, width: int, dropout: float) -> None:
        super().__init__()
        self.width = width
        self.values = TimeConv(values, width) if values else None
        self.calendar = nn.Linear(calendar, width, bias=False) if calendar else None
        self.dropout = nn.Dropout(dropout)

    def forward(self, values: Tensor, calendar: Tensor, start: int = 0) -> Tensor:
        batch, length, _ = values.shape
        x = positions(start, length, self.width, values).expand(batch, -1, -1)
        if self.values is not None:
            x = x + self.values(values)
        if self.calendar is not None:
            x = x + self.calendar(calendar)
        return self.dropout(x)


class Attention(ProbSparseAttention):
    """ProbSparse attention, or with `factor=None` dense attention on the same weights.

    Like Informer's ProbAttention it drops no weights.
    """

    def __init__(
        self, width: int, heads: int, factor: int | None, variant: str = "standard"
    ) -> None:
        super().__init__(
            width,
            heads,
            batch_first=True,
            factor=factor or 1,
            variant=variant,
            cross_selection="top",
        )
        self.dense = factor is None

    def attend(self, x: Tensor, memory: Tensor, causal: bool) -> Tensor:
        if not self.dense:
            return self(x, memory, memory, is_causal=causal)[0]
        assert self.in_proj_weight is not None
        assert self.in_proj_bias is not None
        parts = zip(self.in_proj_weight.chunk(3), self.in_proj_bias.chunk(3), strict=True)
        query, key, value = (
            F.linear(source, *part).unflatten(2, (self.num_heads, -1)).transpose(1, 2)
            for source, part in zip((x, memory, memory), parts, strict=True)
        )
        output = dense_attention(query, key, value, causal)
        return self.out_proj(output.transpose(1, 2).flatten(2))


class AttentionLayer(nn.Module):
    """Attention, then two pointwise convolutions. Each has a residual and a LayerNorm."""

    def __init__(
        self, attention: Attention, hidden: int, dropout: float, causal: bool = False
    ) -> None:
        super().__init__()
        width = attention.embed_dim
        self.attention, self.causal = attention, causal
        self.feed_forward = nn.Sequential(
            nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, width)
        )
        self.attention_norm, self.norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.dropout = nn.Dropout(dropout)

    def forward(self, x: Tensor, memory: Tensor | None = None) -> Tensor:
        attended = self.attention.attend(x, x if memory is None else memory, self.causal)
        x = self.attention_norm(x + self.dropout(attended))
        return self.norm(x + self.dropout(self.feed_forward(x)))


class Distil(nn.Module):
    """MaxPool(ELU(Conv1d(x))), which halves the length and rounds up."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv = TimeConv(width, width)

    def forward(self, x: Tensor) -> Tensor:
        # ELU is increasing, so it may follow the pooling, where it has half as much to do.
        return F.elu(_as_sequence(F.max_pool2d(_as_image(self.conv(x)), (1, 3), (1, 2), (0, 1))))


class Upsample(nn.Module):
    """ELU(ConvTranspose1d(x)) with a kernel of 3 and a stride of 2, cut to twice the length."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(width, 2 * width)
        self.overlap = nn.Linear(width, width, bias=False)  # reaches into the next step's pair

    def forward(self, x: Tensor) -> Tensor:
        batch, length, width = x.shape
        pairs = self.linear(x) + F.pad(self.overlap(x), (0, width, 1, -1))
        return F.elu_(pairs).reshape(batch, 2 * length, width)  # in place, it needs no exp backward
