"""ProbSparse attention in plain, differentiable PyTorch: the definition that the kernels must meet.

`algorithm` is the paper's. The stages below it add what a real call needs: masks, causality,
dropout, half precision and grouped heads. Padding masks are boolean [B, L] with True for padding.
Memory is O(L log L) here too.
"""

import math

import torch
from torch import Tensor

from ..core.dropout import dropout_streams, dropped
from ..core.options import Pattern
from ..core.tensors import for_each_head, largest, matmul, widen, zero_padding
from .calls import AttendCall, MeasureCall, SelectCall
from .sampling import own_counts, stratify, unpadded_first


def algorithm(query: Tensor, key: Tensor, value: Tensor, sample: Tensor, u: int) -> Tensor:
    """Runs Informer's Algorithm 1 for one head, [L, D], with the keys at `sample` as its sample."""
    query = query / math.sqrt(query.shape[1])
    scores = query @ key[sample].T
    sparsity = scores.amax(1) - scores.mean(1)  # measure
    active = sparsity.topk(u).indices  # select
    weights = (query[active] @ key.T).softmax(1)  # attend
    output = value.mean(0).repeat(len(query), 1)  # the lazy rows
    output[active] = weights @ value
    return output


def measure(c: MeasureCall) -> Tensor:
    """Returns the largest sampled score of each query minus its mean sampled score: [B, H, Lq]."""
    query, key = widen(c.query) * c.scale, widen(for_each_head(c.key, c.query))
    index = c.sample_index
    if c.stratified:
        index = stratify(index.flatten(), key.shape[2], c.key_padding, c.factor)
    index = index.expand(query.shape[0], -1, -1)[:, None]  # [B, 1, Lq or 1, U]
    if index.shape[3] == 0:
        return _hide(query.new_zeros(query.shape[:3]), c.query_padding)

    if index.shape[2] == 1:
        scores = matmul(query, _rows(key, index[:, :, 0]).mT)
    else:  # one sample at a time, so that no [Lq, U, D] tensor exists
        scores = torch.stack([(query * _rows(key, i)).sum(-1) for i in index.unbind(-1)], -1)

    visible = torch.ones_like(index, dtype=torch.bool)
    if c.key_padding is not None:
        visible = ~c.key_padding.gather(1, index.flatten(1)).view_as(index)
    if c.causal and not c.informer:
        visible = visible & (index <= _positions(query)[:, None])

    return max_minus_mean(scores, visible, c.query_padding, key.shape[2] if c.informer else None)


def max_minus_mean(
    scores: Tensor, visible: Tensor, query_padding: Tensor | None, divisor: int | None = None
) -> Tensor:
    """Returns the measure, from the visible [B, H, Lq, U] scores.

    `divisor` replaces their count.
    """
    scores, seen = widen(scores), visible.sum(-1)
    top = scores.masked_fill(~visible, -math.inf).amax(-1)
    mean = scores.masked_fill(~visible, 0).sum(-1) / (seen if divisor is None else divisor)
    return _hide(torch.where(seen > 0, top - mean, 0), query_padding)


