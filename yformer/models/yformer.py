"""Yformer (Madhusudhanan et al., 2022): two contracting encoders and a U-shaped decoder."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .blocks import Attention, AttentionLayer, Distil, Embedding, Upsample
from .prediction import Prediction


@dataclass(frozen=True)
class YformerConfig:
    """The first four fields count columns. The defaults of the others are the paper's."""

    targets: int
    past: int = 0  # predictors known up to the forecast's origin
    known: int = 0  # predictors known for the future too
    calendar: int = 0
    width: int = 512
    heads: int = 8
    feed_forward: int = 2048
    blocks: int = 2
    dropout: float = 0.05
    factor: int | None = 3  # None for dense attention throughout
    # How the encoders' levels reach the decoder: by "attention", by being "added" as well, or "none".
    skips: str = "attention"

    def __post_init__(self) -> None:
        least = {"targets": 1, "past": 0, "known": 0, "calendar": 0}
        least |= dict.fromkeys(("width", "heads", "feed_forward", "blocks"), 1)
        least |= {} if self.factor is None else {"factor": 1}
        for name, bound in least.items():
            if getattr(self, name) < bound:
                raise ValueError(f"{name} must be at least {bound}, not {getattr(self, name)}")
        if self.skips not in ("attention", "added", "none"):
            raise ValueError(f"skips must be attention, added or none, not {self.skips!r}")
        if self.width % self.heads:
            raise ValueError(f"width ({self.width}) must be a multiple of heads ({self.heads})")


class Yformer(nn.Module):
    """Reconstructs the history and forecasts the horizon in one pass, at any lengths."""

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

        past_columns = c.targets + c.past + c.known
        self.past_embedding = Embedding(past_columns, c.calendar, c.width, c.dropout)
        self.future_embedding = Embedding(c.known, c.calendar, c.width, c.dropout)
        self.past_encoder = contracting(c.factor, causal=False)
        self.future_encoder = contracting(None, causal=True)
        self.bottom = layer(None)
        self.decoder = nn.ModuleList(layer(c.factor) for _ in range(c.blocks))
        self.upsamplers = nn.ModuleList(Upsample(c.width) for _ in range(c.blocks))
        self.head = nn.Linear(c.width, c.targets)

    def forward(self, past: Tensor, known: Tensor, calendar: Tensor) -> Prediction:
        """
        Args:
            past: [B, history, targets + past], the targets first.
            known: [B, history + horizon, known]. Its length sets the horizon, so pass it with no
                columns if there are none.
            calendar: [B, history + horizon, calendar].
        """
        self._check(past, known, calendar)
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

    def _check(self, past: Tensor, known: Tensor, calendar: Tensor) -> None:
        c = self.config
        widths = {"past": c.targets + c.past, "known": c.known, "calendar": c.calendar}
        for (name, width), x in zip(widths.items(), (past, known, calendar), strict=True):
            if x.dim() != 3 or x.shape[0] != past.shape[0] or x.shape[2] != width:
                raise ValueError(f"{name} must be [batch, length, {width}], not {list(x.shape)}")
        if not 0 < past.shape[1] < known.shape[1] == calendar.shape[1]:
            raise ValueError(
                f"known and calendar must span the history ({past.shape[1]} steps, at least 1) and "
                f"the horizon, but have {known.shape[1]} and {calendar.shape[1]} steps"
            )
