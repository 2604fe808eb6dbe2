"""Runs the blocks variant on checked arguments."""

import math

import torch
from torch import Tensor

from ..core import backends, draws, tracing
from ..core.options import DEFAULT_FACTOR, Attended, Options, Pattern
from ..core.tensors import identity_values
from . import dense, layout, ops, reference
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
    mode, factor, scale = tracing.mode(query, key, value), options.factor, options.scale
    may_be_dense = _may_be_dense(query, options, mode)
    on_a_gpu = may_be_dense and not (query.is_cpu or query.is_meta or query.dtype == torch.float64)
    if (may_be_dense and layout.keeps_all(key.shape[2], factor)) or (
        on_a_gpu and factor == DEFAULT_FACTOR and dense.is_faster_on_a_gpu(query, key, pattern)
    ):
        output = dense.attend(query, key, value, pattern, options)
        if output is not None:
            return output, None

    backend = backends.choose(
        ops.FAMILY, query, mode, lambda: form(query, key, value, pattern, options.dropout_p, mode),
        last_resort="dense attention" if on_a_gpu else "",
    )  # fmt: skip
    if backend == "reference" and on_a_gpu:
        output = dense.attend(query, key, value, pattern, options)
        if output is not None:
            return output, None
    if backend == "reference" and mode.jit and not mode.onnx:
        raise RuntimeError("a trace of the reference backend's blocks would hold for one length")
    order, reach, window = layout.lay_out(query, key, pattern, not (mode.compiled or mode.jit))
    seed = draws.dropout_seed(query.device, options, mode)
    direct = mode.eager and backend != "reference"  # a kernel that is called so leaves no graph
    scored = (query, key) if direct else (query.detach(), key.detach())
    picking = PickCall(*scored, order, reach, None, window, scale, factor, backend)
    cached = direct and options.summaries is not None
    index = ops.run_pick(picking, options.summaries) if cached else ops.pick(picking, mode)
    call = AttendBlocksCall(
        query, key, value, index, order, reach, seed, scale, options.dropout_p, backend
    )
    output = ops.attend_blocks(call, mode)[0]
    if not options.need_weights:
        return output, None
    return output, reference.attend_blocks(call._replace(value=identity_values(key)))


def _may_be_dense(query: Tensor, options: Options, mode: tracing.Mode) -> bool:
    """torch's dropout takes no generator, and on a CPU it makes torch's attention quadratic."""
    dropout = options.dropout_p and (query.is_cpu or options.generator is not None)
    special = dropout or options.need_weights or mode.transformed or mode.jit
    return not (special or backends.is_named())
