"""The causal calls of the blocks variant that are timed, and inputs for them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# With these, the blocks that a query, a tile of 16 and a group of heads keep are near those in
# bench/results/blocks.jsonl, which a real model's activations keep.
_SCORE_SPREAD = 6.0  # the standard deviation of the scores
_SHARED_BY_HEADS = 0.72  # the share of a query's variance that its passage has in the whole group
_SHARED_BY_NEIGHBOURS = 0.2  # the share that its passage has in its own head alone
_PASSAGE = 64  # queries


class Shape(NamedTuple):
    batch: int
    length: int
    step: bool = False  # one query, in heads of 128, four to a key head; else all, in heads of 64
    backward: bool = False
    key_heads: int = 8

    @property
    def kind(self) -> str:
        return "step" if self.step else "with backward" if self.backward else "forward"

    @property
    def title(self) -> str:
        return f"blocks B={self.batch} L={self.length} causal {self.kind}"

    @property
    def sizes(self) -> list[tuple[int, int, int, int]]:
        """Returns the shapes of the query, the key and the value."""
        key = (self.batch, self.key_heads, self.length, 128 if self.step else 64)
        return [(self.batch, 4 * self.key_heads, 1, 128) if self.step else key, key, key]

    @property
    def mean_keys(self) -> int:
        return self.length if self.step else self.length // 2

    @property
    def work(self) -> int:
        """Returns what the second threshold counts: a step's bytes in 16 bits, or else the
        products."""
        query, key, _ = map(math.prod, self.sizes)
        return 4 * key if self.step else query * self.mean_keys


_PROMPT_LENGTHS = (8192, 12_288, 16_384, 24_576, 32_768, 65_536, 131_072)
_STEP_LENGTHS = (8192, 16_384, 32_768, 131_072)
# Thresholds are chosen among these. The largest holds 2 GiB of keys and values.
PROMPTS = [Shape(b, n) for n in _PROMPT_LENGTHS for b in (1, 4) if b * n <= 131_072]
STEPS = [Shape(b, n, step=True) for n in _STEP_LENGTHS for b in (1, 4, 16) if b * n <= 524_288]


def like_a_models(
    sizes: list[tuple[int, int, int, int]], dtype: torch.dtype, device: str
) -> list[Tensor]:
    """Returns random queries, keys and values, in which neighbours and a group's heads pick alike.

    Independent queries would have a tile walk nearly every block.
    """
    (batch, heads, length, dim), key_heads = sizes[0], sizes[1][1]
    passages = math.ceil(length / _PASSAGE)

    def shared(count: int) -> Tensor:
        x = torch.randn(batch, count, passages, dim, device=device)
        return x.repeat_interleave(heads // count, 1).repeat_interleave(_PASSAGE, 2)[:, :, :length]

    query = torch.randn(sizes[0], device=device)
    query *= math.sqrt(1 - _SHARED_BY_HEADS - _SHARED_BY_NEIGHBOURS)
    query += math.sqrt(_SHARED_BY_HEADS) * shared(key_heads)
    query += math.sqrt(_SHARED_BY_NEIGHBOURS) * shared(heads)
    key, value = (torch.randn(x, dtype=dtype, device=device) for x in sizes[1:])
    return [(_SCORE_SPREAD * query).to(dtype), key, value]


def error(actual: Tensor, expected: Tensor) -> float:
    """Returns the norm of the difference, over the norm of what is expected."""
    actual, expected = actual.detach().float(), expected.detach().float()
    return float((actual - expected).norm() / expected.norm())
