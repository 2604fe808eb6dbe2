"""TSD, Temporal Saliency Detection: one attention block, then a U-Net of convolutions.

As in its authors' code, the time steps are the U-Net's channels, and its convolutions run along the
width. So a TSD is built for one history and one horizon.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from .blocks import Attention, AttentionLayer, Embedding
from .config import Config
from .prediction import Prediction


@dataclass(frozen=True)
class TSDConfig(Config):
    """A TSD's sizes.

    The first four fields count columns. TSD is built for one `history` and `horizon`.
    """

    history: int = field(kw_only=True)
    horizon: int = field(kw_only=True)
    blocks: int = 4  # pairs of a contracting and an expanding block
    pooling: str = "max"  # or "average"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_least(1, "history", "horizon", "blocks")
        self._one_of("pooling", "max", "average")


class TSD(nn.Module):
    """One dense attention block, and then a U-Net of convolutions.

    >>> model = TSD(TSDConfig(targets=1, width=16, heads=2, history=96, horizon=24))
    >>> past, nothing = torch.randn(4, 96, 1), torch.empty(4, 96 + 24, 0)
    >>> model(past, nothing, nothing).future.shape
    torch.Size([4, 24, 1])
    """

    def __init__(self, config: TSDConfig) -> None:
        super().__init__()
        self.config = c = config
        pool, steps = nn.MaxPool1d if c.pooling == "max" else nn.AvgPool1d, c.history

        def block(channels_in: int, resampling: nn.Module) -> nn.Sequential:
            convolution = nn.Conv1d(channels_in, steps, 3, padding=1)
            nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")  # no residual helps it
            return nn.Sequential(convolution, nn.ReLU(), resampling, nn.Dropout(c.dropout))

        self.embedding = Embedding(c.columns, c.calendar, c.width, c.dropout)
        self.attention = AttentionLayer(
            Attention(c.width, c.heads, None), c.feed_forward, c.dropout
        )
        self.down = nn.ModuleList(block(steps, pool(3, 2, 1)) for _ in range(c.blocks))
        self.up = nn.ModuleList(
            block(
                steps if level == c.blocks else 2 * steps,
                nn.ConvTranspose1d(steps, c.horizon if level == 1 else steps, 2, 2),
            )
            for level in range(c.blocks, 0, -1)
        )
        # The paper has no predictors known for the future. They join just before the head.
        self.future = nn.Linear(c.known, c.width, bias=False) if c.known else None
        self.norm, self.head = nn.LayerNorm(c.width), nn.Linear(c.width, c.targets)

    def forward(self, past: Tensor, known: Tensor, calendar: Tensor) -> Prediction:
        """Forecasts the horizon, with no reconstruction. Config.check describes the arguments."""
        c = self.config
        c.check(past, known, calendar)
        if (lengths := (past.shape[1], known.shape[1] - past.shape[1])) != (c.history, c.horizon):
            raise ValueError(f"history and horizon must be {c.history, c.horizon}, not {lengths}")
        values = torch.cat([past, known[:, : c.history]], 2)
        levels = [self.attention(self.embedding(values, calendar[:, : c.history]))]
        for block in self.down:
            levels.append(block(levels[-1]))
        x = levels.pop()
        for block in self.up:
            finer = levels.pop()
            x = block(x)[..., : finer.shape[2]]  # an odd width comes back one too wide
            if levels:
                x = torch.cat([finer, x], 1)
        if self.future is not None:
            x = x + self.future(known[:, c.history :])
        return Prediction(None, self.head(self.norm(x)))
