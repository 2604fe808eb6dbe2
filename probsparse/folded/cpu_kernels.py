"""The folded layer's C++ kernels as functions of tensors. Nothing here is differentiable."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core import cpu, memory
from ..core.tensors import ACCUMULATOR

Term = tuple[Tensor, Tensor]


def scratch(like: Tensor, *shape: int) -> Tensor:
    """Returns an empty tensor in the dtype that sums are kept in."""
    return memory.empty(like, shape, ACCUMULATOR[like.dtype])


def matmul(
    terms: Sequence[Term],
    output: Tensor | None = None,
    *,
    start: Tensor | None = None,
    column_spans: Tensor | None = None,
    depth_spans: Tensor | None = None,
    depth_padding: Tensor | None = None,
) -> Tensor:
    """Returns start + the sum of the terms' batched matmuls.

    csrc/cpu/folded/problem.h has the rest.
    """
    if output is None:
        left, right = terms[0]
        output = scratch(left, *left.shape[:2], right.shape[2])
    start = None if start is None else start.expand_as(output)
    cpu.core().product(terms, start, column_spans, depth_spans, depth_padding, output)
    return output


def linear_sum(terms: Sequence[Term], output: Tensor, start: Tensor | None = None) -> Tensor:
    """Computes output = start + the sum of x @ matrix, for [B, L, n] inputs that all share each
    matrix."""
    batch, length, _ = output.shape
    if all(x.stride(0) == length * x.stride(1) for x, _ in terms) and (
        start is None or start.dim() == 1
    ):  # short items then share the copying of the matrix
        flat = [(x.flatten(0, 1)[None], matrix[None]) for x, matrix in terms]
        matmul(flat, output.flatten(0, 1)[None], start=start)
        return output
    return matmul([(x, matrix.expand(batch, -1, -1)) for x, matrix in terms], output, start=start)


def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return linear_sum([(x, weight.mT)], memory.empty(x, (*x.shape[:2], len(weight))), bias)


def weight_gradient(gradient: Tensor, x: Tensor, padding: Tensor | None = None) -> Tensor:
    """Returns the gradient of `linear`'s weight.

    Each item's is formed apart if that is smaller than x.
    """
    if x.shape[1] < gradient.shape[2]:
        gradient, x = gradient.flatten(0, 1)[None], x.flatten(0, 1)[None]
        padding = None if padding is None else padding.view(1, -1)
    parts = matmul([(gradient.mT, x)], depth_padding=padding)
    return parts[0] if len(parts) == 1 else parts.sum(0)


def per_head(rows: Tensor, matrices: Tensor, output: Tensor | None = None) -> Tensor:
    """Multiplies [B, u, H, n] by [H, n, m]."""
    output = scratch(rows, *rows.shape[:3], matrices.shape[2]) if output is None else output
    matmul([(_heads_first(rows), matrices)], _heads_first(output))
    return output


def per_head_gradient(narrow: Tensor, wide: Tensor) -> Tensor:
    """Returns the gradient of `per_head`'s matrices, [H, n, m], from [B, u, H, n] and [B,
    u, H, m]."""
    return matmul([(_heads_first(narrow).mT, _heads_first(wide))])


def _heads_first(rows: Tensor) -> Tensor:
    return rows.flatten(0, 1).transpose(0, 1)


def gather(x: Tensor, index: Tensor) -> Tensor:
    """Returns x[b, index[b, ...]], with zeros for -1."""
    output = scratch(x, *index.shape, x.shape[2])
    cpu.core().place(x, index.flatten(1), None, None, None, output.flatten(1, -2))
    return output


def place(
    output: Tensor,
    rows: Tensor,
    index: Tensor,
    base: Tensor | None = None,
    choice: Tensor | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    """Does what reference.put does, for rows that are already projected.

    `base` may be `output` itself.
    """
    bias = None if bias is None else bias[None, None]
    cpu.core().place(base, choice, bias, rows.flatten(1, -2), index.flatten(1), output)
    return output


def spans(first: Tensor | int, stop: Tensor | int) -> Tensor:
    ends = (torch.as_tensor(x, device="cpu") for x in (first, stop))
    return torch.stack(torch.broadcast_tensors(*ends), -1)
