"""A small problem on which a backend's kernels must match the reference."""

import torch

from ..core.selfcheck import compare, new_generator
from . import ops
from .calls import AttendCall, MeasureCall, SelectCall


def self_check(backend: str, device: torch.device) -> None:
    generator, mask = new_generator(), torch.arange(80) >= torch.tensor([[80], [70]])
    query, key, value = torch.randn(3, 2, 2, 80, 32, generator=generator, dtype=torch.float32)
    sample = torch.randint(80, (1, 1, 12), generator=generator)
    scoring = MeasureCall(query, key, sample, mask, mask, 0.25, True, False, False, backend)
    measure = compare(ops.measure, scoring, device)
    for online in (False, True):
        index = compare(ops.select, SelectCall(measure, 12, online, backend), device)
    query, key, value = (x.clone().requires_grad_() for x in (query, key, value))
    seed = torch.tensor(2**40 + 5)
    call = AttendCall(query, key, value, index, mask, mask, seed, 0.25, 0.25, True, False, backend)
    compare(ops.attend, call, device)
