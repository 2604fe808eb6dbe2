"""Runs the three stages on checked arguments."""

import math

import torch
from torch import Tensor

from ..core import backends, checks, tracing
from ..core.diagonal import on_main_diagonal
from ..core.options import Attended, Options, Pattern
from ..core.tensors import identity_values
from . import ops, reference, sampling
from .calls import AttendCall, MeasureAndSelectCall, Scoring
from .selfcheck import form


def attend(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, options: Options
) -> Attended:
    if pattern.interval is not None:
        raise ValueError(checks.needs_blocks(checks.INTERVALS))
    if options.soft_cap or options.sinks is not None:
        raise ValueError(checks.needs_blocks("soft-capped scores or attention sinks"))
    if options.exact_keys is not None or options.need_log_sums:
        raise ValueError(checks.needs_blocks("exact_keys or return_lse"))
    causal, informer = pattern.diagonal is not None, options.variant.informer_rules
    if causal and (pattern.diagonal != 0 or query.shape[2] != key.shape[2]):
        return on_main_diagonal(query, key, value, pattern, options)
    mode = tracing.mode(query, key, value)
    query_index, seed, backend = _choose_active(query, key, value, pattern, options, mode)
    call = AttendCall(
        query=query,
        key=key,
        value=value,
        query_index=query_index,
        query_padding=pattern.query_padding,
        key_padding=pattern.key_padding,
        seed=seed,
        scale=options.scale,
        dropout_p=options.dropout_p,
        causal=causal,
        informer=informer,
        backend=backend,
    )
    output = ops.attend(call, mode)[0]
    if not options.need_weights:
        return output, None
    return output, reference.attend(call._replace(value=identity_values(key)))


def _choose_active(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pattern: Pattern,
    options: Options,
    mode: tracing.Mode,
) -> tuple[Tensor, Tensor | None, str]:
    """Returns the active queries, the dropout's seed, and the backend.

    Informer's sample may be as large as the output, and is freed on return.
    """
    sample_index, stratified, seed = sampling.draw(query, key, pattern, options, mode)
    scoring = Scoring(
        sample_index=sample_index,
        query_padding=pattern.query_padding,
        key_padding=pattern.key_padding,
        scale=options.scale,
        causal=pattern.diagonal is not None,
        informer=options.variant.informer_rules,
        stratified=stratified,
    )
    online = selects_online(pattern, options)
    count = sampling.sparse_count(query.shape[2], options.factor)
    factor = sampling.factor_for_padding(pattern, options)
    apart = pattern.unimportant is not None or isinstance(online, Tensor) or mode.jit
    backend = backends.choose(
        ops.FAMILY,
        query,
        mode,
        lambda: form((query, key, value), scoring, count, online is True, apart, seed, mode),
    )
    if backend == "reference" or not mode.eager:  # a kernel that is called directly leaves no graph
        query, key = query.detach(), key.detach()
    both = MeasureAndSelectCall(
        query,
        key,
        *scoring,
        online=online is not False,
        count=count,
        backend=backend,
        factor=factor,
    )
    if not apart:
        return ops.measure_and_select(both, mode)[1], seed, backend
    selecting = both.selecting(ops.measure(both.measuring(), mode))
    if pattern.unimportant is not None:
        measure = selecting.measure.masked_fill(pattern.unimportant[:, None], -math.inf)
        selecting = selecting._replace(measure=measure, factor=factor)
    if mode.jit:  # a trace would fix the op's count
        selecting = selecting._replace(backend="reference")
    index = ops.select(selecting, mode)
    if isinstance(online, Tensor):
        index = index.where(
            online[:, None, None], ops.select(selecting._replace(online=False), mode)
        )
    if pattern.unimportant is not None and not mode.jit and count == query.shape[2]:
        index = _with_rows(index, pattern.unimportant)
    return index, seed, backend


def _with_rows(index: Tensor, more: Tensor) -> Tensor:
    """Adds the queries that `more` marks, where there is a slot for every query."""
    position = torch.arange(index.shape[2], device=index.device).expand_as(index)
    marks = more.new_zeros((*index.shape[:2], index.shape[2] + 1)).scatter(2, index + 1, True)
    return position.where(marks[..., 1:] | more[:, None], -1)


def selects_online(pattern: Pattern, options: Options) -> bool | Tensor:
    """Tells whether the selection may look at no later query: for all items, or for each."""
    if options.variant.informer_rules:
        return False
    return pattern.diagonal is not None or pattern.causal_queries
