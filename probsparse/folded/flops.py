"""Each step's multiplications, forward or backward, for torch's flop counter."""

from .calls import HeadsCall, PutCall, lazy_projection, sources


def folded(c: HeadsCall, backward: bool) -> int:
    (batch, queries, width), key, value = c.query.shape, *sources(c)[1:]
    of_query, of_key, of_value = (x.numel() for x in (c.query_weight, c.key_weight, c.value_weight))
    (_, keys, key_width), value_width, samples = key.shape, value.shape[2], c.sample_index.shape[2]
    rows = c.slots * (of_query + of_key + of_value)
    rows += (keys if c.causal else 1) * lazy_projection(c)[0].numel()
    scores = c.heads * c.slots * keys
    if backward:
        return batch * (2 * rows + c.slots * of_key + scores * (3 * key_width + 2 * value_width))
    if c.informer:
        measure = queries * (of_query + samples * len(c.key_weight)) + keys * of_key
    else:
        measure = samples * (of_key + of_query + c.heads * queries * width)
    return batch * (measure + rows + scores * (key_width + value_width))


def partly(c: HeadsCall, backward: bool) -> int:
    (batch, queries, _), keys = c.query.shape, sources(c)[1].shape[1]
    whole = keys * (c.key_weight.numel() + c.value_weight.numel())
    scores, key_width, value_width = c.slots * keys, len(c.key_weight), len(c.value_weight)
    if backward:
        rows = whole + c.slots * c.query_weight.numel()
        return batch * (2 * rows + scores * (3 * key_width + 2 * value_width))
    measure = queries * (c.query_weight.numel() + c.sample_index.shape[2] * key_width)
    return batch * (measure + whole + scores * (key_width + value_width))


def put(c: PutCall, backward: bool) -> int:
    return (2 if backward else 1) * c.rows.numel() * c.weight.shape[2]
