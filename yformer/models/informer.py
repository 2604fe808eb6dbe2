"""Informer (Zhou et al., 2021): distilling encoders, and a decoder that forecasts in one pass."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .. import stored
from .blocks import Attention, AttentionLayer, Distil, Embedding
from .config import Config
from .prediction import Prediction


@dataclass(frozen=True)
class InformerConfig(Config):
    """An Informer's sizes and its decoder.

    The first four fields count columns. `blocks` is the main encoder's depth, and each of
    `stacks` is another's, with the n of the last nth that it reads. `factor=None` is dense.

    `decoder` is the decoder's self-attention. A lazy row there is the sum of the values so far with
    "informer", and their mean with "standard". "mixed" is the original code's: the sum, with its
    `[B, H, L, D]` result read as `[B, L, H, D]`, which is not causal.
    """

    blocks: int = 3  # the layers of the main encoder, which reads the whole history
    # Further encoders, each as (layers, n): it reads the last nth of the history.
    stacks: tuple[tuple[int, int], ...] = ((2, 4),)
    decoder_blocks: int = 2
    start_token: int | None = None  # steps of the history that begin the decoder; by default half
    distil: bool = True
    factor: int | None = 5  # None for dense attention throughout
    decoder: str = "standard"

    __setstate__ = stored.restore_informer_config

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_least(0, "start_token")
        self._at_least(1, "blocks", "decoder_blocks", "factor")
        self._one_of("decoder", "informer", "mixed", "standard")
        if any(len(stack) != 2 or min(stack) < 1 for stack in self.stacks):
            raise ValueError(f"stacks must be pairs of positive numbers, not {self.stacks}")


class Informer(nn.Module):
    """Stacked ProbSparse encoders with distilling, and a decoder that forecasts in one pass.

    >>> model = Informer(InformerConfig(targets=1, width=16, heads=2, feed_forward=32))
    >>> past, nothing = torch.randn(4, 96, 1), torch.empty(4, 96 + 24, 0)
    >>> model(past, nothing, nothing).future.shape
    torch.Size([4, 24, 1])
    """

    def __init__(self, config: InformerConfig) -> None:
        super().__init__()
        self.config = c = config

        def encoder(depth: int) -> nn.Sequential:
            layers = nn.Sequential()
            for i in range(depth):
                if i and c.distil:
                    layers.append(Distil(c.width))
                attention = Attention(c.width, c.heads, c.factor)
                layers.append(AttentionLayer(attention, c.feed_forward, c.dropout))
            return layers

        self.encoder_embedding = Embedding(c.columns, c.calendar, c.width, c.dropout)
        self.decoder_embedding = Embedding(c.columns, c.calendar, c.width, c.dropout)
        self.stacks = [(c.blocks, 1), *c.stacks]
        self.encoders = nn.ModuleList(encoder(depth) for depth, _ in self.stacks)
        self.decoder = nn.ModuleList(_DecoderLayer(c) for _ in range(c.decoder_blocks))
        self.head = nn.Linear(c.width, c.targets)

    def forward(self, past: Tensor, known: Tensor, calendar: Tensor) -> Prediction:
        """Forecasts the horizon, with no reconstruction. Config.check describes the arguments."""
        self.config.check(past, known, calendar)
        history, horizon = past.shape[1], known.shape[1] - past.shape[1]
        values = torch.cat([F.pad(past, (0, 0, 0, horizon)), known], 2)  # the future is zeros
        x = self.encoder_embedding(values[:, :history], calendar[:, :history])
        parts = zip(self.encoders, self.stacks, strict=True)
        memory = torch.cat([encoder(x[:, -history // n :]) for encoder, (_, n) in parts], 1)

        token = self.config.start_token
        start = history // 2 if token is None else max(history - token, 0)
        x = self.decoder_embedding(values[:, start:], calendar[:, start:])
        for layer in self.decoder:
            x = layer(x, memory)
        return Prediction(None, self.head(x[:, -horizon:]))


class _DecoderLayer(nn.Module):
    """Masked ProbSparse self-attention, then dense attention to the encoders."""

    def __init__(self, c: InformerConfig) -> None:
        super().__init__()
        variant = "standard" if c.decoder == "standard" else "informer"
        self.attention = Attention(c.width, c.heads, c.factor, variant)
        if c.decoder == "mixed":
            self.attention.out_proj = _Mixing(c.width, c.heads)
        self.dropout, self.norm = nn.Dropout(c.dropout), nn.LayerNorm(c.width)
        self.cross = AttentionLayer(Attention(c.width, c.heads, None), c.feed_forward, c.dropout)

    def forward(self, x: Tensor, memory: Tensor) -> Tensor:
        x = self.norm(x + self.dropout(self.attention.attend(x, x, causal=True)))
        return self.cross(x, memory)


class _Mixing(nn.Linear):
    """Projects the heads' results, [B, H, L, D], read as if they were [B, L, H, D]."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__(width, width)
        self.heads = heads

    def forward(self, input: Tensor) -> Tensor:
        by_head = input.unflatten(2, (self.heads, -1)).transpose(1, 2)
        return super().forward(by_head.reshape(input.shape))
