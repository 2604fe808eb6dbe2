"""Compiled flex_attention, with as many scores as the blocks variant computes."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.attention.flex_attention import BlockMask, flex_attention

from probsparse.blocks import layout, ops
from probsparse.blocks.calls import PickCall
from probsparse.core.options import Pattern

from .case import Case

_SIDE = 128  # of its blocks, by default and at its fastest


def attention(case: Case, device: str) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """Returns causal FlexAttention on a block mask.

    The mask is made beforehand, so unlike ours it spends no time on picking.
    """
    row, ratio = torch.arange(case.length // _SIDE), _SIDE // layout.BLOCK_KEYS
    x = torch.randn(2, 1, 1, case.length, case.dim)  # as the benchmark's inputs are
    order, reach, window = layout.lay_out(x[0], x[1], Pattern(diagonal=0))
    call = PickCall(x[0], x[1], order, reach, None, window, case.dim**-0.5, case.factor, "cpu")
    kept = (ops.run_pick(call) >= 0).sum(3).view(-1, _SIDE).float().mean(1) / ratio
    kept = kept.cumsum(0).round().diff(prepend=torch.zeros(1))  # whole blocks, as many in all
    draws = torch.rand(case.batch, case.heads, len(row), len(row)).masked_fill(
        row >= row[:, None], 2
    )
    own = row[:, None].expand_as(draws)
    earlier = (kept - 1).clamp(min=0).minimum(row).expand(draws.shape[:3])
    parts = (torch.ones_like(earlier), own, earlier, draws.argsort())
    ones, own, counts, whole = (x.int().contiguous().to(device) for x in parts)
    mask = BlockMask.from_kv_blocks(
        ones, own, counts, whole, _SIDE, lambda batch, head, query, key: query >= key
    )
    compiled = torch.compile(flex_attention, dynamic=False)
    return lambda query, key, value: compiled(query, key, value, block_mask=mask)
