"""Runs the three stages on checked arguments."""

import torch
from torch import Tensor

from ..core import backends, tracing
from ..core.diagonal import on_main_diagonal
from ..core.options import Attended, Options, Pattern
from ..core.tensors import identity_values
from . import ops, reference, sampling
from .calls import AttendCall, MeasureCall, SelectCall


def attend(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, options: Options
) -> Attended:
    causal, informer = pattern.diagonal is not None, options.variant.informer_rules
    if causal and (pattern.diagonal != 0 or query.shape[2] != key.shape[2]):
        return on_main_diagonal(query, key, value, pattern, options)
    mode, padding = tracing.mode(query, key, value), (pattern.query_padding, pattern.key_padding)
    backend = backends.choose(ops.FAMILY, query, mode)

    sample_index, stratified, seed = sampling.draw(query, key, pattern, options, mode)
    scoring = MeasureCall(
        query.detach(), key.detach(), sample_index, *padding,
        options.scale, causal, informer, stratified, backend,
    )  # fmt: skip
    query_index = _select(ops.measure(scoring, mode), pattern, options, backend, mode)
    del scoring, sample_index  # Informer's sample may be as large as the output
    call = AttendCall(
        query, key, value, query_index, *padding, seed,
        options.scale, options.dropout_p, causal, informer, backend,
    )  # fmt: skip
    output = ops.attend(call, mode)[0]
    if not options.need_weights:
        return output, None
    return output, reference.attend(call._replace(value=identity_values(key)))


def _select(
    measure: Tensor, pattern: Pattern, options: Options, backend: str, mode: tracing.Mode
) -> Tensor:
    if pattern.unimportant is not None:
        measure = measure.masked_fill(pattern.unimportant[:, None], torch.finfo(measure.dtype).min)
    count = sampling.sparse_count(measure.shape[2], options.factor)
    backend = "reference" if mode.jit else backend  # a trace would fix the op's count
    online = selects_online(pattern, options)
    index = ops.select(call := SelectCall(measure, count, online is not False, backend), mode)
    if isinstance(online, Tensor):
        return index.where(online[:, None, None], ops.select(call._replace(online=False), mode))
    return index


def selects_online(pattern: Pattern, options: Options) -> bool | Tensor:
    """Whether the selection may look at no later query: for all items, or for each."""
    if options.variant.informer_rules:
        return False
    return pattern.diagonal is not None or pattern.causal_queries
