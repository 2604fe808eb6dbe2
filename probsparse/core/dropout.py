"""Dropout as a 32-bit hash, on int64 tensors. csrc/common/dropout.h computes the same bits."""

import torch
from torch import Tensor

_LOW = 0xFFFFFFFF  # It keeps 32 bits, which the kernels' hash works in.


def scramble(x: Tensor) -> Tensor:
    # Both multipliers are below 2^31, so no product overflows.
    x = x & _LOW
    x = (x ^ (x >> 16)) * 0x21F0AAAD & _LOW
    x = (x ^ (x >> 15)) * 0x735A2D97 & _LOW
    return x ^ (x >> 15)


def dropout_threshold(dropout_p: float) -> int:
    """Returns the least 24-bit draw at which a weight is kept."""
    return int(dropout_p * (1 << 24))


def dropout_gain(dropout_p: float) -> float:
    return 1 / (1 - dropout_p) if dropout_p < 1 else 0.0


def dropout_streams(seed: Tensor, query_index: Tensor) -> Tensor:
    """Returns the bits that each active row draws from: [B, H, u].

    Such a result may serve as `seed`, where query_index does not hold the rows' true positions.
    """
    if seed.dim():
        return seed
    batch, heads, _ = query_index.shape
    head = torch.arange(batch * heads, device=seed.device).view(batch, heads, 1)
    return scramble((scramble(seed ^ head) ^ (seed >> 32)) + query_index)


def dropped(weights: Tensor, streams: Tensor, dropout_p: float) -> Tensor:
    """Returns the [..., Lk] weights after dropout, given each row's stream."""
    key = torch.arange(weights.shape[-1], device=streams.device) * 0x61C88647
    keep = scramble(key ^ streams[..., None]) >> 8 >= dropout_threshold(dropout_p)
    return weights * keep * dropout_gain(dropout_p)
