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


def blocks_of_row(query, keys, own, factor):
    """The blocks that a query keeps of the keys that it sees. `own` is its block, if any."""
    n = -(-len(keys) // 32)
    count = max(5, factor * math.ceil(math.log2(max(n, 1) / 4)))
    if n <= max(10 * factor, count):
        return list(range(n))
    fixed = {0}
    if own is not None:
        first = max(min(own - 1, n - 3), 1)
        fixed |= {first, first + 1, first + 2}

    def best(nodes, size, wanted):
        def estimate(node):
            parts = keys[node * size : (node + 1) * size].split(size // 8)
            return max(float(query @ part.mean(0)) for part in parts)

        return sorted(sorted(nodes), key=estimate, reverse=True)[:wanted]

    size = 1  # of a node, in blocks
    while (n - 1) // size > 256:
        size *= 16
    nodes = range((n - 1) // size + 1)
    while size > 1:
        last = (n - 1) // size
        parents = [*best(set(nodes) - {last}, 32 * size, 7 + count // 8), last]
        size //= 16
        nodes = [16 * p + i for p in parents for i in range(16) if 16 * p + i <= (n - 1) // size]
    return [*fixed, *best(set(nodes) - fixed, 32, count - len(fixed))]


def kept_keys(query, key, diagonal, query_padding, key_padding, scale, factor):
    """The blocks variant's mask, [B, H, Lq, Lk]. Query i sees no key beyond i + diagonal."""
    (batch, heads, queries, _), keys = query.shape, key.shape[2]
    kept = torch.zeros(batch, heads, queries, keys, dtype=torch.bool)
    for b in range(batch):
        rows = (
            torch.arange(queries) if query_padding is None else (~query_padding[b]).nonzero()[:, 0]
        )
        valid = torch.arange(keys) if key_padding is None else (~key_padding[b]).nonzero()[:, 0]
        for rank, i in enumerate(rows.tolist()):
            seen, own = valid, None
            if diagonal is not None:
                seen = valid[valid <= i + diagonal]
                own = (len(seen) - 1) // 32
            elif query_padding is None and queries == keys:
                own = int((valid < i).sum()) // 32
            elif len(rows) == len(valid):
                own = rank // 32
            for h in range(heads):
                its_keys = key[b, h // (heads // key.shape[1]), seen].double()
                for block in blocks_of_row(query[b, h, i].double() * scale, its_keys, own, factor):
                    kept[b, h, i, seen[32 * block : 32 * block + 32]] = True
    return kept


def attend_masked(query, key, value, kept, scale):
    key, value = (x.repeat_interleave(query.shape[1] // x.shape[1], 1) for x in (key, value))
    sighted = kept.any(-1, keepdim=True)
    scores = (query @ key.mT * scale).masked_fill(~kept & sighted, -math.inf)
    return (scores.softmax(-1) * sighted) @ value
