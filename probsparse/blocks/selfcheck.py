"""A small problem on which the kernels that a call runs must match the reference."""

import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core import tracing
from ..core.options import Pattern, Summaries
from ..core.selfcheck import compare, moved, new_generator, require_close
from . import codes, layout, ops, reference
from .calls import AttendBlocksCall, PickCall


class Form(NamedTuple):
    """What decides which kernels a call runs."""

    dim: int = 32
    value_dim: int = 32
    queries: int = 20
    causal: bool = True
    key_padding: bool = True
    dropout: bool = True
    backward: bool = True


def form(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, dropout_p: float,
    mode: tracing.Mode,
) -> Form:  # fmt: skip
    backward = torch.is_grad_enabled() and any(x.requires_grad for x in (query, key, value))
    dims = operator.index(query.shape[3]), operator.index(value.shape[3])
    length = 20 if mode.compiled or mode.jit else query.shape[2]  # a graph must not branch on it
    queries = 1 if length == 1 else 7 if length <= 16 else 20
    dropout = True if dropout_p else False  # noqa: SIM210 (a compiler needs a constant)
    masks = pattern.diagonal is not None, pattern.key_padding is not None
    return Form(*dims, queries, *masks, dropout, backward)


def self_check(backend: str, device: torch.device, dtype: torch.dtype, fields: Any) -> None:
    f, generator = Form(*fields), new_generator()
    # The inputs are small whole numbers, so that no rounding can turn a near tie. Programs share
    # the scan of the longer keys, and the shorter find theirs in the summaries of those.
    query, all_keys, value = (
        torch.randint(-2, 3, (1, *shape), generator=generator).to(dtype)
        for shape in ((2, f.queries, f.dim), (1, 2100, f.dim), (1, 340, f.value_dim))
    )
    kept = Summaries(2100)
    for length in (2100, 340):
        key, padding = all_keys[:, :, :length], torch.arange(length)[None] < 9
        diagonal = length - f.queries if f.causal else None
        pattern = Pattern(None, padding if f.key_padding else None, diagonal)
        order, reach, window = layout.lay_out(query, key, pattern)
        picking = PickCall(query, key, order, reach, None, window, 0.25, 1, backend)
        found = ops.run_pick(moved(picking, device), kept)
        sizes = codes.encode(codes.centred(key.float(), order))[1]
        require_close("encode", kept.tensors[2][:, :, :length], sizes[..., 0])
        require_close("pick", found, index := reference.pick(picking))
    query, key, value = (x.clone().requires_grad_(f.backward) for x in (query, key, value))
    seed, dropout_p = (torch.tensor(2**40 + 5), 0.25) if f.dropout else (None, 0.0)
    rest = (index, order, reach, seed, 0.25, dropout_p, backend)
    compare(ops.attend_blocks, AttendBlocksCall(query, key, value, *rest), device)
