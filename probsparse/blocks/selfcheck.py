"""A small problem on which a backend's kernels must match the reference."""

import torch

from ..core.options import Pattern
from ..core.selfcheck import compare, new_generator
from . import layout, ops
from .calls import AttendBlocksCall, PickCall


def self_check(backend: str, device: torch.device) -> None:
    # The inputs are small whole numbers, so that no rounding can turn a near tie.
    numbers = torch.randint(-1, 2, (4, 1, 1, 340, 32), generator=new_generator()).float()
    query, key, value = torch.cat([numbers[0], numbers[1]], 1)[:, :, :20], numbers[2], numbers[3]
    view = layout.lay_out(query, key, Pattern(None, torch.arange(340)[None] < 9, 320), 1)
    index = compare(ops.pick, PickCall(query, key, *view, 0.25, 1, backend), device, unordered=True)
    query, key, value = (x.clone().requires_grad_() for x in (query, key, value))
    rest = (index, view.order, view.reach, torch.tensor(2**40 + 5), 0.25, 0.25, backend)
    compare(ops.attend_blocks, AttendBlocksCall(query, key, value, *rest), device)
