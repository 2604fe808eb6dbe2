"""The ProbAttention class of Informer2020, Time-Series-Library, neuralforecast and their forks."""

import math
import warnings

import torch
from torch import Tensor, nn

from .. import functional
from ..core import checks, tracing
from ..queries.sampling import sparse_count

__all__ = ["ProbAttention"]


class ProbAttention(nn.Module):
    """Gives the numbers of the class that it replaces, under the same torch seed.

    So, like that class, it samples in eval() too, applies no dropout, and ignores `attn_mask`,
    `tau` and `delta`. `mask_flag` makes it causal.

    `layout` is that of the output. "blhd" is Informer2020's [B, L, H, D]. "bhld" is the
    [B, H, L, D] of Time-Series-Library, neuralforecast and Yformer's code, whose layers then read
    it as [B, L, H, D]. That mixes heads with time, but weights trained there depend on it.

    >>> attention, x = ProbAttention(mask_flag=False), torch.randn(2, 720, 8, 64)
    >>> attention(x, x, x, None)[0].shape
    torch.Size([2, 720, 8, 64])
    """

    def __init__(
        self,
        mask_flag: bool = True,
        factor: int = 5,
        scale: float | None = None,
        attention_dropout: float = 0.1,
        output_attention: bool = False,
        *,
        layout: str = "blhd",
    ) -> None:
        super().__init__()
        if layout not in ("blhd", "bhld"):
            raise ValueError(f"layout must be 'blhd' or 'bhld', not {layout!r}")
        self.factor = checks.integer("factor", factor, least=1)
        self.mask_flag, self.scale, self.layout = mask_flag, scale, layout
        self.output_attention = output_attention
        self.dropout = nn.Dropout(attention_dropout)

    def extra_repr(self) -> str:
        return f"mask_flag={self.mask_flag}, factor={self.factor}, layout={self.layout!r}"

    def forward(
        self,
        queries: Tensor,
        keys: Tensor,
        values: Tensor,
        attn_mask: object = None,
        tau: Tensor | None = None,
        delta: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """Takes [B, L, H, D]. Returns the output, and the weights if `output_attention`."""
        if attn_mask is not None and not tracing.mode().compiled:
            warnings.warn(
                "ProbAttention ignores attn_mask, as Informer's does. mask_flag makes it causal, "
                "and probsparse_attention takes padding masks.",
                stacklevel=2,
            )
        for name, x in (("queries", queries), ("keys", keys), ("values", values)):
            checks.tensor(name, x, axes=("batch", "length", "heads", "dim"))
        query, key, value = (x.transpose(1, 2) for x in (queries, keys, values))
        sample = None
        if self.output_attention:
            sample = functional.sample_keys(query, key, factor=self.factor, variant="informer")
        output = functional.probsparse_attention(
            query,
            key,
            value,
            factor=self.factor,
            is_causal=self.mask_flag,
            scale=self.scale or None,
            variant="informer",
            sample_index=sample,
        )
        output = output.transpose(1, 2) if self.layout == "blhd" else output
        return output.contiguous(), None if sample is None else self._weights(query, key, sample)

    def _weights(self, query: Tensor, key: Tensor, sample: Tensor) -> Tensor:
        """Returns the weights, [B, H, Lq, Lk].

        Informer shows every lazy row as 1 / Lk, causal or not.
        """
        scale, length = self.scale or query.shape[3] ** -0.5, key.shape[2]
        measure = functional.sparsity_measure(query, key, sample, scale=scale, variant="informer")
        count = sparse_count(query.shape[2], self.factor)
        rows = functional.select_queries(measure, count)[..., None]
        scores = query.take_along_dim(rows, 2) @ key.mT * scale
        if self.mask_flag:
            scores = scores.masked_fill(torch.arange(length, device=key.device) > rows, -math.inf)
        active = scores.softmax(-1)
        lazy = active.new_full((*query.shape[:3], length), 1 / length)
        return lazy.scatter(2, rows.expand_as(active), active)
