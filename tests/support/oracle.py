"""The operation written densely and slowly, straight from its definition.

It shares no code with the reference backend, which it checks. In float32 or a 16-bit dtype it gives
the error that plain PyTorch makes there.
"""

import math

import torch


def visible(batch, query_length, key_length, causal, key_padding):
    seen = torch.ones(batch, 1, query_length, key_length, dtype=torch.bool)
    if causal:
        seen = seen.tril()
    return seen if key_padding is None else seen & ~key_padding[:, None, None]


def measure(query, key, sample_index, causal, informer, query_padding, key_padding, scale):
    batch, heads, length, _ = query.shape
    seen = visible(batch, length, key.shape[2], causal and not informer, key_padding)
    index = sample_index.expand(batch, length, -1)[:, None]
    seen = seen.gather(3, index)
    scores = (query @ key.mT * scale).gather(3, index.expand(-1, heads, -1, -1))
    total = torch.where(seen, scores, 0).sum(-1)
    mean = total / (key.shape[2] if informer else seen.sum(-1))
    result = torch.where(seen.any(-1), torch.where(seen, scores, -math.inf).amax(-1) - mean, 0)
    return (
        result if query_padding is None else result.masked_fill(query_padding[:, None], -math.inf)
    )


def _rank(x):
    return (1, 0) if math.isnan(x) else (0, x)


def select_row(row, count, online):
    usable = [i for i, x in enumerate(row) if x != -math.inf]
    if not online:
        best = sorted(sorted(usable, key=lambda i: _rank(row[i]), reverse=True)[:count])
        return best + [-1] * (count - len(best))
    chosen, before = [], None
    for j in range(count):
        block = range(j * len(row) // count, (j + 1) * len(row) // count)
        valid = [i for i in block if row[i] != -math.inf]
        beating = [i for i in valid if before is not None and _rank(row[i]) > before]
        chosen.append(beating[0] if beating else valid[-1] if valid else -1)
        before = max(_rank(row[i]) for i in block)
    return chosen


def select(measures, count, online):
    rows = [select_row(row, count, online) for row in measures.flatten(0, 1).tolist()]
    return torch.tensor(rows, dtype=torch.int64).view(*measures.shape[:2], count)


def attend(query, key, value, query_index, causal, informer, query_padding, key_padding, scale):
    batch, _, length, _ = query.shape
    seen = visible(batch, length, key.shape[2], causal, key_padding)
    sighted = seen.any(-1, keepdim=True)
    scores = (query @ key.mT * scale).masked_fill(~seen & sighted, -math.inf)
    uniform = seen.to(query.dtype)
    if not (causal and informer):
        uniform = uniform / seen.sum(-1, keepdim=True).clamp(min=1)
    active = (query_index[..., None] == torch.arange(length)).any(2)[..., None]
    weights = torch.where(active, scores.softmax(-1), uniform) * sighted
    if query_padding is not None:
        weights = weights * ~query_padding[:, None, :, None]
    return weights @ value