def select(c: SelectCall) -> Tensor:
    """Returns the active queries, ascending, with -1 for an unused slot: [B, H, count]."""
    measure, count = c.measure, c.count
    if count == 0:
        return measure.new_empty((*measure.shape[:2], 0), dtype=torch.int64)
    length = measure.shape[-1]
    if c.factor:
        return _select_unpadded(c)
    if c.online:
        edges = torch.arange(count + 1, device=measure.device) * length // count
        return _select_online(measure, edges.expand(*measure.shape[:2], -1), length // count + 1)
    top, index = largest(measure, count)
    return _ascending(index, top == -math.inf, length)


def _ascending(index: Tensor, unused: Tensor, length: int) -> Tensor:
    index = index.masked_fill(unused, length).sort(-1).values
    return index.masked_fill(index == length, -1)


def _select_unpadded(c: SelectCall) -> Tensor:
    """Selects so that each head has the count and the online blocks of its unpadded
    queries alone."""
    padding, length = c.measure == -math.inf, c.measure.shape[-1]
    unpadded = (~padding).sum(-1, keepdim=True)
    own, slot = own_counts(unpadded, c.factor, c.count), _positions(c.measure)[: c.count]
    if not c.online:
        return _ascending(largest(c.measure, c.count)[1], slot >= own, length)
    order = unpadded_first(padding)
    edges = torch.cat([slot.minimum(own), own], -1) * unpadded // own.clamp(min=1)
    # A shorter item has fewer blocks, so one of them may be up to twice as long.
    index = _select_online(c.measure.gather(-1, order), edges, 2 * (length // c.count + 1))
    return order.gather(-1, index.clamp(min=0)).masked_fill(index < 0, -1)


def _select_online(measure: Tensor, edges: Tensor, longest: int) -> Tensor:
    """Selects from each block the first query to beat the whole block before, or else its last."""
    length = measure.shape[-1]
    position = edges[..., :-1, None] + torch.arange(longest, device=measure.device)
    blocks = measure.gather(-1, position.clamp(max=length - 1).flatten(2)).view_as(position)
    blocks = blocks.masked_fill(position >= edges[..., 1:, None], -math.inf)  # [B, H, u, longest]

    best = blocks.amax(-1, keepdim=True)
    bar = torch.cat([torch.full_like(best[:, :, :1], math.nan), best[:, :, :-1]], 2)
    beats = (blocks > bar) | (blocks.isnan() & ~bar.isnan())  # nothing beats NaN
    first = torch.where(beats, position, length).amin(-1)
    last = torch.where(blocks != -math.inf, position, -1).amax(-1)
    return torch.where(first < length, first, last)


def attend(c: AttendCall) -> Tensor:
    """Computes softmax attention for the active rows, and the mean of the visible values for the
    lazy."""
    dtype, (batch, heads, length, _) = c.query.dtype, c.query.shape
    query = zero_padding(widen(c.query), c.query_padding)
    key, value = (
        zero_padding(widen(for_each_head(x, query)), c.key_padding) for x in (c.key, c.value)
    )
    lazy = lazy_rows(value, c.key_padding, c.causal, c.informer).expand(batch, heads, length, -1)
    if length == 0:
        return (lazy + query.sum() + 0 * key.sum()).to(dtype)

    index = c.query_index.clamp(min=0)
    visible = (_valid(key, c.key_padding).mT > 0) & (c.query_index >= 0)[..., None]
    if c.causal:
        visible = visible & (_positions(key) <= index[..., None])
    scores = matmul(_rows(query, index) * c.scale, key.mT).masked_fill(~visible, -math.inf)
    blind = ~visible.any(-1, keepdim=True)  # rows that see no key
    weights = scores.masked_fill(blind, 0).softmax(-1).masked_fill(blind, 0)
    if c.seed is not None:
        weights = dropped(weights, dropout_streams(c.seed, c.query_index), c.dropout_p)

    if c.causal:  # a weight of 0 would not cancel a later NaN, so a cumsum carries such values
        finite = value.isfinite()
        nonfinite = value.detach().masked_fill(finite, 0).cumsum(2)
        active_rows = matmul(weights, value.masked_fill(~finite, 0)) + _rows(nonfinite, index)
    else:
        active_rows = matmul(weights, value)

    # Unused slots land in a spare last row.
    target = c.query_index.masked_fill(c.query_index < 0, length)[..., None].expand_as(active_rows)
    output = torch.cat([lazy, lazy[:, :, :1]], 2).scatter(2, target, active_rows)
    return zero_padding(output[:, :, :length], c.query_padding).to(dtype).contiguous()


def lazy_rows(value: Tensor, key_padding: Tensor | None, causal: bool, informer: bool) -> Tensor:
    """Returns the lazy rows: [B, H, 1, Dv], or [B, H, L, Dv] when causal.

    Padded values must be 0.
    """
    valid = _valid(value, key_padding)
    if causal:
        return value.cumsum(2) if informer else value.cumsum(2) / valid.cumsum(2).clamp(min=1)
    return value.sum(2, keepdim=True) / valid.sum(2, keepdim=True).clamp(min=1)


def exact_measure(query: Tensor, key: Tensor, pattern: Pattern, scale: float) -> Tensor:
    """Returns the log-sum-exp of all visible scores minus their mean, a block of queries
    at a time."""
    query, key = widen(query.detach()) * scale, widen(key.detach())
    valid, causal = _valid(key, pattern.key_padding).mT > 0, pattern.diagonal is not None
    parts = []
    for block, position in zip(query.split(64, 2), _positions(query).split(64), strict=True):
        visible = valid & (_positions(key) <= position[:, None]) if causal else valid
        scores, seen = matmul(block, key.mT), visible.sum(-1)
        log_sum = scores.masked_fill(~visible, -math.inf).logsumexp(-1)
        mean = scores.masked_fill(~visible, 0).sum(-1) / seen
        parts.append(torch.where(seen > 0, log_sum - mean, 0))
    return _hide(torch.cat(parts, -1), pattern.query_padding)


def _positions(x: Tensor) -> Tensor:
    return torch.arange(x.shape[2], device=x.device)


def _rows(x: Tensor, index: Tensor) -> Tensor:
    """Returns x[b, h, index[b, h or 0, i]]."""
    return x.gather(2, index[..., None].expand(-1, x.shape[1], -1, x.shape[3]))


def _valid(x: Tensor, padding: Tensor | None) -> Tensor:
    return zero_padding(x.new_ones((1, 1, x.shape[2], 1), dtype=torch.int64), padding)


def _hide(measure: Tensor, padding: Tensor | None) -> Tensor:
    return measure if padding is None else measure.masked_fill(padding[:, None], -math.inf)
