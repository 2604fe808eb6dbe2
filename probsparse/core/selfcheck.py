"""Compares an op on a backend with its definition. Each family's self-check is built on this."""

import itertools
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from . import tracing
from .ops import Op

# This is loose enough for TF32, which the user may have allowed. A broken kernel is off by more.
_TOLERANCE = 2e-2
_runs = itertools.count()


def new_generator() -> torch.Generator:
    """Each check has other inputs, so that freed memory cannot hold the right results."""
    return torch.Generator().manual_seed(next(_runs))


def compare(op: Op, call: Any, device: torch.device, unordered: bool = False) -> Tensor:
    """Returns the definition's result for a call on CPU tensors, if the backend's matches it. The
    gradients of the tensors that require them must match too."""

    def results(call: Any) -> list[Tensor]:
        output = tree_leaves(op(call, tracing.EAGER))[0]
        if not output.requires_grad:
            return [output.sort().values if unordered else output]
        leaves = [x for x in call if isinstance(x, Tensor) and x.requires_grad]
        return [output, *torch.autograd.grad(output, leaves, leaves[0].detach().flip(2))]

    moved = tree_map_only(Tensor, lambda x: x.to(device, copy=True), call)
    actual, expected = results(moved), results(call._replace(backend="reference"))
    for i, (ours, theirs) in enumerate(zip(actual, expected, strict=True)):
        if not torch.allclose(ours.cpu(), theirs, rtol=0, atol=_TOLERANCE):
            raise ArithmeticError(f"{op.name}{'_backward' * bool(i)} is wrong")
    return expected[0].detach()
