"""Reads the masks of nn.MultiheadAttention. What cannot be honoured is an error, never ignored."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import checks

# An additive mask hides a key with -inf, or with a large negative number such as -1e4 or -1e9.
_HIDING = -9_000


class CrossAttentionMasks(NamedTuple):
    """A decoder layer's masks, passed to its cross attention in place of key_padding_mask."""

    key_padding: Tensor | None
    query_padding: Tensor | None
    causal_queries: bool


def hidden(name: str, mask: Tensor) -> Tensor:
    """A boolean or additive mask as booleans, True where it hides."""
    checks.tensor(name, mask)
    if mask.dtype == torch.bool:
        return mask
    if not mask.is_floating_point():
        raise TypeError(f"{name} must be boolean or floating point, not {mask.dtype}")
    hides = mask <= _HIDING
    checks.holds(
        hides | (mask == 0),
        f"{name} may hold only 0 and -inf: ProbSparse attention cannot add a bias to the scores",
    )
    return hides


def is_causal(name: str, mask: Tensor, query_length: int, key_length: int) -> bool:
    """True for the causal mask, False for one that hides nothing. In a graph it must be causal."""
    hides = hidden(name, mask)
    if mask.dim() not in (2, 3) or mask.shape[-2] != query_length or mask.shape[-1] != key_length:
        raise ValueError(f"{name} must be [{query_length}, {key_length}], not {list(mask.shape)}")
    if checks.can_read(hides) and not hides.any():
        return False
    message = (
        f"{name} must be the causal mask: ProbSparse attention takes no other pattern. "
        "Pass padding as key_padding_mask"
    )
    if query_length != key_length:
        raise ValueError(message)
    position = torch.arange(key_length, device=mask.device)
    checks.holds(hides == (position > position[:, None]), message)
    return True
