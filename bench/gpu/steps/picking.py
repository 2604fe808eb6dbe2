"""Calls of the blocks variant on generated inputs, and the same calls of dense attention."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

import probsparse
from probsparse import variants
from probsparse.core.options import Pattern, Summaries

from .. import shapes
from ..shapes import Shape
from . import timing
from .visit import DEVICE, Visit

Call = Callable[[], list[Tensor]]  # it returns the output, and then any gradients


def with_gradients(attention: Callable[..., Tensor], inputs: list[Tensor], backward: bool) -> Call:
    leaves = [x.detach().requires_grad_(backward) for x in inputs]
    given = torch.randn_like(inputs[0])

    def call() -> list[Tensor]:
        output = attention(*leaves)
        return [output, *torch.autograd.grad(output, leaves, given)] if backward else [output]

    return call


def calls(sizes: list[tuple[int, int, int, int]], dtype: torch.dtype, backward: bool) -> list[Call]:
    """Returns our call, which picks whatever the sizes, and the dense one."""
    torch.manual_seed(0)
    (_, _, queries, dim), keys = sizes[0], sizes[1][2]
    kept = Summaries(keys) if queries == 1 else None
    options = variants.options("blocks", dim, summaries=kept)

    def ours(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        if kept:  # as in a growing cache, all but the last key are encoded
            kept.keys = min(kept.keys, keys - 1)
        pattern = Pattern(diagonal=keys - queries)
        with probsparse.use_backend("triton"):
            return options.variant.attend(query, key, value, pattern, options)[0]

    def dense(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        rows = query.view(*key.shape[:2], -1, dim)  # in a step, a group's heads serve as queries
        return F.scaled_dot_product_attention(rows, key, value, is_causal=not kept).reshape_as(
            query
        )

    inputs = shapes.like_a_models(sizes, dtype, DEVICE)
    return [with_gradients(x, inputs, backward) for x in (ours, dense)]


def sized(visit: Visit, shape: Shape) -> Shape:
    """Returns the shape to run. A rehearsal's shape still has more keys than a query may keep."""
    small = shape._replace(batch=1, length=1536 + shape.length // 64, key_heads=1)
    return small if visit.rehearsal else shape


def race(visit: Visit, shape: Shape, dtype: torch.dtype) -> dict[str, object]:
    ours, dense = calls(sized(visit, shape).sizes, dtype, shape.backward)
    found = timing.figures(timing.measure(visit, ours), timing.of_dense_kernels(visit, dense))
    return found | {"error": shapes.error(ours()[0], dense()[0])}
