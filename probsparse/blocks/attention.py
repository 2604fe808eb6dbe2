"""Runs the blocks variant on checked arguments."""

import math

import torch
from torch import Tensor

from ..core import backends, draws, tracing, watching
from ..core.options import Attended, Options, Pattern
from ..core.tensors import identity_values
from . import dense, exact, layout, log_sums, ops, reference, spans
from .calls import AttendBlocksCall, PickCall
from .selfcheck import form


def attend(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, options: Options
) -> Attended:
    if options.sample_index is not None:
        raise ValueError("variant='blocks' samples no keys, so it takes no sample_index")
    if key.shape[1] != value.shape[1]:
        heads = math.lcm(key.shape[1], value.shape[1])
        key, value = (x.repeat_interleave(heads // x.shape[1], 1) for x in (key, value))
    mode, factor = tracing.mode(query, key, value), options.factor
    # An exported or traced program must hold for any length.
    exact_because = "" if mode.exported or mode.jit else _why_exact(key, pattern, factor)
    if mode.eager and exact_because:
        watching.note_exact(exact_because)
    may_be_dense = _may_be_dense(query, options, mode)
    if exact_because and not mode.subclassed and dense.is_slower_than_ours(query, key):
        may_be_dense = False
    on_a_gpu = may_be_dense and not (query.is_cpu or query.is_meta or query.dtype == torch.float64)
    if may_be_dense and dense.is_faster(query, key, pattern, options, on_a_gpu):
        output = dense.attend(query, key, value, pattern, options)
        if output is not None:
            watching.note_exact(dense.FASTER_ON_A_GPU)
            return output, None

    backend = backends.choose(
        ops.FAMILY,
        query,
        mode,
        lambda: form(query, key, value, pattern, options, mode),
        last_resort="dense attention" if on_a_gpu else "",
    )
    if backend == "reference" and on_a_gpu:
        output = dense.attend(query, key, value, pattern, options)
        if output is not None:
            watching.note_exact("this GPU has no kernels for the blocks variant")
            return output, None
    if backend == "reference" and mode.jit and not mode.onnx:
        raise RuntimeError("a trace of the reference backend's blocks would hold for one length")
    picks = not (exact_because and backend == "cpu")  # that backend has an exact kernel
    laid_out = spans.lay_out(query, key, pattern, factor, not (mode.compiled or mode.jit), picks)
    (order, reach, _), values = laid_out.layout, [value]
    if options.need_weights:
        values.append(identity_values(key))
    if laid_out.origin is not None:  # the kernels take no gaps, so the keys are copied into place
        (key, *values), order = [layout.in_order(x, order) for x in (key, *values)], None
    seed = draws.dropout_seed(query.device, options, mode)
    index = _pick(query, key, order, laid_out, options, backend, mode) if picks else None
    call = AttendBlocksCall(
        query,
        key,
        values[0],
        index,
        order,
        reach,
        seed,
        options.scale,
        options.dropout_p,
        backend,
        laid_out.start,
        options.soft_cap,
        options.sinks,
    )
    if options.need_log_sums:
        return _with_log_sums(call, mode)
    output = ops.attend_blocks(call, mode)[0]
    if not options.need_weights:
        return output, None
    return output, reference.attend_blocks(call._replace(value=values[1]))


def _with_log_sums(call: AttendBlocksCall, mode: tracing.Mode) -> Attended:
    """Attends, and also returns each row's log-sum-exp.

    The sinks are added here, so that autograd sees their part in both results.
    """
    sinks, call = call.sinks, call._replace(sinks=None)
    output, bits = ops.attend_blocks(call, mode)
    sums = log_sums.of_call(call, bits, mode)
    if sinks is None:
        return output, sums
    share = (sums - sinks[..., None]).sigmoid()
    return (output * share[..., None]).to(output.dtype), sums.logaddexp(sinks[..., None])


def _pick(
    query: Tensor,
    key: Tensor,
    order: Tensor | None,
    laid_out: spans.Spans,
    options: Options,
    backend: str,
    mode: tracing.Mode,
) -> Tensor:
    if laid_out.every_block is not None:
        return laid_out.every_block.expand(-1, query.shape[1], -1, -1)
    direct = mode.eager and backend != "reference"  # a kernel that is called so leaves no graph
    scored = (query, key) if direct else (query.detach(), key.detach())
    call = PickCall(
        *scored,
        order,
        laid_out.layout.reach,
        None,
        laid_out.layout.window,
        options.scale,
        options.factor,
        backend,
        laid_out.start,
        laid_out.origin,
        options.soft_cap,
    )
    cached = direct and options.summaries is not None
    index: Tensor = ops.run_pick(call, options.summaries) if cached else ops.pick(call, mode)
    return exact.add_keys(index, laid_out, options.exact_keys) if options.exact_keys else index


def _why_exact(key: Tensor, pattern: Pattern, factor: int) -> str:
    if pattern.interval is not None and layout.keeps_all(pattern.interval.widest or 2**62, factor):
        return layout.SHORT_INTERVALS
    return layout.FEW_KEYS if layout.keeps_all(key.shape[2], factor) else ""


def _may_be_dense(query: Tensor, options: Options, mode: tracing.Mode) -> bool:
    """Tells whether torch's attention may take the call.

    torch's dropout takes no generator, and on a CPU it makes torch's attention quadratic.
    """
    dropout = options.dropout_p and (query.is_cpu or options.generator is not None)
    more_results = options.need_weights or options.need_log_sums
    special = dropout or more_results or mode.transformed or mode.jit
    return not (special or options.soft_cap or options.sinks is not None or backends.is_named())
