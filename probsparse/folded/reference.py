"""The steps of a folded layer in plain, differentiable PyTorch.

A head's score is `(x Wq') (y Wk')'`, so a few projected queries can be folded into `q Wk` and meet
the unprojected keys `y`. The same goes for a few sampled keys, and for the values: weights times
`y Wv'` is `(weights y) Wv'`. The attention's own stages run on whichever backend takes them.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..core import backends, tracing
from ..core.dropout import dropped
from ..core.tensors import widen
from ..queries import ops, reference
from . import shared
from .calls import HeadsCall, PutCall, by_head, lazy_projection, sources, split_heads


def attend_folded(c: HeadsCall) -> list[Tensor]:
    c = c._replace(backend=backends.choose(ops.FAMILY, c.query, tracing.mode(c.query)))
    with torch.no_grad():
        index = shared.select(
            c, shared.measure_projected(c, F.linear) if c.informer else _measure_folded(c)
        )
    key, value = (_zero(x, c.key_padding) for x in sources(c)[1:])
    query = _active_queries(c, index)
    if c.key_bias is not None:  # it drops out of the softmax, but DDP awaits its gradient
        query = query + 0 * by_head(c, c.key_bias)
    folded = torch.einsum("buhd,hde->buhe", query * c.scale, by_head(c, c.key_weight))

    visible = torch.arange(key.shape[1], device=key.device) < shared.reach(c, index)[..., None]
    if c.key_padding is not None:
        visible = visible & ~c.key_padding[:, None]
    scores = folded.flatten(1, 2) @ key.mT
    scores = scores.masked_fill(~visible, torch.finfo(scores.dtype).min)
    weights = widen(scores).softmax(-1).to(scores.dtype).masked_fill(~visible, 0)
    if c.seed is not None:
        weights = dropped(weights, shared.streams(c, index).flatten(1), c.dropout_p)

    wide = widen(value)[:, None]
    mean = reference.lazy_rows(wide, c.key_padding, c.causal, c.informer)[:, 0].to(value.dtype)
    share = shared.lazy_share(c).to(value.dtype)
    if c.causal:  # a weight of 0 would not cancel a later NaN, which the mean has already taken
        value = value.masked_fill(~value.isfinite(), 0)
    context = (weights @ value - _replaced(mean, c, index)).unflatten(1, index.shape[1:])
    correction = torch.einsum("buhe,hde->buhd", context, by_head(c, c.value_weight))
    if c.value_bias is not None:
        totals = weights.sum(-1, keepdim=True) - _replaced(share, c, index)
        correction = correction + totals.unflatten(1, index.shape[1:]) * by_head(c, c.value_bias)
    weight, bias = lazy_projection(c)
    lazy = F.linear(mean, weight)
    return [correction, lazy if bias is None else lazy + share * bias, index]


def attend_partly(c: HeadsCall) -> list[Tensor]:
    """Attends under the partly folded plan.

    With `compact` the kernels get only the active queries and one lazy one. Without it, `lazy` is
    the heads' whole result, and `correction` is empty.
    """
    c = c._replace(backend=backends.choose(ops.FAMILY, c.query, tracing.mode(c.query)))
    query, key, value = sources(c)
    key = split_heads(c, F.linear(key, c.key_weight, c.key_bias))
    value = split_heads(c, F.linear(value, c.value_weight, c.value_bias))
    with torch.no_grad():
        query = split_heads(c, F.linear(query, c.query_weight, c.query_bias))
        index = shared.select(c, shared.measure(c, query, key))
    active = _active_queries(c, index)
    if c.compact:
        query = F.pad(active, (0, 0, 0, 0, 0, 1)).transpose(1, 2)
    else:  # adds zeros, through which the gradient finds the active rows
        zeros = (active - active.detach()).masked_fill(index[..., None] < 0, 0)
        target = index.clamp(min=0)[..., None].expand_as(zeros)
        query = query.transpose(1, 2).scatter_add(1, target, zeros).transpose(1, 2)
    output = ops.attend(shared.attend_call(c, (query, key, value), index), tracing.mode(query))[0]
    return [*shared.correction_and_lazy(c, output), index]


def put(c: PutCall) -> list[Tensor]:
    base = c.base
    if c.choice is not None:  # as a matmul, whose gradient is summed in float32
        chosen = c.choice[:, None] == torch.arange(base.shape[1], device=base.device)
        base = chosen.to(base) @ base
    output = _zero(base.expand(-1, c.length, -1), c.padding)
    output = output.clone() if c.bias is None else output + c.bias
    added = _zero(torch.einsum("buhd,hde->buhe", c.rows, c.weight), c.position < 0)
    # With one head at a time, no two rows race for a position, which would change the rounding.
    for head in range(c.position.shape[2]):
        target = c.position[:, :, head, None].clamp(min=0).expand(-1, -1, output.shape[2])
        output.scatter_add_(1, target, added[:, :, head])
    return [output if c.batch_first else output.transpose(0, 1).contiguous()]


def _measure_folded(c: HeadsCall) -> Tensor:
    keys, offsets, first = shared.sampled_keys(c, F.linear)
    probes = torch.einsum("bshd,hde->bshe", keys, by_head(c, c.query_weight))
    scores = (probes.flatten(1, 2) @ c.query.mT).unflatten(1, keys.shape[1:3]) + offsets[..., None]
    visible = torch.arange(scores.shape[3], device=scores.device) >= first[..., None, None]
    scores, visible = scores.permute(0, 2, 3, 1), visible.permute(0, 2, 3, 1)
    return reference.max_minus_mean(scores, visible, c.query_padding).contiguous()


def _active_queries(c: HeadsCall, index: Tensor) -> Tensor:
    rows = _zero(shared.rows_at(c.query, index.flatten(1)), index.flatten(1) < 0)
    query = torch.einsum(
        "buhe,hde->buhd", rows.unflatten(1, index.shape[1:]), by_head(c, c.query_weight)
    )
    return query if c.query_bias is None else query + by_head(c, c.query_bias)


def _replaced(lazy: Tensor, c: HeadsCall, index: Tensor) -> Tensor:
    """Returns the lazy row at each active query."""
    return shared.rows_at(lazy, index.flatten(1)) if c.causal else lazy


def _zero(x: Tensor, hidden: Tensor | None) -> Tensor:
    return x if hidden is None else x.masked_fill(hidden[..., None], 0)
