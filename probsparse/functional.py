"""The public functions. Each checks its arguments into a Pattern and Options for the code below."""

from collections.abc import Callable
from typing import Any, Literal, overload

import torch
from torch import Tensor
from torch.nn import functional as F

from . import variants
from .core import backends, checks, draws, intervals, masks, tracing
from .core.family import Form
from .core.options import Options
from .core.tensors import widen
from .queries import indices, ops, reference, sampling
from .queries.calls import AttendCall, MeasureCall, Scoring, SelectCall
from .queries.selfcheck import SELECTING, form


@overload
def probsparse_attention(
    query: Tensor, key: Tensor, value: Tensor, *, return_lse: Literal[False] = ..., **options: Any
) -> Tensor: ...
@overload
def probsparse_attention(
    query: Tensor, key: Tensor, value: Tensor, *, return_lse: Literal[True], **options: Any
) -> tuple[Tensor, Tensor]: ...
def probsparse_attention(  # type: ignore[misc]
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
    window: tuple[int | None, int | None] | None = None,
    segment_ids: Tensor | None = None,
    softcap: float | None = None,
    sinks: Tensor | None = None,
    exact_keys: slice | None = None,
    return_lse: bool = False,
) -> Tensor | tuple[Tensor, Tensor]:
    """Computes softmax attention for the queries that stand out, and the mean of the values for the
    rest.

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
            the heavy blocks of 32 keys and a sample of the rest: at most `20 * factor` in all.
        sample_index: the keys to score against, int64 and broadcastable to [B, Lq, U]. By default
            they are drawn at random.
        generator: the source of the sample and of the dropout.
        window: `(before, after)`: query i sees only the keys from i - before to i + after. None or
            -1 leaves a side open. With unequal lengths, the last query stands at the last key.
        segment_ids: integer [B, L], for packed sequences. Each run of one id is a sequence, and
            gives the rows that it gives alone. Needs Lq == Lk.
        softcap: a score s becomes `softcap * tanh(s / softcap)`.
        sinks: [H]: one more score in each row of a head, whose value is 0. It gets a gradient.
        exact_keys: the positions of keys that are never left to the sample, such as a prompt's:
            `slice(-77, None)`.
        return_lse: also return the logarithm of each row's softmax sum, with which results over
            parts of the keys can be merged. It has a gradient. These last six need
            `variant="blocks"`.

    Returns:
        [B, H, Lq, Dv], laid out in memory like `query`. The logarithms are [B, H, Lq], in at least
        float32, and -inf where a row sees nothing.

    >>> query, key, value = torch.randn(3, 2, 8, 720, 64)
    >>> probsparse.probsparse_attention(query, key, value, is_causal=True).shape
    torch.Size([2, 8, 720, 64])
    """
    query, key, value = checks.inputs(query, key, value)
    pattern = masks.from_padding(query, key, query_padding_mask, key_padding_mask, is_causal)
    if window is not None or segment_ids is not None:
        pattern = intervals.restrict(pattern, query, key, window, segment_ids)
    options = variants.options(
        variant,
        query.shape[3],
        factor,
        scale,
        dropout_p,
        generator,
        softcap,
        sample_index=sample_index,
        need_log_sums=bool(return_lse),
        exact_keys=None if exact_keys is None else checks.run_of_keys(exact_keys, key.shape[2]),
        sinks=None if sinks is None else checks.sinks(sinks, query, query.shape[1]),
    )
    output, sums = options.variant.attend(query, key, value, pattern, options)
    return output if sums is None else (output, sums)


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
    [B, 1, U] there with padding, and [1, Lq, U] in Informer's. A padded item has the sample that it
    has alone, and then a padded key in each place that is left.

    >>> query, key = torch.randn(2, 1, 8, 720, 64)
    >>> probsparse.sample_keys(query, key).shape
    torch.Size([1, 1, 35])
    """
    query, key = checks.inputs(query, key)
    pattern = masks.from_padding(query, key, None, key_padding_mask, is_causal=False)
    options = _stage_options(variant, query.shape[3], factor=factor, generator=generator)
    sample, stratified, _ = sampling.draw(query, key, pattern, options, tracing.mode(query, key))
    if stratified:
        own = sampling.factor_for_padding(pattern, options)
        return sampling.stratify(sample.flatten(), key.shape[2], pattern.key_padding, own)
    return sample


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
    """Measures how far each query's largest sampled score lies above its mean score.

    With `sample_index=None` it gives the paper's exact form instead, the log-sum-exp minus the mean
    over all visible keys. That takes quadratic time, though not quadratic memory.

    Returns [B, H, Lq] in float32 (float64 for float64 inputs), with -inf for padded queries. It has
    no gradient.

    >>> query, key = torch.randn(2, 1, 8, 720, 64)
    >>> probsparse.sparsity_measure(query, key, probsparse.sample_keys(query, key)).shape
    torch.Size([1, 8, 720])
    """
    query, key = (x.detach() for x in checks.inputs(query, key))
    pattern = masks.from_padding(query, key, query_padding_mask, key_padding_mask, is_causal)
    options = _stage_options(variant, query.shape[3], scale=scale)
    if sample_index is None:
        return reference.exact_measure(query, key, pattern, options.scale)
    scoring = Scoring(
        sample_index=indices.sample_index(sample_index, query, key),
        query_padding=pattern.query_padding,
        key_padding=pattern.key_padding,
        scale=options.scale,
        causal=bool(is_causal),
        informer=options.variant.informer_rules,
        stratified=False,
    )
    mode = tracing.mode(query, key)
    backend = _backend(
        query,
        lambda: form((query, key, key), scoring, 1, online=False, apart=True, seed=None, mode=mode),
    )
    return ops.measure(MeasureCall(query, key, *scoring, backend), mode)


def select_queries(
    measure: Tensor,
    count: int,
    *,
    is_causal: bool = False,
    variant: str = "standard",
    factor: int | None = None,
) -> Tensor:
    """Picks `count` active queries from a [B, H, Lq] measure.

    They are those of largest measure, with ties to the lower index and NaN above all. The causal
    standard variant selects online instead: one query from each of `count` blocks, without looking
    ahead. A measure of -inf is never picked.

    With `factor`, a padded item is selected as it is alone, as in `probsparse_attention`: its n
    queries above -inf get `factor * ceil(ln n)` of the slots, and blocks of their own.

    Returns int64 [B, H, count], ascending, with -1 for an unused slot.

    >>> probsparse.select_queries(torch.tensor([[[0.1, 3.0, 0.2, 2.0]]]), 2)
    tensor([[[1, 3]]])
    """
    checks.tensor("measure", measure, axes=("batch", "heads", "length"))
    count = checks.integer("count", count, least=0)
    if count > measure.shape[2]:
        raise ValueError(f"count is {count}, but measure has only {measure.shape[2]} queries")
    online = not _stage_options(variant).variant.informer_rules and bool(is_causal)
    own = 0 if factor is None else min(checks.integer("factor", factor, 1), sampling.LARGEST_FACTOR)
    measure, mode = widen(measure.detach()).contiguous(), tracing.mode(measure)
    # A trace would fix the op's count.
    backend = "reference" if mode.jit else _backend(measure, lambda: SELECTING)
    used = min(count, sampling.sparse_count(measure.shape[2], own)) if own else count
    index: Tensor = ops.select(SelectCall(measure, used, online, backend, own), mode)
    return F.pad(index, (0, count - used), value=-1) if own else index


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
    """Computes softmax attention for the queries in `query_index`, and the mean of the values for
    the rest.

    `query_index` is int64 [B, H, u], in any order, with -1 for an unused slot. The other arguments
    are those of `probsparse_attention`. Differentiable in query, key and value.

    >>> query, key, value = torch.randn(3, 1, 1, 720, 64)
    >>> output = probsparse.sparse_attention(query, key, value, torch.tensor([[[7, 300]]]))
    >>> torch.allclose(output[0, 0, 0], value[0, 0].mean(0), atol=1e-6)  # a lazy row
    True
    """
    query, key, value = checks.inputs(query, key, value)
    pattern = masks.from_padding(query, key, query_padding_mask, key_padding_mask, is_causal)
    options = _stage_options(
        variant, query.shape[3], scale=scale, dropout_p=dropout_p, generator=generator
    )
    mode = tracing.mode(query, key, value)
    index = indices.query_index(query_index, query)
    seed = draws.dropout_seed(query.device, options, mode)
    scoring = Scoring(
        sample_index=index[:1, :1],
        query_padding=pattern.query_padding,
        key_padding=pattern.key_padding,
        scale=options.scale,
        causal=bool(is_causal),
        informer=options.variant.informer_rules,
        stratified=False,
    )
    backend = backends.choose(
        ops.FAMILY,
        query,
        mode,
        lambda: form(
            (query, key, value),
            scoring,
            index.shape[2],
            online=False,
            apart=True,
            seed=seed,
            mode=mode,
        ),
    )
    call = AttendCall(
        query=query,
        key=key,
        value=value,
        query_index=index,
        query_padding=pattern.query_padding,
        key_padding=pattern.key_padding,
        seed=seed,
        scale=options.scale,
        dropout_p=options.dropout_p,
        causal=scoring.causal,
        informer=scoring.informer,
        backend=backend,
    )
    return ops.attend(call, mode)[0]


def backend_for(tensor: Tensor) -> str:
    """Returns the name of the backend that would run on this tensor.

    >>> probsparse.backend_for(torch.ones(1))
    'cpu'
    """
    if not isinstance(tensor, Tensor):
        raise TypeError(f"tensor must be a tensor, not {type(tensor).__name__}")
    return _backend(tensor, tuple)


def _backend(like: Tensor, form_of_call: Callable[[], Form]) -> str:
    """Chooses the backend for a stage without a derivative, to which no transform is an
    obstacle."""
    return backends.choose(ops.FAMILY, like, tracing.Mode(onnx=tracing.mode().onnx), form_of_call)


def _stage_options(variant: str, head_dim: int = 1, **given: Any) -> Options:
    options = variants.options(variant, head_dim, **given)
    if not options.variant.selects_queries:
        raise ValueError(f"variant={variant!r} samples no keys and selects no queries")
    return options
