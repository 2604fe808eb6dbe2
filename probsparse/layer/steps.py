"""The steps of a folded layer in plain, differentiable PyTorch, which runs on every device.

A head's score is `(x Wq') (y Wk')'`, so a few projected queries can be folded into `q Wk` and meet
the unprojected keys `y`. The same goes for a few sampled keys, and for the values: weights times
`y Wv'` is `(weights y) Wv'`. Tensors of active rows are [B, u, H, ...], and -1 is an unused slot.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .. import ops
from ..backends import reference
from ..hashing import dropout_gain, dropout_keep, dropout_streams
from ..mode import Mode

Linear = Callable[[Tensor, Tensor, Tensor | None], Tensor]


class Attending(NamedTuple):
    """From a layer's inputs to its heads' results. The steps that take it return three tensors:

    departure: [B, u, H, Dv], each active row minus the lazy row that it replaces.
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
    lazy_weight: Tensor | None  # projects the folded lazy rows, where not the value's own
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
    stratified: bool
    compact: bool  # see attend_partly
    backend: str


class Putting(NamedTuple):
    """Output row l is its base row + bias, plus each of `rows` whose position is l, projected."""

    base: Tensor  # [B, 1 or L, E], or any number of rows with a `choice`
    choice: Tensor | None  # [L]
    padding: Tensor | None  # [B, L]; these take no base row
    bias: Tensor | None
    rows: Tensor  # [B, u, H, D]
    position: Tensor  # [B, u, H]
    weight: Tensor  # [H, D, E]
    length: int
    batch_first: bool = True  # if not, the output is [L, B, E]


def attend_folded(c: Attending) -> list[Tensor]:
    with torch.no_grad():
        index = select(c, measure_projected(c, F.linear) if c.informer else _measure_folded(c))
    key, value = (_zero(x, c.key_padding) for x in sources(c)[1:])
    query = _active_queries(c, index)
    if c.key_bias is not None:  # it drops out of the softmax, but DDP awaits its gradient
        query = query + 0 * by_head(c, c.key_bias)
    folded = torch.einsum("buhd,hde->buhe", query * c.scale, by_head(c, c.key_weight))

    visible = torch.arange(key.shape[1], device=key.device) < reach(c, index)[..., None]
    if c.key_padding is not None:
        visible = visible & ~c.key_padding[:, None]
    scores = folded.flatten(1, 2) @ key.mT
    scores = scores.masked_fill(~visible, torch.finfo(scores.dtype).min)
    weights = scores.softmax(-1).masked_fill(~visible, 0)
    if c.seed is not None:
        keep = dropout_keep(streams(c, index).flatten(1), key.shape[1], c.dropout_p)
        weights = weights * keep * dropout_gain(c.dropout_p)

    wide = value.to(reference.accumulator(value.dtype))[:, None]
    mean = reference.lazy_rows(wide, c.key_padding, c.causal, c.informer)[:, 0].to(value.dtype)
    share = lazy_share(c).to(value.dtype)
    if c.causal:  # a weight of 0 would not cancel a later NaN, which the mean has already taken
        value = value.masked_fill(~value.isfinite(), 0)
    context = (weights @ value - _replaced(mean, c, index)).unflatten(1, index.shape[1:])
    departure = torch.einsum("buhe,hde->buhd", context, by_head(c, c.value_weight))
    if c.value_bias is not None:
        totals = weights.sum(-1, keepdim=True) - _replaced(share, c, index)
        departure = departure + totals.unflatten(1, index.shape[1:]) * by_head(c, c.value_bias)
    weight, bias = lazy_projection(c)
    lazy = F.linear(mean, weight)
    return [departure, lazy if bias is None else lazy + share * bias, index]


def attend_partly(c: Attending) -> list[Tensor]:
    """With `compact` the kernels get only the active queries and one lazy one. Without it, `lazy`
    is the heads' whole result, and `departure` is empty."""
    query, key, value = sources(c)
    key = split_heads(c, F.linear(key, c.key_weight, c.key_bias))
    value = split_heads(c, F.linear(value, c.value_weight, c.value_bias))
    with torch.no_grad():
        query = split_heads(c, F.linear(query, c.query_weight, c.query_bias))
        index = select(c, measure(c, query, key))
    active = _active_queries(c, index)
    if c.compact:
        query = F.pad(active, (0, 0, 0, 0, 0, 1)).transpose(1, 2)
    else:  # adds zeros, through which the gradient finds the active rows
        zeros = (active - active.detach()).masked_fill(index[..., None] < 0, 0)
        target = index.clamp(min=0)[..., None].expand_as(zeros)
        query = query.transpose(1, 2).scatter_add(1, target, zeros).transpose(1, 2)
    output = ops.attend(query, key, value, *kernel_arguments(c, index))
    return [*departure_and_lazy(c, output), index]


def put(c: Putting) -> list[Tensor]:
    base = c.base
    if c.choice is not None:  # as a product, whose gradient is summed in float32
        base = (c.choice[:, None] == torch.arange(base.shape[1], device=base.device)).to(
            base
        ) @ base
    output = _zero(base.expand(-1, c.length, -1), c.padding)
    output = output.clone() if c.bias is None else output + c.bias
    added = torch.einsum("buhd,hde->buhe", c.rows, c.weight).masked_fill(
        c.position[..., None] < 0, 0
    )
    # A head at a time: no two rows then race for one position, which would change the rounding.
    for head in range(c.position.shape[2]):
        target = c.position[:, :, head, None].clamp(min=0).expand(-1, -1, output.shape[2])
        output.scatter_add_(1, target, added[:, :, head])
    return [output if c.batch_first else output.transpose(0, 1).contiguous()]


