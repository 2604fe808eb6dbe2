"""The values that describe a call: its variant, which keys each query sees, and its options."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tracing import replaceable

DEFAULT_FACTOR = 5  # as in the Informer paper
# The output, and the [B, H, Lq, Lk] weights if they were asked for.
Attended = tuple[Tensor, Tensor | None]


@replaceable
class Interval(NamedTuple):
    """Each query sees no key before its start, and none from its stop on. That gives sliding
    windows, chunks and packed sequences."""

    start: Tensor  # integer [B or 1, Lq]
    stop: Tensor
    widest: int | None = None  # no interval holds more keys, if that is known
    packed: bool = False  # the keys may fall into sequences that no interval joins


@replaceable
class Pattern(NamedTuple):
    """Which keys each query sees, and what the caller knows about its queries."""

    query_padding: Tensor | None = None  # boolean [B, Lq], True for padding
    key_padding: Tensor | None = None  # boolean [B, Lk]
    diagonal: int | None = None  # query i sees no key beyond i + diagonal
    cross: bool = False  # the queries have no positions among the keys, whatever the lengths
    # No row may depend on a later query, even without a diagonal. A tensor says so for each item.
    causal_queries: bool | Tensor = False
    unimportant: Tensor | None = None  # boolean [B, Lq]: these take no slot from other queries
    # Where layers share the paddings, a variant may keep here what it works out from those.
    derived: dict[object, Any] | None = None
    interval: Interval | None = None


@dataclasses.dataclass
class Summaries:
    """What a variant keeps beside a cache's keys from call to call. The cache owns it."""

    room: int  # the most keys that the cache will pass with it
    keys: int = 0  # how many of the first keys are as they were when the tensors were made
    tensors: list[Tensor] = dataclasses.field(default_factory=list)  # each starts with the batch


class Variant(NamedTuple):
    """A row of the table in `variants`. Other code asks for these fields, and never the name."""

    # It takes the checked query, key and value. Key and value may have grouped heads.
    attend: Callable[[Tensor, Tensor, Tensor, Pattern, "Options"], Attended]
    selects_queries: bool = False  # queries compete for a few active rows, and the rest are lazy
    # As in Informer's code, each query has its own sample, causal lazy rows are sums, and later
    # queries change earlier rows.
    informer_rules: bool = False
    general: bool = False  # it takes intervals, a soft cap, sinks and exact keys, and has log sums


@replaceable
class Options(NamedTuple):
    """The checked arguments of `probsparse_attention`, and three that only the modules set."""

    variant: Variant
    factor: int
    scale: float
    dropout_p: float
    generator: torch.Generator | None = None
    sample_index: Tensor | None = None
    fixed_sample: bool = False  # the sample uses no generator, as in eval()
    need_weights: bool = False
    summaries: Summaries | None = None
    soft_cap: float = 0.0  # 0 for none
    sinks: Tensor | None = None  # [B or 1, H]
    exact_keys: range | None = None  # their blocks are always kept
    need_log_sums: bool = False  # they then take the place of the weights
