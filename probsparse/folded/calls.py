"""The arguments of the steps, which are their ops' schemas.

Tensors of active rows are [B, u, H, ...], and -1 marks an unused slot.
"""

from typing import NamedTuple

from torch import Tensor

from ..core.tracing import replaceable


@replaceable
class HeadsCall(NamedTuple):
    """From a layer's inputs to its heads' results. The steps that take it return three tensors:

    correction: [B, u, H, Dv], each active row minus the lazy row that it replaces.
    lazy: [B, 1, N], or [B, L, N] when causal: the lazy rows.
    index: [B, u, H], the active queries.
    """

    query: Tensor  # [B, Lq, E]
    key: Tensor | None  # None where it is the query
    value: Tensor | None  # None where it is the key
    query_weight: Tensor  # [H * D, E]
    query_bias: Tensor | None
    key_weight: Tensor
    key_bias: Tensor | None
    value_weight: Tensor
    value_bias: Tensor | None
    lazy_weight: Tensor | None  # this projects the folded lazy rows, if not the value's own
    lazy_bias: Tensor | None
    sample_index: Tensor
    query_padding: Tensor | None
    key_padding: Tensor | None
    seed: Tensor | None
    heads: int
    slots: int  # u
    scale: float
    dropout_p: float
    causal: bool
    online: bool
    informer: bool
    stratified: bool  # as in MeasureCall
    compact: bool  # see reference.attend_partly
    backend: str
    factor: int = 0  # as in MeasureCall and SelectCall


@replaceable
class PutCall(NamedTuple):
    """Output row l is its base row + bias, plus each of `rows` whose position is l, projected."""

    base: Tensor  # [B, 1 or L, E], or any number of rows with a `choice`
    choice: Tensor | None  # [L]
    padding: Tensor | None  # [B, L]; these take no base row
    bias: Tensor | None
    rows: Tensor  # [B, u, H, D]
    position: Tensor  # [B, u, H]
    weight: Tensor  # [H, D, E]
    length: int
    batch_first: bool  # if not, the output is [L, B, E]
    backend: str = "cpu"


def sources(c: HeadsCall) -> tuple[Tensor, Tensor, Tensor]:
    key = c.query if c.key is None else c.key
    return c.query, key, key if c.value is None else c.value


def by_head(c: HeadsCall, parameter: Tensor) -> Tensor:
    return parameter.unflatten(0, (c.heads, -1))


def split_heads(c: HeadsCall, x: Tensor) -> Tensor:
    return x.unflatten(2, (c.heads, -1)).transpose(1, 2)


def lazy_projection(c: HeadsCall) -> tuple[Tensor, Tensor | None]:
    return (c.value_weight, c.value_bias) if c.lazy_weight is None else (c.lazy_weight, c.lazy_bias)
