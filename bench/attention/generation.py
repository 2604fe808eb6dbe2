"""Times a generated token: the drop-in, the exact kernel, and SDPA on transformers' caches."""

import statistics
import time
from collections.abc import Iterator
from typing import Any

import torch
import transformers
from torch import Tensor

_STEPS = 6  # tokens that are decoded in a round
_ROUNDS = 4  # The models take turns, so that both meet the same noise.


def _tokens(model: Any, cache: Any, tokens: Tensor) -> Iterator[float]:
    """Feeds the tokens one at a time, and yields each step's seconds."""
    for token in tokens.split(1, 1):
        start = time.perf_counter()
        model(token, past_key_values=cache).logits[0, 0].argmax().item()
        yield time.perf_counter() - start


def seconds(dense: Any, exact: Any, sparse: Any, text: Tensor, length: int) -> list[float]:
    """Times a decoding step after `length` of the text's tokens, for each model and for the first
    on its faster cache.

    All get the keys and values that the last made of those, and they take turns.
    """
    prompt, rest = text[None, :length], text[None, length : length + _STEPS * _ROUNDS]
    caches = [
        transformers.DynamicCache(config=dense.config),
        transformers.StaticCache(config=dense.config, max_cache_len=length + rest.shape[1]),
        transformers.DynamicCache(config=dense.config),
        sparse.base_model(prompt, use_cache=True).past_key_values,
    ]
    place = {"cache_position": torch.arange(length, device=text.device)}  # for version 4
    for i, layer in enumerate(caches[-1].layers):
        for cache in caches[:-1]:
            cache.update(layer.keys, layer.values, i, place)
    steps = [_tokens(*x, rest) for x in zip((dense, dense, exact, sparse), caches, strict=True)]
    times: list[list[float]] = [[] for _ in steps]
    for _ in range(_ROUNDS):
        for step, found in zip(steps, times, strict=True):
            found += [next(step) for _ in range(_STEPS)]
    dynamic, static, *ours = map(statistics.median, times)
    return [min(dynamic, static), *ours]
