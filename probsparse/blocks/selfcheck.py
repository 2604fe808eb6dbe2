"""A small problem on which the kernels that a call runs must match the reference."""

import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.options import Pattern
from ..core.selfcheck import compare, new_generator
from . import layout, ops
from .calls import AttendBlocksCall, PickCall


class Form(NamedTuple):
    """What decides which kernels a call runs, apart from how many blocks a query keeps."""

    dim: int = 32
    value_dim: int = 32
    key_padding: bool = True
    dropout: bool = True
    backward: bool = True


def form(query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, dropout_p: float) -> Form:
    backward = torch.is_grad_enabled() and any(x.requires_grad for x in (query, key, value))
    dims = operator.index(query.shape[3]), operator.index(value.shape[3])
    dropout = True if dropout_p else False  # noqa: SIM210 (a compiler needs a constant)
    return Form(*dims, pattern.key_padding is not None, dropout, backward)


def self_check(backend: str, device: torch.device, dtype: torch.dtype, fields: Any) -> None:
    f, generator = Form(*fields), new_generator()
    # The inputs are small whole numbers, so that no rounding can turn a near tie.
    query, key, value = (
        torch.randint(-1, 2, (1, *shape), generator=generator).to(dtype)
        for shape in ((2, 20, f.dim), (1, 340, f.dim), (1, 340, f.value_dim))
    )
    padding = torch.arange(340)[None] < 9 if f.key_padding else None
    view = layout.lay_out(query, key, Pattern(None, padding, 320), 1)
    index = compare(ops.pick, PickCall(query, key, *view, 0.25, 1, backend), device, unordered=True)
    query, key, value = (x.clone().requires_grad_(f.backward) for x in (query, key, value))
    seed, dropout_p = (torch.tensor(2**40 + 5), 0.25) if f.dropout else (None, 0.0)
    rest = (index, view.order, view.reach, seed, 0.25, dropout_p, backend)
    compare(ops.attend_blocks, AttendBlocksCall(query, key, value, *rest), device)
