"""The small parts of the steps, which `reference` and `cpu_steps` share."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..core import tracing
from ..core.dropout import dropout_streams
from ..core.tensors import ACCUMULATOR
from ..queries import ops, sampling
from ..queries.calls import AttendCall, MeasureCall, SelectCall
from .calls import HeadsCall, by_head, sources, split_heads

Linear = Callable[[Tensor, Tensor, Tensor | None], Tensor]


def rows_at(x: Tensor, index: Tensor) -> Tensor:
    return x[torch.arange(x.shape[0], device=x.device)[:, None], index.clamp(min=0)]


def lazy_share(c: HeadsCall) -> Tensor:
    """Returns the sum of a lazy row's weights, which the value's bias is multiplied by: [B, 1 or L,
    1]."""
    batch, length, _ = sources(c)[1].shape
    valid = c.query.new_ones((1, length), dtype=torch.int64)
    valid = valid if c.key_padding is None else valid * ~c.key_padding
    seen = valid.cumsum(1) if c.causal else valid.sum(1, keepdim=True)
    return (seen if c.causal and c.informer else seen.clamp(max=1)).expand(batch, -1)[..., None]


def sampled_keys(c: HeadsCall, linear: Linear) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the scaled keys [B, U, H, D], what the query's bias adds to their scores [B, U, H],
    and the first query that sees each [B, U]."""
    query, key, _ = sources(c)
    sample = c.sample_index
    if c.stratified:
        sample = sampling.stratify(sample.flatten(), key.shape[1], c.key_padding, c.factor)
    sample = sample[:, 0].expand(query.shape[0], -1)
    keys = linear(rows_at(key, sample), c.key_weight, c.key_bias).unflatten(2, (c.heads, -1))
    keys = keys * c.scale
    wide = ACCUMULATOR[keys.dtype]
    if c.query_bias is None:
        offsets = keys.new_zeros(keys.shape[:3], dtype=wide)
    else:
        offsets = (keys * by_head(c, c.query_bias)).sum(3, dtype=wide)
    first = sample if c.causal else torch.zeros_like(sample)
    if c.key_padding is not None:
        first = first.masked_fill(c.key_padding.gather(1, sample), query.shape[1])
    return keys, offsets, first


def measure_projected(c: HeadsCall, linear: Linear) -> Tensor:
    query = split_heads(c, linear(c.query, c.query_weight, c.query_bias))
    return measure(c, query, split_heads(c, linear(sources(c)[1], c.key_weight, c.key_bias)))


def measure(c: HeadsCall, query: Tensor, key: Tensor) -> Tensor:
    call = MeasureCall(
        query.detach(),
        key.detach(),
        c.sample_index,
        c.query_padding,
        c.key_padding,
        c.scale,
        c.causal,
        c.informer,
        c.stratified,
        c.backend,
        c.factor,
    )
    return ops.measure(call, tracing.mode(query, key))


def select(c: HeadsCall, measure: Tensor) -> Tensor:
    factor = 0 if c.query_padding is None else c.factor
    call = SelectCall(measure, c.slots, c.online, c.backend, factor)
    return ops.select(call, tracing.mode(measure)).mT.contiguous()


def reach(c: HeadsCall, index: Tensor) -> Tensor:
    """Counts how many leading keys each active row sees: [B, u * H]."""
    return (index + 1 if c.causal else (index >= 0) * sources(c)[1].shape[1]).flatten(1)


def streams(c: HeadsCall, index: Tensor) -> Tensor:
    assert c.seed is not None
    return dropout_streams(c.seed, index.mT).mT


def attend_call(c: HeadsCall, heads: Sequence[Tensor], index: Tensor) -> AttendCall:
    """Returns the attention of the partly folded plan, on its projected query, key and value."""
    query, key, value = heads
    padding, seed = c.query_padding, c.seed
    if c.compact:
        padding, seed = None, None if seed is None else streams(c, index).mT.contiguous()
        index = torch.arange(c.slots, device=index.device)[:, None].where(index >= 0, -1)
    return AttendCall(
        query,
        key,
        value,
        index.mT.contiguous(),
        padding,
        c.key_padding,
        seed,
        c.scale,
        c.dropout_p,
        c.causal,
        c.informer,
        c.backend,
    )


def correction_and_lazy(c: HeadsCall, output: Tensor) -> tuple[Tensor, Tensor]:
    rows = output.transpose(1, 2)
    if c.compact:
        return rows[:, :-1] - rows[:, -1:], rows[:, -1:].flatten(2).clone()
    return rows.new_empty(0), rows.flatten(2)
