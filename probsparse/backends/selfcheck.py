"""A small comparison of a backend's kernels with the reference."""

from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from . import reference
from .protocol import Kernels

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


def _compare(kernels: Kernels, device: torch.device) -> None:
    generator = torch.Generator().manual_seed(0)
    query, key, value, grad_output = torch.randn(
        4, 2, 2, 80, 32, generator=generator, dtype=torch.float32
    )
    sample_index = torch.randint(80, (1, 1, 12), generator=generator)
    padding = torch.arange(80) >= torch.tensor([[80], [70]])
    scale, causal, informer = 0.25, True, False

    def there(*tensors: Tensor) -> list[Tensor]:
        return [x.detach().to(device) for x in tensors]

    def blank(like: Tensor) -> Tensor:
        return torch.full(like.shape, -7, dtype=like.dtype, device=device)

    def expect(name: str, actual: Tensor, expected: Tensor) -> None:
        if not torch.allclose(actual.cpu(), expected, rtol=0, atol=_TOLERANCE):
            raise ArithmeticError(f"{name} is wrong")

    scoring = (query, key, sample_index, padding, padding)
    measure = reference.measure(*scoring, scale, causal, informer)
    q, k, sample, mask, _ = there(*scoring)
    kernels.measure(q, k, sample, mask, mask, scale, causal, informer, False, got := blank(measure))
    expect("measure", got, measure)

    for online in (False, True):
        query_index = reference.select(measure, 12, online)
        kernels.select(measure.to(device), online, got := blank(query_index))
        expect("select", got, query_index)

    leaves = [x.clone().requires_grad_() for x in (query, key, value)]
    options = (scale, 0.25, causal, informer)
    seed = torch.tensor(2**40 + 5)
    output = reference.attend(
        leaves[0], leaves[1], leaves[2], query_index, padding, padding, seed, *options
    )
    v, index, seed, grad = there(value, query_index, seed, grad_output)
    common = (q, k, v, index, mask, mask, seed, *options, blank(output), blank(measure[..., :12]))
    kernels.attend(*common)
    expect("attend", common[-2], output)

    gradients = blank(query), blank(key), blank(value)
    kernels.attend_backward(*common, grad, *gradients)
    expected = torch.autograd.grad(output, leaves, grad_output)
    for name, actual, wanted in zip(("dQ", "dK", "dV"), gradients, expected, strict=True):
        expect(name, actual, wanted)
