"""ProbSparse attention and its stages. Arguments are checked here, and trusted below."""

import torch
from torch import Tensor

from . import checks, ops, sampling, transforms
from .backends import backend_for, reference
from .blocks import attention as blocks
from .masks import Pattern
from .mode import mode_of


def probsparse_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    factor: int = 5,
    is_causal: bool = False,
    scale: float | None = None,
    key_padding_mask: Tensor | None = None,
    query_padding_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    variant: str = "standard",
    sample_index: Tensor | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Softmax attention for the queries that stand out, and the mean of the values for the rest.

    Args:
        query: [B, H, Lq, D], with any strides.
        key: [B, H, Lk, D].
        value: [B, H, Lk, Dv].
        factor: `factor * ceil(ln L)` keys are sampled, and as many queries are active.
        is_causal: a query sees no later key. Needs Lq == Lk.
        scale: multiplies the scores. The default is 1 / sqrt(D).
        key_padding_mask: boolean [B, Lk], True for padding.
        query_padding_mask: boolean [B, Lq], True for padding. These rows give zeros.
        dropout_p: the share of the active rows' weights to drop.
        variant: "standard"; "informer" for the numbers of Informer's ProbAttention; or "blocks",
            for weights that were trained dense. There every query gets softmax attention, over
            `factor * ceil(log2(n / 4))` of the `n` blocks of 32 keys that it sees.
        sample_index: the keys to score against, int64 and broadcastable to [B, Lq, U]. By default
            they are drawn at random.
        generator: the source of the sample and of the dropout.

    Returns:
        [B, H, Lq, Dv], laid out in memory like `query`.
    """
    return _attention(
        query,
        key,
        value,
        factor=factor,
        is_causal=is_causal,
        scale=scale,
        key_padding_mask=key_padding_mask,
        query_padding_mask=query_padding_mask,
        dropout_p=dropout_p,
        variant=variant,
        sample_index=sample_index,
        generator=generator,
    )[0]


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    factor: int,
    is_causal: bool,
    dropout_p: float,
    variant: str,
    scale: float | None = None,
    key_padding_mask: Tensor | None = None,
    query_padding_mask: Tensor | None = None,
    sample_index: Tensor | None = None,
    generator: torch.Generator | None = None,
    fixed_sample: bool = False,
    causal_queries: bool = False,
    need_weights: bool = False,
    grouped: bool = False,
    last_choice: Tensor | None = None,
    diagonal: int | None = None,
    cross: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """probsparse_attention with what the modules need besides.

    `fixed_sample` uses no generator. `causal_queries` selects online although every key is visible,
    for a decoder's cross attention. `need_weights` also returns the [B, H, Lq, Lk] weights.
    With `grouped`, a head of the key or value may serve a run of query heads. The queries that are
    True in `last_choice`, [B, Lq], are active only where all others are. The blocks variant alone
    takes a Pattern's `diagonal`, and `cross`, which says that no key is a query's own.
    """
    query, key, value = _autocast(query), _autocast(key), _autocast(value)
    checks.inputs(query, key, is_causal, grouped)
    checks.value(value, query, key, grouped)
    checks.generator(generator)
    factor = checks.integer("factor", factor, least=1)
    checks.variant(variant)
    scale = checks.scale(scale, query.shape[3])
    dropout_p = checks.probability("dropout_p", dropout_p)
    key_padding = checks.padding("key_padding_mask", key_padding_mask, key)
    query_padding = checks.padding("query_padding_mask", query_padding_mask, query)
    if variant == "blocks":
        if sample_index is not None:
            raise ValueError("variant='blocks' samples no keys, so it takes no sample_index")
        return blocks.attention(
            query, key, value, Pattern(query_padding, key_padding, 0 if is_causal else diagonal),
            cross=cross, factor=factor, scale=scale, dropout_p=dropout_p, generator=generator,
            need_weights=need_weights,
        )  # fmt: skip
    mode, backend, device = (
        mode_of(variant, is_causal, causal_queries),
        backend_for(query),
        query.device,
    )
    query_length, key_length = query.shape[2], key.shape[2]

    stratified = sample_index is None and not (
        mode.informer or backend == "reference" or transforms.active()
    )
    if sample_index is None:
        sample_index, seed = sampling.draw(
            query_length, key_length, factor, key_padding, device, informer=mode.informer,
            stratified=stratified, dropout=dropout_p > 0, fixed=fixed_sample, generator=generator,
        )  # fmt: skip
    else:
        sample_index = checks.sample_index(sample_index, query, key)
        seed = sampling.random_draws(1, device, generator)[0] if dropout_p else None

    measure = ops.measure(
        query,
        key,
        sample_index,
        query_padding,
        key_padding,
        scale,
        mode,
        backend,
        stratified=stratified,
    )
    if last_choice is not None:
        measure = measure.masked_fill(last_choice[:, None], torch.finfo(measure.dtype).min)
    count = sampling.sparse_count(query_length, factor)
    query_index = ops.select(measure, count, mode.online, backend)
    del measure
    rest = (
        query_index,
        query_padding,
        key_padding,
        seed,
        scale,
        dropout_p,
        mode.causal,
        mode.informer,
    )
    output = ops.attend(query, key, value, *rest, backend)
    return output, reference.weights(query, key, *rest) if need_weights else None


def sample_keys(
    query: Tensor,
    key: Tensor,
    *,
    factor: int = 5,
    key_padding_mask: Tensor | None = None,
    variant: str = "standard",
    generator: torch.Generator | None = None,
) -> Tensor:
    """Draws the keys that queries are scored against.

    Returns int64 indices that broadcast to [B, Lq, U]: [1, 1, U] in the standard variant,
    [B, 1, U] there with padding, and [1, Lq, U] in Informer's.
    """
    query, key = _autocast(query), _autocast(key)
    checks.inputs(query, key, is_causal=False)
    checks.generator(generator)
    key_padding = checks.padding("key_padding_mask", key_padding_mask, key)
    count = sampling.sparse_count(key.shape[2], checks.integer("factor", factor, least=1))
    if mode_of(variant, is_causal=False).informer:
        return sampling.sample_per_query(query.shape[2], key.shape[2], count, key.device, generator)
    draws = sampling.random_draws(count, key.device, generator)
    return sampling.stratify(draws, key.shape[2], key_padding)


def sparsity_measure(
    query: Tensor,
    key: Tensor,
    sample_index: Tensor | None,
    *,
    is_causal: bool = False,
    scale: float | None = None,
    key_padding_mask: Tensor | None = None,
    query_padding_mask: Tensor | None = None,
    variant: str = "standard",
) -> Tensor:
    """How far each query's largest sampled score lies above its mean score.

    With `sample_index=None` it gives the paper's exact form instead, the log-sum-exp minus the mean
    over all visible keys. That takes quadratic time, though not quadratic memory.

    Returns [B, H, Lq] in float32 (float64 for float64 inputs), with -inf for padded queries. It has
    no gradient.
    """
    query, key = _autocast(query), _autocast(key)
    checks.inputs(query, key, is_causal)
    mode = mode_of(variant, is_causal)
    common = (
        checks.padding("query_padding_mask", query_padding_mask, query),
        checks.padding("key_padding_mask", key_padding_mask, key),
        checks.scale(scale, query.shape[3]),
    )
    if sample_index is None:
        return reference.exact_measure(query, key, *common, mode.causal)
    sample_index = checks.sample_index(sample_index, query, key)
    return ops.measure(query, key, sample_index, *common, mode, backend_for(query))


def select_queries(
    measure: Tensor, count: int, *, is_causal: bool = False, variant: str = "standard"
) -> Tensor:
    """Picks `count` active queries from a [B, H, Lq] measure.

    They are those of largest measure, with ties to the lower index and NaN above all. The causal
    standard variant selects online instead: one query from each of `count` blocks, without looking
    ahead. A measure of -inf is never picked.

    Returns int64 [B, H, count], ascending, with -1 for an unused slot.
    """
    checks.floating("measure", measure, ("batch", "heads", "length"))
    count = checks.integer("count", count, least=0)
    if count > measure.shape[2]:
        raise ValueError(f"count is {count}, but measure has only {measure.shape[2]} queries")
    online = mode_of(variant, is_causal).online
    measure = measure.detach().to(reference.accumulator(measure.dtype)).contiguous()
    return ops.select(measure, count, online, backend_for(measure))


def sparse_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    query_index: Tensor,
    *,
    is_causal: bool = False,
    scale: float | None = None,
    key_padding_mask: Tensor | None = None,
    query_padding_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    variant: str = "standard",
    generator: torch.Generator | None = None,
) -> Tensor:
    """Softmax attention for the queries in `query_index`, and the mean of the values for the rest.

    `query_index` is int64 [B, H, u], in any order, with -1 for an unused slot. The other arguments
    are those of `probsparse_attention`. Differentiable in query, key and value.
    """
    query, key, value = _autocast(query), _autocast(key), _autocast(value)
    checks.inputs(query, key, is_causal)
    checks.value(value, query, key)
    checks.generator(generator)
    dropout_p = checks.probability("dropout_p", dropout_p)
    return ops.attend(
        query,
        key,
        value,
        checks.query_index(query_index, query),
        checks.padding("query_padding_mask", query_padding_mask, query),
        checks.padding("key_padding_mask", key_padding_mask, key),
        sampling.random_draws(1, query.device, generator)[0] if dropout_p else None,
        checks.scale(scale, query.shape[3]),
        dropout_p,
        bool(is_causal),
        mode_of(variant, is_causal).informer,
        backend_for(query),
    )


def autocast_dtype(x: Tensor) -> torch.dtype:
    """What autocast would lower x to for a product or scaled_dot_product_attention."""
    kind = "cpu" if x.is_cpu else x.device.type  # the latter is slow
    lowered = reference.autocasting(kind) and x.is_floating_point() and x.dtype != torch.float64
    return torch.get_autocast_dtype(kind) if lowered else x.dtype


def _autocast(x: Tensor) -> Tensor:
    if not isinstance(x, Tensor) or (dtype := autocast_dtype(x)) == x.dtype:
        return x
    return x.to(dtype)
