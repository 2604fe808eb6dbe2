"""Runs the blocks variant on checked arguments."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from .. import backends, checks, sampling, transforms
from ..backends.reference import exporting_onnx
from ..masks import Pattern
from . import layout, ops, reference

_MOST_TRITON_SLOTS = 256  # a tile of queries holds its picks in registers
_NARROWEST_MASK = 2048  # dense attention is not worth a mask that is larger both ways


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pattern: Pattern,
    *,
    cross: bool,
    factor: int,
    scale: float,
    dropout_p: float,
    generator: torch.Generator | None,
    need_weights: bool,
) -> tuple[Tensor, Tensor | None]:
    if key.shape[1] != value.shape[1]:
        heads = math.lcm(key.shape[1], value.shape[1])
        key, value = (x.repeat_interleave(heads // x.shape[1], 1) for x in (key, value))
    plain = not (dropout_p or need_weights or transforms.active() or torch.jit.is_tracing())
    if plain and layout.keeps_all(key.shape[2], factor) and not backends.is_forced():
        output = _dense(query, key, value, pattern, scale)
        if output is not None:
            return output, None

    backend = backends.backend_for(query)
    if backend == "reference" and torch.jit.is_tracing() and not exporting_onnx():
        raise RuntimeError("a trace of the reference backend's blocks would hold for one length")
    unserved = backend == "cuda" or (
        backend == "triton" and layout.slots(key.shape[2], factor) > _MOST_TRITON_SLOTS
    )
    if unserved:
        backends.fall_back(
            f"probsparse's {backend} backend has no kernels for variant='blocks'"
            + ("" if backend == "cuda" else f" with over {_MOST_TRITON_SLOTS} blocks kept"),
            "It runs torch's attention under a mask, which is slower than dense attention.",
        )
        backend = "reference"

    view = layout.lay_out(query, key, *pattern, cross, factor)
    seed = sampling.random_draws(1, query.device, generator)[0] if dropout_p else None
    index = ops.pick(query, key, view, scale, factor, backend)
    rest = (index, view.order, view.reach, seed, scale, dropout_p)
    if unserved:
        output = reference.attend_blocks(query, key, value, *rest, fused=True)
    else:
        output = ops.attend_blocks(query, key, value, *rest, backend)
    if not need_weights:
        return output, None
    identity = torch.eye(key.shape[2], dtype=key.dtype, device=key.device)
    return output, reference.attend_blocks(
        query, key, identity.expand(*key.shape[:2], -1, -1), *rest
    )


def _dense(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, scale: float
) -> Tensor | None:
    """torch's attention, or None where that would not serve."""
    query_padding, key_padding, diagonal = pattern
    queries, keys = query.shape[2], key.shape[2]
    if 0 in (*query.shape, keys):
        return None
    if diagonal is not None and diagonal >= keys - 1:
        diagonal = None
    visible = None
    if key_padding is not None:
        visible = ~key_padding[:, None, None]
        key, value = (x.masked_fill(key_padding[:, None, :, None], 0) for x in (key, value))
    if query_padding is not None:
        query = query.masked_fill(query_padding[:, None, :, None], 0)
    if diagonal is not None and (diagonal != 0 or visible is not None):
        if queries > _NARROWEST_MASK and keys > _NARROWEST_MASK:
            return None
        row, column = (torch.arange(n, device=query.device) for n in (queries, keys))
        earlier = column <= row[:, None] + diagonal
        visible = earlier if visible is None else visible & earlier
    blind = None if visible is None else ~visible.any(-1, keepdim=True)
    output = F.scaled_dot_product_attention(
        query,
        key,
        value,
        None if visible is None or blind is None else visible | blind,
        is_causal=diagonal is not None and visible is None,
        scale=scale,
        enable_gqa=True if key.shape[1] != query.shape[1] else False,  # noqa: SIM210 (traceable)
    )
    # It lets a NaN reach earlier rows, which the kernels do not. On a GPU, looking would wait.
    can_look = diagonal is not None and output.is_cpu and checks.can_read(output)
    if can_look and not output.detach().sum(dtype=torch.float32).isfinite():
        return None
    if blind is not None:
        output = torch.where(blind, 0, output)
    return (
        output if query_padding is None else torch.where(query_padding[:, None, :, None], 0, output)
    )
