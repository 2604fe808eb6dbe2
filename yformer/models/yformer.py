"""Yformer (Madhusudhanan et al., 2022): two contracting encoders and a U-shaped decoder."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .blocks import Attention, AttentionLayer, Distil, Embedding, Upsample
from .config import Config
from .prediction import Prediction


@dataclass(frozen=True)
class YformerConfig(Config):
    """A Yformer's sizes.

    The first four fields count columns. `blocks` is the depth, and `factor=None` is dense.
    """

    blocks: int = 2
    factor: int | None = 3  # None for dense attention throughout
    # How the encoders' levels reach the decoder: by "attention", "added" as well, or "none".
    skips: str = "attention"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_least(1, "blocks", "factor")
        self._one_of("skips", "attention", "added", "none")


class Yformer(nn.Module):
    """Reconstructs the history and forecasts the horizon in one pass, at any lengths.

    >>> model = Yformer(YformerConfig(targets=1, width=16, heads=2, feed_forward=32))
    >>> past, nothing = torch.randn(4, 96, 1), torch.empty(4, 96 + 24, 0)
    >>> model(past, nothing, nothing).future.shape
    torch.Size([4, 24, 1])
    """

    def __init__(self, config: YformerConfig) -> None:
        super().__init__()
        self.config = c = config

        def layer(factor: int | None, causal: bool = False) -> AttentionLayer:
            attention = Attention(c.width, c.heads, factor)
            return AttentionLayer(attention, c.feed_forward, c.dropout, causal)

        def contracting(factor: int | None, causal: bool) -> nn.ModuleList:
            return nn.ModuleList(
                nn.Sequential(layer(factor, causal), Distil(c.width)) for _ in range(c.blocks)
            )

        self.past_embedding = Embedding(c.columns, c.calendar, c.width, c.dropout)
        self.future_embedding = Embedding(c.known, c.calendar, c.width, c.dropout)
        self.past_encoder = contracting(c.factor, causal=False)
        self.future_encoder = contracting(None, causal=True)
        self.bottom = layer(None)
        self.decoder = nn.ModuleList(layer(c.factor) for _ in range(c.blocks))
        self.upsamplers = nn.ModuleList(Upsample(c.width) for _ in range(c.blocks))
        self.head = nn.Linear(c.width, c.targets)

    def forward(self, past: Tensor, known: Tensor, calendar: Tensor) -> Prediction:
        """Reconstructs the history and forecasts the horizon.

        Config.check describes the arguments.
        """
        self.config.check(past, known, calendar)
        history = past.shape[1]
        before = self.past_embedding(
            torch.cat([past, known[:, :history]], 2), calendar[:, :history]
        )
        after = self.future_embedding(known[:, history:], calendar[:, history:], start=history)

        levels = [(before, after)]
        for past_block, future_block in zip(self.past_encoder, self.future_encoder, strict=True):
            before, after = past_block(before), future_block(after)
            levels.append((before, after))

        level = torch.cat(levels.pop(), 1)
        x = self.bottom(level)
        for cross_attention, upsample in zip(self.decoder, self.upsamplers, strict=True):
            x = upsample(cross_attention(x, None if self.config.skips == "none" else level))
            before, after = levels.pop()
            past_length, future_length = before.shape[1], after.shape[1]
            # A part of odd length comes back one step too long.
            if past_length % 2:
                x = torch.cat([x[:, :past_length], x[:, past_length + 1 :]], 1)
            if future_length % 2:
                x = x[:, :-1]
            if levels or self.config.skips == "added":
                level = torch.cat([before, after], 1)
            if self.config.skips == "added":
                x = x + level
        output = self.head(x)
        return Prediction(output[:, :history], output[:, history:])
