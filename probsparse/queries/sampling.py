"""How many keys are sampled and queries kept active, and which keys."""

import functools
import math

import torch
from torch import Tensor

from ..core import draws, tracing
from ..core.options import Options, Pattern
from . import indices

_MOST_REMEMBERED = 1 << 16  # fixed draws
_POWERS_OF_E = tuple(int(math.exp(k)) for k in range(24))
LARGEST_FACTOR = 1 << 26  # which makes every row active, and cannot overflow in a kernel


def sparse_count(length: int, factor: int) -> int:
    """Returns clamp(factor * ceil(ln length), 1, length): U of the keys' length, u of the
    queries'."""
    if isinstance(length, Tensor):  # as sizes are in torch.jit.trace, which records no branch
        return _sparse_counts(length, factor)
    # A logarithm would tie a compiled graph to a single length, and comparisons do not.
    power = 0
    while length > _POWERS_OF_E[power]:
        power += 1
    return min(max(factor * power, 1), length)


def _sparse_counts(lengths: Tensor, factor: int) -> Tensor:
    powers = torch.stack([lengths > power for power in _POWERS_OF_E]).sum(0)
    return (factor * powers).clamp(min=1).minimum(lengths)


def own_counts(lengths: Tensor, factor: int, most: int) -> Tensor:
    """Counts how many of `most` samples or slots each item has, given its length without the
    padding."""
    counts = _sparse_counts(lengths, factor) if factor else torch.full_like(lengths, most)
    return counts.clamp(max=most)


def factor_for_padding(pattern: Pattern, options: Options) -> int:
    """Returns a call's `factor`.

    It is 0 without padding, and where Informer's rules count the padding.
    """
    unpadded = pattern.query_padding is None and pattern.key_padding is None
    if options.variant.informer_rules or (unpadded and pattern.unimportant is None):
        return 0
    return min(options.factor, LARGEST_FACTOR)


def unpadded_first(padding: Tensor) -> Tensor:
    """Returns the unpadded positions in their order and then the padded, along the last
    dimension."""
    position = torch.arange(padding.shape[-1], device=padding.device).expand_as(padding)
    so_far, unpadded = (~padding).long().cumsum(-1), (~padding).sum(-1, keepdim=True)
    place = torch.where(padding, unpadded + position - so_far, so_far - 1)
    return torch.zeros_like(place).scatter(-1, place, position)


def draw(
    query: Tensor, key: Tensor, pattern: Pattern, options: Options, mode: tracing.Mode
) -> tuple[Tensor, bool, Tensor | None]:
    """Returns a MeasureCall's `sample_index` and `stratified`, and the dropout's seed.

    On a GPU each tensor operation is a launch. So one draw serves the dropout too, and the backend
    itself turns the draws into keys. Query and key are [B, ..., L, D].
    """
    device, keys = key.device, key.shape[-2]
    count = sparse_count(keys, options.factor)
    if options.sample_index is not None:
        sample = indices.sample_index(options.sample_index, query, key)
        return sample, False, draws.dropout_seed(device, options, mode)
    if options.variant.informer_rules:
        sample = _sample_per_query(query.shape[-2], keys, count, device, options, mode)
        return sample, False, draws.dropout_seed(device, options, mode)
    if options.fixed_sample:
        numbers, seed = _fixed_draws(count, device, mode), draws.dropout_seed(device, options, mode)
    else:
        seeds = 1 if options.dropout_p else 0
        numbers = draws.integers(draws.LARGEST, count + seeds, device, options, mode).to(device)
        numbers, seed = (numbers[:-1], numbers[-1]) if seeds else (numbers, None)
    if mode.transformed:  # vmap may give each item its own draws, which the kernels do not take
        factor = factor_for_padding(pattern, options)
        return stratify(numbers, keys, pattern.key_padding, factor), False, seed
    return numbers.view(1, 1, count), True, seed


def stratify(draws: Tensor, key_length: int, key_padding: Tensor | None, factor: int) -> Tensor:
    """Picks a key from each of U equal stretches of the unpadded keys: [B or 1, 1, U].

    With a factor, each item has the U of its own length. Its other samples name a padded key.
    """
    count = draws.shape[0]
    edges = torch.arange(count + 1, device=draws.device)[None]
    if key_padding is None:
        edges = edges * key_length // (count if count else 1)
        return (edges[:, :-1] + draws % (edges[:, 1:] - edges[:, :-1]).clamp(min=1))[:, None]

    unpadded = (~key_padding).sum(1, keepdim=True)
    own = own_counts(unpadded, factor, count)
    edges = edges.minimum(own) * unpadded // own.clamp(min=1)
    rank = edges[:, :-1] + draws % (edges[:, 1:] - edges[:, :-1]).clamp(min=1)
    return unpadded_first(key_padding).gather(1, rank)[:, None]


def _fixed_draws(
    count: int, device: torch.device, mode: tracing.Mode, high: int | None = None
) -> Tensor:
    """Returns numbers that stand in for random draws, where the result must not depend on any
    generator."""
    if mode.eager and count <= _MOST_REMEMBERED:
        if device.type == "cpu":
            return _remembered_draws(count, device, high, None)
        # A graph would hold their address for longer than they are remembered.
        if device.type == "cuda" and not torch.cuda.is_current_stream_capturing():
            stream = torch.cuda.current_stream(device).cuda_stream
            return _remembered_draws(count, device, high, stream)
    return _quadratic_draws(count, device, high)


@functools.lru_cache(maxsize=64)
def _remembered_draws(
    count: int, device: torch.device, high: int | None, stream: int | None
) -> Tensor:
    """Returns the fixed draws from a cache.

    Each stream has its own, since it would not wait for another to finish making them.
    """
    with torch.inference_mode(False):  # a later call may save them for its backward pass
        return _quadratic_draws(count, device, high)


def _quadratic_draws(count: int, device: torch.device, high: int | None) -> Tensor:
    # Two rounds of a quadratic modulo a prime are plain arithmetic, which any exporter can follow.
    # On a GPU, Inductor computes a multiple of a range in 32 bits. The sign hides the range.
    x = torch.arange(1, count + 1, device=device)
    x = x.sign() * 1_327_217_885 * x % 2_147_483_647
    x = (x * x + 12_345) % 2_147_483_647
    return x if high is None else x % high


def _sample_per_query(
    queries: int, keys: int, count: int, device: torch.device, options: Options, mode: tracing.Mode
) -> Tensor:
    """Draws Informer's sample as its code does, so that seeds carry over: [1, Lq, U]."""
    keys, size = keys if keys else 1, queries * count
    if options.fixed_sample:
        return _fixed_draws(size, device, mode, keys).view(1, queries, count)
    # A CUDA graph would replay a copy from the host, with one sample for ever.
    eager_gpu = device.type == "cuda" and not mode.compiled
    captured = eager_gpu and torch.cuda.is_current_stream_capturing()
    sample = draws.integers(keys, size, device if captured else torch.device("cpu"), options, mode)
    if eager_gpu and sample.is_cpu:  # from pinned memory the copy does not wait for the GPU
        sample = sample.pin_memory().to(device, non_blocking=True)
    return sample.to(device).view(1, queries, count)
