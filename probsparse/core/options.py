"""The values that describe a call: its variant, which keys each query sees, and its options."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# The output, and the [B, H, Lq, Lk] weights if they were asked for.
Attended = tuple[Tensor, Tensor | None]


class Pattern(NamedTuple):
    """Which keys each query sees, and what the caller knows about its queries."""

    query_padding: Tensor | None = None  # boolean [B, Lq], True for padding
    key_padding: Tensor | None = None  # boolean [B, Lk]
    diagonal: int | None = None  # query i sees no key beyond i + diagonal
    cross: bool = False  # the queries have no positions among the keys, whatever the lengths
    # No row may depend on a later query, even without a diagonal. A tensor says so for each item.
    causal_queries: bool | Tensor = False
    unimportant: Tensor | None = None  # boolean [B, Lq]: these yield to all other queries


class Variant(NamedTuple):
    """A row of the table in `variants`. Other code asks for these fields, and never the name."""

    # It takes the checked query, key and value. Key and value may have grouped heads.
    attend: Callable[[Tensor, Tensor, Tensor, Pattern, "Options"], Attended]
    selects_queries: bool = False  # queries compete for a few active rows, and the rest are lazy
    # As in Informer's code, each query has its own sample, causal lazy rows are sums, and later
    # queries change earlier rows.
    informer_rules: bool = False


class Options(NamedTuple):
    """The checked arguments of `probsparse_attention`, and two that only the modules set."""

    variant: Variant
    factor: int
    scale: float
    dropout_p: float
    generator: torch.Generator | None = None
    sample_index: Tensor | None = None
    fixed_sample: bool = False  # the sample uses no generator, as in eval()
    need_weights: bool = False
