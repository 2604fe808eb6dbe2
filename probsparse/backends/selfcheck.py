"""A small comparison of a backend's kernels with the reference."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import cast

import torch
from torch import Tensor

from . import reference
from .protocol import BlocksKernels, Kernels

# Loose enough for TF32, which the user may have allowed. A broken kernel is off by far more.
_TOLERANCE = 2e-2


def failure(kernels: Kernels, device: torch.device) -> str | None:
    """What went wrong, or None. Leaves the random generators alone."""
    # A new thread is free of the caller's no_grad, inference mode, autocast and tracing.
    with ThreadPoolExecutor(1) as pool:
        error = pool.submit(_compare, kernels, device).exception()
    if error is None:
        return None
    return f"its check against the reference failed ({type(error).__name__}: {error})"


def _there(device: torch.device, *tensors: Tensor) -> list[Tensor]:
    return [x.detach().to(device) for x in tensors]


def _blank(device: torch.device, like: Tensor) -> Tensor:
    return torch.full(like.shape, -7, dtype=like.dtype, device=device)


def _expect(name: str, actual: Tensor, expected: Tensor) -> None:
    if not torch.allclose(actual.cpu(), expected, rtol=0, atol=_TOLERANCE):
        raise ArithmeticError(f"{name} is wrong")


def _compare(kernels: Kernels, device: torch.device) -> None:
    generator = torch.Generator().manual_seed(0)
    query, key, value, grad_output = torch.randn(
        4, 2, 2, 80, 32, generator=generator, dtype=torch.float32
    )
    sample_index = torch.randint(80, (1, 1, 12), generator=generator)
    padding = torch.arange(80) >= torch.tensor([[80], [70]])
    scale, causal, informer = 0.25, True, False

    there, blank = partial(_there, device), partial(_blank, device)
    scoring = (query, key, sample_index, padding, padding)
    measure = reference.measure(*scoring, scale, causal, informer)
    q, k, sample, mask, _ = there(*scoring)
    kernels.measure(q, k, sample, mask, mask, scale, causal, informer, False, got := blank(measure))
    _expect("measure", got, measure)

    for online in (False, True):
        query_index = reference.select(measure, 12, online)
        kernels.select(measure.to(device), online, got := blank(query_index))
        _expect("select", got, query_index)

    leaves = [x.clone().requires_grad_() for x in (query, key, value)]
    options = (scale, 0.25, causal, informer)
    seed = torch.tensor(2**40 + 5)
    output = reference.attend(
        leaves[0], leaves[1], leaves[2], query_index, padding, padding, seed, *options
    )
    v, index, seed, grad = there(value, query_index, seed, grad_output)
    common = (q, k, v, index, mask, mask, seed, *options, blank(output), blank(measure[..., :12]))
    kernels.attend(*common)
    _expect("attend", common[-2], output)

    gradients = blank(query), blank(key), blank(value)
    kernels.attend_backward(*common, grad, *gradients)
    expected = torch.autograd.grad(output, leaves, grad_output)
    for name, actual, wanted in zip(("dQ", "dK", "dV"), gradients, expected, strict=True):
        _expect(name, actual, wanted)
    if hasattr(kernels, "pick"):
        _compare_blocks(cast(BlocksKernels, kernels), device, generator)


def _compare_blocks(
    kernels: BlocksKernels, device: torch.device, generator: torch.Generator
) -> None:
    from ..blocks import layout
    from ..blocks import reference as blocks

    # Small whole numbers, so that no rounding can turn a near tie.
    query, grad_output = torch.randint(-1, 2, (2, 1, 2, 20, 32), generator=generator).float()
    key, value = torch.randint(-1, 2, (2, 1, 1, 340, 32), generator=generator).float()
    view = layout.lay_out(query, key, None, torch.arange(340)[None] < 9, 320, False, 1)
    assert view.order is not None
    index = blocks.pick(query, key, view, 0.25, layout.slots(340, 1))
    tree, seed = layout.pack(layout.pool(key, view.order)), torch.tensor(2**40 + 5)
    q, k, v, tree, order, reach, count, window = _there(
        device, query, key, value, tree, view.order, *view[1:]
    )
    kernels.pick(q, k, tree, reach, count, window, 0.25, got := _blank(device, index))
    _expect("pick", got.sort().values, index.sort().values)

    leaves = [x.clone().requires_grad_() for x in (query, key, value)]
    output = blocks.attend_blocks(
        leaves[0], leaves[1], leaves[2], index, view.order, view.reach, seed, 0.25, 0.25
    )
    results = _blank(device, output), _blank(device, output[..., 0])
    common = (q, k, v, got, order, reach, seed.to(device), 0.25, 0.25, *results)
    kernels.attend_blocks(*common)
    _expect("attend_blocks", results[0], output)

    gradients = _blank(device, query), torch.zeros_like(k), torch.zeros_like(v)
    kernels.attend_blocks_backward(*common, grad_output.to(device), *gradients)
    for actual, wanted in zip(
        gradients, torch.autograd.grad(output, leaves, grad_output), strict=True
    ):
        _expect("attend_blocks_backward", actual, wanted)
