"""Small tensor functions that the variants' definitions share. Rows are [B, H, L, D]."""

import contextlib

import torch
from torch import Tensor

from . import tracing

# The dtypes that we take, each with the one that its sums are kept in.
ACCUMULATOR = dict.fromkeys((torch.float32, torch.bfloat16, torch.float16), torch.float32)
ACCUMULATOR[torch.float64] = torch.float64


def widen(x: Tensor) -> Tensor:
    return x.to(ACCUMULATOR[x.dtype])


def autocasting(x: Tensor) -> bool:
    kind = "cpu" if x.is_cpu else x.device.type  # the latter is slow
    return kind != "meta" and torch.is_autocast_enabled(kind)


def autocast_dtype(x: Tensor) -> torch.dtype:
    """Returns the dtype that autocast would give x for a matmul."""
    lowered = autocasting(x) and x.is_floating_point() and x.dtype != torch.float64
    return torch.get_autocast_dtype(x.device.type) if lowered else x.dtype


def without_autocast(x: Tensor) -> contextlib.AbstractContextManager[object]:
    return (
        torch.autocast(x.device.type, enabled=False) if autocasting(x) else contextlib.nullcontext()
    )


def matmul(a: Tensor, b: Tensor) -> Tensor:
    with without_autocast(a):
        return a @ b


def for_each_head(x: Tensor, query: Tensor) -> Tensor:
    """Repeats the heads of a grouped key or value, so that each query head has its own."""
    groups = query.shape[1] // max(x.shape[1], 1)
    return x.repeat_interleave(groups, 1) if groups > 1 else x


def zero_padding(x: Tensor, padding: Tensor | None) -> Tensor:
    return x if padding is None else torch.where(padding[:, None, :, None], 0, x)


def identity_values(key: Tensor) -> Tensor:
    """Returns the values with which attention gives its own [B, H, Lq, Lk] weights."""
    identity = torch.eye(key.shape[2], dtype=key.dtype, device=key.device)
    return identity.expand(*key.shape[:2], -1, -1)


def largest(x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Returns what topk does, with NaN first and ties to the lower index."""
    if tracing.mode().onnx:  # which has no stable sort, but whose TopK breaks ties so
        return x.topk(count)
    top, index = x.sort(dim=-1, descending=True, stable=True)
    return top[..., :count], index[..., :count]
