"""ProbSparse attention in plain, differentiable PyTorch: the definition that the kernels must meet.

`algorithm` is the paper's. The stages below it add what a real call needs: masks, causality,
dropout, 16 bits and grouped heads. Padding masks are boolean [B, L] with True for padding. Memory
is O(L log L) here too.
"""

import contextlib
import math
import sys

import torch
from torch import Tensor

from ..hashing import dropout_gain, dropout_keep, dropout_streams


def algorithm(query: Tensor, key: Tensor, value: Tensor, sample: Tensor, u: int) -> Tensor:
    """Informer's Algorithm 1 for one head, [L, D], with the keys at `sample` as its sample."""
    query = query / math.sqrt(query.shape[1])
    scores = query @ key[sample].T
    sparsity = scores.amax(1) - scores.mean(1)  # measure
    active = sparsity.topk(u).indices  # select
    weights = (query[active] @ key.T).softmax(1)  # attend
    output = value.mean(0).repeat(len(query), 1)  # the lazy rows
    output[active] = weights @ value
    return output


def measure(
    query: Tensor,
    key: Tensor,
    sample_index: Tensor,
    query_padding: Tensor | None,
    key_padding: Tensor | None,
    scale: float,
    causal: bool,
    informer: bool,
) -> Tensor:
    """The largest sampled score of each query minus its mean sampled score: [B, H, Lq]."""
    query, key = _widen(query.detach()) * scale, _widen(_for_each_head(key.detach(), query))
    index = sample_index.expand(query.shape[0], -1, -1)[:, None]  # [B, 1, Lq or 1, U]
    if index.shape[3] == 0:
        return _hide(query.new_zeros(query.shape[:3]), query_padding)

    if index.shape[2] == 1:
        scores = _matmul(query, _rows(key, index[:, :, 0]).mT)
    else:  # a sample at a time, so that no [Lq, U, D] tensor exists
        scores = torch.stack([(query * _rows(key, i)).sum(-1) for i in index.unbind(-1)], -1)

    visible = torch.ones_like(index, dtype=torch.bool)
    if key_padding is not None:
        visible = ~key_padding.gather(1, index.flatten(1)).view_as(index)
    if causal and not informer:
        visible = visible & (index <= _positions(query)[:, None])

    return max_minus_mean(scores, visible, query_padding, key.shape[2] if informer else None)


def max_minus_mean(
    scores: Tensor, visible: Tensor, query_padding: Tensor | None, divisor: int | None = None
) -> Tensor:
    """Over the visible ones of [B, H, Lq, U] scores. `divisor` takes the place of their count."""
    scores, seen = _widen(scores), visible.sum(-1)
    top = scores.masked_fill(~visible, -math.inf).amax(-1)
    mean = scores.masked_fill(~visible, 0).sum(-1) / (seen if divisor is None else divisor)
    return _hide(torch.where(seen > 0, top - mean, 0), query_padding)


def select(measure: Tensor, count: int, online: bool) -> Tensor:
    """The active queries, ascending, with -1 for an unused slot: [B, H, count]."""
    if count == 0:
        return measure.new_empty((*measure.shape[:2], 0), dtype=torch.int64)
    if online:
        return _select_online(measure, count)
    length = measure.shape[-1]
    top, index = largest(measure, count)
    index = index.masked_fill(top == -math.inf, length).sort(-1).values
    return index.masked_fill(index == length, -1)


