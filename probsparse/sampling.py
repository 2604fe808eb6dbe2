"""How many keys are sampled and queries kept active, and which keys."""

import functools
import math

import torch
from torch import Tensor

from .ops import unobserved

_MOST_REMEMBERED = 1 << 14
_POWERS_OF_E = tuple(int(math.exp(k)) for k in range(24))


def sparse_count(length: int, factor: int) -> int:
    """clamp(factor * ceil(ln length), 1, length): U of the keys' length, u of the queries'."""
    if isinstance(length, Tensor):  # as sizes are in torch.jit.trace, which records no branch
        powers = sum((length > power).long() for power in _POWERS_OF_E)
        return (factor * powers).clamp(min=1).minimum(length)
    return min(max(factor * ceil_log(length), 1), length)


def ceil_log(length: int) -> int:
    # Comparisons, because a logarithm would tie a compiled graph to a single length.
    power = 0
    while length > _POWERS_OF_E[power]:
        power += 1
    return power


def draw(
    query_length: int,
    key_length: int,
    factor: int,
    key_padding: Tensor | None,
    device: torch.device,
    *,
    informer: bool,
    stratified: bool,
    dropout: bool,
    fixed: bool,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor | None]:
    """One call's sample of keys, and its dropout's seed. A `fixed` sample uses no generator.

    On a GPU each tensor operation is a launch. So one draw serves the dropout too, and a
    `stratified` sample is left as draws, which the backend itself turns into keys.
    """
    count, seed = sparse_count(key_length, factor), None
    if informer:
        sample = sample_per_query(query_length, key_length, count, device, generator, fixed)
    else:
        if fixed:
            draws = fixed_draws(count, device)
        elif dropout:
            draws = random_draws(count + 1, device, generator)
            draws, seed = draws[:-1], draws[-1]
        else:
            draws = random_draws(count, device, generator)
        sample = draws.view(1, 1, count) if stratified else stratify(draws, key_length, key_padding)
    if dropout and seed is None:
        seed = random_draws(1, device, generator)[0]
    return sample, seed


def random_draws(count: int, device: torch.device, generator: torch.Generator | None) -> Tensor:
    source = device if generator is None else generator.device
    return _randint(1 << 62, (count,), source, generator).to(device)


def fixed_draws(count: int, device: torch.device) -> Tensor:
    """Stands in for random draws where the result must not depend on any generator."""
    if unobserved() and device.type == "cpu" and count <= _MOST_REMEMBERED:
        return _remembered_draws(count)
    return _quadratic_draws(count, device)


@functools.lru_cache(maxsize=64)
def _remembered_draws(count: int) -> Tensor:
    with torch.inference_mode(False):  # a later call may save them for its backward pass
        return _quadratic_draws(count, torch.device("cpu"))


def _quadratic_draws(count: int, device: torch.device) -> Tensor:
    # Two rounds of a quadratic modulo a prime: plain arithmetic, which every exporter can follow.
    x = torch.arange(1, count + 1, device=device) * 1_327_217_885 % 2_147_483_647
    return (x * x + 12_345) % 2_147_483_647


def stratify(draws: Tensor, key_length: int, key_padding: Tensor | None) -> Tensor:
    """A key from each of len(draws) equal stretches of the valid keys: [B or 1, 1, U]."""
    count = draws.shape[0]
    edges = torch.arange(count + 1, device=draws.device)[None]
    valid = key_length if key_padding is None else (~key_padding).sum(1, keepdim=True)
    edges = edges * valid // (count if count else 1)
    rank = edges[:, :-1] + draws % (edges[:, 1:] - edges[:, :-1]).clamp(min=1)
    if key_padding is None:
        return rank[:, None]

    # Valid keys move to the front in order, and padding to the back.
    position = torch.arange(key_length, device=draws.device).expand_as(key_padding)
    valid_so_far = (~key_padding).long().cumsum(1)
    place = torch.where(key_padding, valid + position - valid_so_far, valid_so_far - 1)
    return torch.zeros_like(place).scatter(1, place, position).gather(1, rank)[:, None]


def sample_per_query(
    query_length: int,
    key_length: int,
    count: int,
    device: torch.device,
    generator: torch.Generator | None,
    fixed: bool = False,
) -> Tensor:
    """Informer's sample, drawn as its code draws it, so that seeds carry over: [1, Lq, U]."""
    keys = key_length if key_length else 1
    if fixed:
        return (fixed_draws(query_length * count, device) % keys).view(1, query_length, count)
    source = torch.device("cpu") if generator is None else generator.device
    eager_gpu = device.type == "cuda" and not torch.compiler.is_compiling()
    if eager_gpu and generator is None and torch.cuda.is_current_stream_capturing():
        source = device  # a CUDA graph would replay a copy from the host with one sample for ever
    sample = _randint(keys, (query_length, count), source, generator)
    if eager_gpu and sample.is_cpu:  # from pinned memory the copy does not wait for the GPU
        return sample.pin_memory().to(device, non_blocking=True)[None]
    return sample.to(device)[None]


def _randint(
    high: int, shape: tuple[int, ...], device: torch.device, generator: torch.Generator | None
) -> Tensor:
    if generator is None:  # torch.compile does not take generator=None with symbolic sizes
        return torch.randint(high, shape, device=device)
    return torch.randint(high, shape, device=device, generator=generator)
