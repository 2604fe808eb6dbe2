"""Random integers, for the sample of keys and the dropout's seed."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from . import tracing
from .ops import Op
from .options import Options

LARGEST = 1 << 62  # Draws lie below this, well within int64.


def integers(
    high: int, count: int, device: torch.device, options: Options, mode: tracing.Mode
) -> Tensor:
    """Draws `count` numbers below `high`, on the options' generator's device if there is one."""
    if (generator := options.generator) is not None:
        return torch.randint(high, (count,), device=generator.device, generator=generator)
    if not mode.recomputed:
        return torch.randint(high, (count,), device=device)
    # The compiler replays the generator only for a checkpointed draw, and only for an op that it
    # does not replace with one of its own.
    like = torch.empty(0, device=device)
    return checkpoint(_draw.dispatched, like, high, count, use_reentrant=False)


def dropout_seed(device: torch.device, options: Options, mode: tracing.Mode) -> Tensor | None:
    return integers(LARGEST, 1, device, options, mode).to(device)[0] if options.dropout_p else None


class _DrawCall(NamedTuple):
    like: Tensor
    high: int
    size: int


def _run_draw(c: _DrawCall) -> Tensor:
    return torch.randint(c.high, (c.size,), device=c.like.device)


_draw = Op("draw", _DrawCall, _run_draw, _run_draw, tags=(torch.Tag.nondeterministic_seeded,))