def largest(x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """As topk, with NaN first and ties to the lower index."""
    if exporting_onnx():  # which has no stable sort, but whose TopK breaks ties so
        return x.topk(count)
    top, index = x.sort(dim=-1, descending=True, stable=True)
    return top[..., :count], index[..., :count]


def _select_online(measure: Tensor, count: int) -> Tensor:
    """From each block, the first query to beat the whole block before, or else its last."""
    length = measure.shape[-1]
    edges = torch.arange(count + 1, device=measure.device) * length // count
    position = edges[:-1, None] + torch.arange(length // count + 1, device=measure.device)
    blocks = measure[..., position.clamp(max=length - 1)]  # [B, H, count, longest block]
    blocks = blocks.masked_fill(position >= edges[1:, None], -math.inf)

    best = blocks.amax(-1, keepdim=True)
    bar = torch.cat([torch.full_like(best[:, :, :1], math.nan), best[:, :, :-1]], 2)
    beats = (blocks > bar) | (blocks.isnan() & ~bar.isnan())  # nothing beats NaN
    first = torch.where(beats, position, length).amin(-1)
    last = torch.where(blocks != -math.inf, position, -1).amax(-1)
    return torch.where(first < length, first, last)


def attend(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    query_index: Tensor,
    query_padding: Tensor | None,
    key_padding: Tensor | None,
    seed: Tensor | None,
    scale: float,
    dropout_p: float,
    causal: bool,
    informer: bool,
) -> Tensor:
    """Softmax attention for the active rows, and the mean of the visible values for the lazy."""
    dtype, (batch, heads, length, _) = query.dtype, query.shape
    query = _zero(_widen(query), query_padding)
    key, value = (_zero(_widen(_for_each_head(x, query)), key_padding) for x in (key, value))
    lazy = lazy_rows(value, key_padding, causal, informer).expand(batch, heads, length, -1)
    if length == 0:
        return (lazy + query.sum() + 0 * key.sum()).to(dtype)

    index = query_index.clamp(min=0)
    visible = (_valid(key, key_padding).mT > 0) & (query_index >= 0)[..., None]
    if causal:
        visible = visible & (_positions(key) <= index[..., None])
    scores = _matmul(_rows(query, index) * scale, key.mT).masked_fill(~visible, -math.inf)
    blind = ~visible.any(-1, keepdim=True)
    weights = scores.masked_fill(blind, 0).softmax(-1).masked_fill(blind, 0)
    if seed is not None:
        keep = dropout_keep(dropout_streams(seed, query_index), key.shape[2], dropout_p)
        weights = weights * keep * dropout_gain(dropout_p)

    if causal:  # a weight of 0 would not cancel a later NaN, so such values take the cumsum's route
        finite = value.isfinite()
        spoilt = value.detach().masked_fill(finite, 0).cumsum(2)
        active_rows = _matmul(weights, value.masked_fill(~finite, 0)) + _rows(spoilt, index)
    else:
        active_rows = _matmul(weights, value)

    # Unused slots land in a spare last row.
    target = query_index.masked_fill(query_index < 0, length)[..., None].expand_as(active_rows)
    output = torch.cat([lazy, lazy[:, :, :1]], 2).scatter(2, target, active_rows)
    return _zero(output[:, :, :length], query_padding).to(dtype).contiguous()


def lazy_rows(value: Tensor, key_padding: Tensor | None, causal: bool, informer: bool) -> Tensor:
    """[B, H, 1, Dv], or [B, H, L, Dv] when causal. Padded values must be 0."""
    valid = _valid(value, key_padding)
    if causal:
        return value.cumsum(2) if informer else value.cumsum(2) / valid.cumsum(2).clamp(min=1)
    return value.sum(2, keepdim=True) / valid.sum(2, keepdim=True).clamp(min=1)


def weights(
    query: Tensor,
    key: Tensor,
    query_index: Tensor,
    query_padding: Tensor | None,
    key_padding: Tensor | None,
    seed: Tensor | None,
    scale: float,
    dropout_p: float,
    causal: bool,
    informer: bool,
) -> Tensor:
    """The [B, H, Lq, Lk] matrix that attend multiplies the values by."""
    identity = torch.eye(key.shape[2], dtype=key.dtype, device=key.device)
    return attend(
        query, key, identity.expand(*key.shape[:2], -1, -1), query_index,
        query_padding, key_padding, seed, scale, dropout_p, causal, informer,
    )  # fmt: skip


def exact_measure(
    query: Tensor,
    key: Tensor,
    query_padding: Tensor | None,
    key_padding: Tensor | None,
    scale: float,
    causal: bool,
) -> Tensor:
    """The log-sum-exp of all visible scores minus their mean, a block of queries at a time."""
    query, key = _widen(query.detach()) * scale, _widen(key.detach())
    valid = _valid(key, key_padding).mT > 0
    parts = []
    for block, position in zip(query.split(64, 2), _positions(query).split(64), strict=True):
        visible = valid & (_positions(key) <= position[:, None]) if causal else valid
        scores, seen = _matmul(block, key.mT), visible.sum(-1)
        log_sum = scores.masked_fill(~visible, -math.inf).logsumexp(-1)
        mean = scores.masked_fill(~visible, 0).sum(-1) / seen
        parts.append(torch.where(seen > 0, log_sum - mean, 0))
    return _hide(torch.cat(parts, -1), query_padding)


def accumulator(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32


def autocasting(device_type: str) -> bool:
    return device_type != "meta" and torch.is_autocast_enabled(device_type)


def exporting_onnx() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def _widen(x: Tensor) -> Tensor:
    return x.to(accumulator(x.dtype))


def _for_each_head(x: Tensor, query: Tensor) -> Tensor:
    """Of a key or value whose heads may each serve a run of the query's."""
    groups = query.shape[1] // max(x.shape[1], 1)
    return x.repeat_interleave(groups, 1) if groups > 1 else x


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    kind = a.device.type
    with torch.autocast(kind, enabled=False) if autocasting(kind) else contextlib.nullcontext():
        return a @ b


def _positions(x: Tensor) -> Tensor:
    return torch.arange(x.shape[2], device=x.device)


def _rows(x: Tensor, index: Tensor) -> Tensor:
    """x[b, h, index[b, h or 0, i]]"""
    return x.gather(2, index[..., None].expand(-1, x.shape[1], -1, x.shape[3]))


def _zero(x: Tensor, padding: Tensor | None) -> Tensor:
    return x if padding is None else torch.where(padding[:, None, :, None], 0, x)


def _valid(x: Tensor, padding: Tensor | None) -> Tensor:
    return _zero(x.new_ones((1, 1, x.shape[2], 1), dtype=torch.int64), padding)


def _hide(measure: Tensor, padding: Tensor | None) -> Tensor:
    return measure if padding is None else measure.masked_fill(padding[:, None], -math.inf)
