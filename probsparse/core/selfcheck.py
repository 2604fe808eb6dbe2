"""Compares an op on a backend with its definition. Each family's self-check is built on this."""

import itertools
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from . import tracing
from .ops import Op

# This share of a result's largest element is loose enough for bfloat16 and TF32. A broken kernel is
# off by more.
_TOLERANCE = 3e-2
_runs = itertools.count()


def new_generator() -> torch.Generator:
    """Returns a generator with a new seed.

    Each check has other inputs, so that freed memory cannot hold the right results.
    """
    return torch.Generator().manual_seed(next(_runs))


def moved(call: Any, device: torch.device) -> Any:
    return tree_map_only(Tensor, lambda x: x.to(device, copy=True), call)


def require_close(name: str, ours: Tensor, theirs: Tensor) -> None:
    """Raises an error unless the results agree. Integers must be equal."""
    allowed = 0.0
    if theirs.is_floating_point():
        ours, theirs = ours.float(), theirs.float()
        allowed = _TOLERANCE * max(theirs.nan_to_num(0, 0, 0).abs().max().item(), 0.1)
    if not torch.allclose(ours.cpu(), theirs, rtol=0, atol=allowed):
        raise ArithmeticError(f"{name} is wrong")


def compare(op: Op, call: Any, device: torch.device) -> Tensor:
    """Returns the definition's result for a call on CPU tensors, if the backend's matches it. The
    gradients of the tensors that require them must match too."""

    def results(call: Any) -> list[Tensor]:
        output = tree_leaves(op(call, tracing.EAGER))[0]
        if not output.requires_grad:
            return [output]
        leaves = [x for x in call if isinstance(x, Tensor) and x.requires_grad]
        given = torch.randn(output.shape, generator=torch.Generator().manual_seed(0))
        return [output, *torch.autograd.grad(output, leaves, given.to(output))]

    expected = results(call._replace(backend="reference"))
    # A second call takes the launches that the first has settled. Both results are held, so that
    # the second cannot find the first's in its memory.
    for actual in [results(moved(call, device)) for _ in range(2)]:
        for i, pair in enumerate(zip(actual, expected, strict=True)):
            require_close(op.name + ("_backward" if i else ""), *pair)
    return expected[0].detach()
