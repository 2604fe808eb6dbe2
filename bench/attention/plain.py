"""The fastest ProbSparse attention that we could write in plain PyTorch.

It is spared padding, dropout and online selection, and its causal measure sees every sampled key.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

_BLOCK = 16  # rows of the triangle that forms the running sums


def attention(query: Tensor, key: Tensor, value: Tensor, causal: bool) -> Tensor:
    """Takes and returns [B, H, L, D] views of [B, L, H, D] tensors."""
    batch, heads, length, dim = query.shape
    count = min(5 * math.ceil(math.log(length)), length)
    with torch.no_grad():
        sample = key[:, :, torch.randint(length, (count,), device=key.device)]
        sample = sample - sample.mean(2, keepdim=True)  # so the largest score is the measure
        if query.is_cpu and length >= 256 and not torch.compiler.is_compiling():
            # An item at a time spares a copy of Q, and keeps the scores in cache.
            pairs = zip(sample, query, strict=True)
            measure = torch.stack([torch.bmm(k, q.mT).amax(1) for k, q in pairs])
        else:
            measure = (sample @ query.mT).amax(2)
        index = measure.topk(count, sorted=False).indices

    rows = index[..., None].expand(-1, -1, -1, dim)
    visible = torch.arange(length, device=key.device) <= index[..., None] if causal else None
    active_rows = scaled_dot_product_attention(query.gather(2, rows), key, value, visible)
    values = value.transpose(1, 2).flatten(2)
    if causal:
        lazy_rows = _running_means(values)
    else:
        lazy_rows = values.mean(1, keepdim=True).expand_as(values).contiguous()
    lazy_rows = lazy_rows.view(batch, length, heads, dim)
    return lazy_rows.scatter_(1, rows.transpose(1, 2), active_rows.transpose(1, 2)).transpose(1, 2)


def in_pieces(query: Tensor, key: Tensor, value: Tensor, causal: bool) -> Tensor:
    """Attends to an eighth of the batch at a time.

    Smaller temporaries are reused, with fewer page faults.
    """
    pieces = zip(query.chunk(8), key.chunk(8), value.chunk(8), strict=True)
    return torch.cat([attention(*x, causal).transpose(1, 2) for x in pieces]).transpose(1, 2)


def _running_means(values: Tensor) -> Tensor:
    """Returns the mean of the values up to each position.

    On the CPU, cumsum along a middle axis is far slower than products with a small triangle.
    """
    length = values.shape[1]
    counts = torch.arange(1, length + 1, device=values.device, dtype=values.dtype)[:, None]
    if length % _BLOCK or not values.is_cpu:
        return values.cumsum(1).div_(counts)
    blocks = values.unflatten(1, (-1, _BLOCK))
    totals = blocks.sum(2, keepdim=True)
    sums = values.new_ones(_BLOCK, _BLOCK).tril() @ blocks
    return sums.add_(totals.cumsum(1) - totals).div_(counts.view(-1, _BLOCK, 1)).flatten(1, 2)
