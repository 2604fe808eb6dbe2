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


def eight_bits(rows):
    """Whole numbers up to 63, with halves rounded away from 0, and what 63 stands for."""
    size = rows.abs().amax(-1, keepdim=True)
    scaled = (rows * (torch.tensor(126).to(rows) / size)).double().nan_to_num(0) / 2
    return scaled.sign() * (scaled.abs() + 0.5).floor(), size[..., 0].float()


def blocks_of_row(query, keys, own, factor):
    """The blocks that a query keeps of the keys that it sees. `own` is its block, if any."""
    n = -(-len(keys) // 32)
    if n <= 10 * factor:
        return list(range(n))
    kept = {0}
    if own is not None:
        first = max(min(own - 1, n - 3), 1)
        kept |= {first, first + 1, first + 2}
    (query, size), (keys, sizes) = eight_bits(query), eight_bits(keys - keys[:32].mean(0))
    best = torch.stack([x.max() for x in ((keys @ query).float() * sizes).split(32)])
    eighths = ((best.max() - best) * (size * (8 / 63**2 / math.log(2)))).clamp(max=255).int()
    shares = (eighths.double() * (-math.log(2) / 8)).softmax(0).tolist()

    bits, rest = math.ceil(math.log2(n / 4)), [i for i in range(n) if i not in kept]
    light = [shares[i] for i in rest if shares[i] <= 0.005 / factor]
    count = min(n - len(light) + int(factor * bits * sum(light) + 0.5), factor * min(4 * bits, 20))
    return [*kept, *sorted(rest, key=lambda i: -shares[i])[: count - len(kept)]]


def kept_keys(query, key, diagonal, query_padding, key_padding, scale, factor):
    """The blocks variant's mask, [B, H, Lq, Lk]. Query i sees no key beyond i + diagonal."""
    (batch, heads, queries, _), keys = query.shape, key.shape[2]
    query, key = (x.to(torch.promote_types(x.dtype, torch.float32)) for x in (query, key))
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
                its_keys = key[b, h // (heads // key.shape[1]), seen]
                for block in blocks_of_row(query[b, h, i] * scale, its_keys, own, factor):
                    kept[b, h, i, seen[32 * block : 32 * block + 32]] = True
    return kept


def attend_masked(query, key, value, kept, scale):
    key, value = (x.repeat_interleave(query.shape[1] // x.shape[1], 1) for x in (key, value))
    sighted = kept.any(-1, keepdim=True)
    scores = (query @ key.mT * scale).masked_fill(~kept & sighted, -math.inf)
    return (scores.softmax(-1) * sighted) @ value