def _measure_folded(c: Attending) -> Tensor:
    keys, offsets, first = sampled_keys(c, F.linear)
    probes = torch.einsum("bshd,hde->bshe", keys, by_head(c, c.query_weight))
    scores = (probes.flatten(1, 2) @ c.query.mT).unflatten(1, keys.shape[1:3]) + offsets[..., None]
    visible = torch.arange(scores.shape[3], device=scores.device) >= first[..., None, None]
    scores, visible = scores.permute(0, 2, 3, 1), visible.permute(0, 2, 3, 1)
    return reference.max_minus_mean(scores, visible, c.query_padding).contiguous()


def _active_queries(c: Attending, index: Tensor) -> Tensor:
    rows = _zero(_rows(c.query, index.flatten(1)), index.flatten(1) < 0)
    query = torch.einsum(
        "buhe,hde->buhd", rows.unflatten(1, index.shape[1:]), by_head(c, c.query_weight)
    )
    return query if c.query_bias is None else query + by_head(c, c.query_bias)


def _replaced(lazy: Tensor, c: Attending, index: Tensor) -> Tensor:
    """The lazy row at each active query."""
    return _rows(lazy, index.flatten(1)) if c.causal else lazy


def _rows(x: Tensor, index: Tensor) -> Tensor:
    return x[torch.arange(x.shape[0], device=x.device)[:, None], index.clamp(min=0)]


def _zero(x: Tensor, hidden: Tensor | None) -> Tensor:
    return x if hidden is None else x.masked_fill(hidden[..., None], 0)


# What follows is small, and serves cpu_steps too.


def sources(c: Attending) -> tuple[Tensor, Tensor, Tensor]:
    key = c.query if c.key is None else c.key
    return c.query, key, key if c.value is None else c.value


def by_head(c: Attending, parameter: Tensor) -> Tensor:
    return parameter.unflatten(0, (c.heads, -1))


def split_heads(c: Attending, x: Tensor) -> Tensor:
    return x.unflatten(2, (c.heads, -1)).transpose(1, 2)


def lazy_projection(c: Attending) -> tuple[Tensor, Tensor | None]:
    return (c.value_weight, c.value_bias) if c.lazy_weight is None else (c.lazy_weight, c.lazy_bias)


def lazy_share(c: Attending) -> Tensor:
    """The sum of a lazy row's weights, which the value's bias is multiplied by: [B, 1 or L, 1]."""
    batch, length, _ = sources(c)[1].shape
    valid = c.query.new_ones((1, length), dtype=torch.int64)
    valid = valid if c.key_padding is None else valid * ~c.key_padding
    seen = valid.cumsum(1) if c.causal else valid.sum(1, keepdim=True)
    return (seen if c.causal and c.informer else seen.clamp(max=1)).expand(batch, -1)[..., None]


def sampled_keys(c: Attending, linear: Linear) -> tuple[Tensor, Tensor, Tensor]:
    """The scaled keys [B, U, H, D], what the query's bias adds to their scores [B, U, H], and the
    first query that sees each [B, U]."""
    query, key, _ = sources(c)
    sample = c.sample_index[:, 0].expand(query.shape[0], -1)
    keys = linear(_rows(key, sample), c.key_weight, c.key_bias).unflatten(2, (c.heads, -1))
    keys = keys * c.scale
    wide = reference.accumulator(keys.dtype)
    if c.query_bias is None:
        offsets = keys.new_zeros(keys.shape[:3], dtype=wide)
    else:
        offsets = (keys * by_head(c, c.query_bias)).sum(3, dtype=wide)
    first = sample if c.causal else torch.zeros_like(sample)
    if c.key_padding is not None:
        first = first.masked_fill(c.key_padding.gather(1, sample), query.shape[1])
    return keys, offsets, first


def measure_projected(c: Attending, linear: Linear) -> Tensor:
    query = split_heads(c, linear(c.query, c.query_weight, c.query_bias))
    return measure(c, query, split_heads(c, linear(sources(c)[1], c.key_weight, c.key_bias)))


def measure(c: Attending, query: Tensor, key: Tensor) -> Tensor:
    return ops.measure(
        query, key, c.sample_index, c.query_padding, c.key_padding,
        c.scale, Mode(c.causal, c.informer, c.online), c.backend, stratified=c.stratified,
    )  # fmt: skip


def select(c: Attending, measure: Tensor) -> Tensor:
    return ops.select(measure, c.slots, c.online, c.backend).mT.contiguous()


def reach(c: Attending, index: Tensor) -> Tensor:
    """How many leading keys each active row sees: [B, u * H]."""
    return (index + 1 if c.causal else (index >= 0) * sources(c)[1].shape[1]).flatten(1)


def streams(c: Attending, index: Tensor) -> Tensor:
    assert c.seed is not None
    return dropout_streams(c.seed, index.mT).mT


def kernel_arguments(c: Attending, index: Tensor) -> ops.AttendOptions:
    """What ops.attend takes after the query, the key and the value."""
    padding, seed = c.query_padding, c.seed
    if c.compact:
        padding, seed = None, None if seed is None else streams(c, index).mT.contiguous()
        index = torch.arange(c.slots, device=index.device)[:, None].where(index >= 0, -1)
    return (
        index.mT.contiguous(), padding, c.key_padding, seed,
        c.scale, c.dropout_p, c.causal, c.informer, c.backend,
    )  # fmt: skip


def departure_and_lazy(c: Attending, output: Tensor) -> tuple[Tensor, Tensor]:
    rows = output.transpose(1, 2)
    if c.compact:
        return rows[:, :-1] - rows[:, -1:], rows[:, -1:].flatten(2).clone()
    return rows.new_empty(0), rows.flatten(2)
