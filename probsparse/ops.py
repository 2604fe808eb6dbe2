"""The stages as torch.library ops, with fake kernels and autograd.

The ops allocate, and a backend's kernels fill. The backend is an argument, so that the backward
pass runs on the one that the forward pass used. The reference backend bypasses the ops, and
plain eager calls run the ops' bodies directly.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from . import internals, memory, transforms
from .backends import kernels, reference
from .mode import Mode

# An op's schema is flat. These are its arguments after the query, key and value, as in `Kernels`,
# with the backend last.
_Mask = Tensor | None
_Seed = Tensor | None
_MeasureOptions = tuple[Tensor, _Mask, _Mask, float, bool, bool, bool, str]
AttendOptions = tuple[Tensor, _Mask, _Mask, _Seed, float, float, bool, bool, str]
_BackwardOptions = tuple[
    Tensor, _Mask, _Mask, _Seed, float, float, bool, bool, Tensor, Tensor, Tensor, str
]
_PADDING = "Tensor? query_padding, Tensor? key_padding"
_ATTEND = (
    f"Tensor query, Tensor key, Tensor value, Tensor query_index, {_PADDING}, Tensor? seed, "
    "float scale, float dropout_p, bool causal, bool informer"
)


def measure(
    query: Tensor,
    key: Tensor,
    sample_index: Tensor,
    query_padding: Tensor | None,
    key_padding: Tensor | None,
    scale: float,
    mode: Mode,
    backend: str,
    *,
    stratified: bool = False,
) -> Tensor:
    """With `stratified`, sample_index holds the draws that sampling.stratify would be given."""
    options = (query_padding, key_padding, scale, mode.causal, mode.informer)
    if backend == "reference":
        return reference.measure(query, key, sample_index, *options)
    if unobserved(query, key):
        return _run_measure(query, key, sample_index, *options, stratified, backend)
    return _measure(query.detach(), key.detach(), sample_index, *options, stratified, backend)


def select(measure: Tensor, count: int, online: bool, backend: str) -> Tensor:
    if backend == "reference" or torch.jit.is_tracing():  # a trace would fix the op's count
        return reference.select(measure, count, online)
    return (_run_select if unobserved(measure) else _select)(measure, count, online, backend)


def unobserved(*tensors: Tensor) -> bool:
    """Whether nothing traces, transforms or profiles this call. It may then skip the dispatcher,
    which would take longer than the kernels do on a short sequence."""
    return not (
        torch.compiler.is_compiling()
        or internals.is_watching_ops()
        or transforms.active()
        or torch.jit.is_tracing()
        or any(type(x) not in (Tensor, torch.nn.Parameter) or x.is_neg() for x in tensors)
    )


def empty_rows(
    like: Tensor, dim: int, heads: int | None = None, dtype: torch.dtype | None = None
) -> Tensor:
    """[B, H, L, dim] in the layout of `like`, so that merging the heads again needs no copy."""
    batch, length, heads = like.shape[0], like.shape[2], like.shape[1] if heads is None else heads
    interleaved = like.stride(1) < like.stride(2)
    strides = (length * heads * dim, dim, heads * dim, 1) if interleaved else None
    return memory.empty_strided(like, (batch, heads, length, dim), strides, dtype)


def _new_measure(query: Tensor, *_: object) -> Tensor:
    return query.new_empty(query.shape[:3], dtype=reference.accumulator(query.dtype))


def _run_measure(query: Tensor, key: Tensor, *rest: Unpack[_MeasureOptions]) -> Tensor:
    result = _new_measure(query)
    kernels(rest[-1]).measure(query, key, *rest[:-1], result)
    return result


def _new_selection(measure: Tensor, count: int, *_: object) -> Tensor:
    return measure.new_empty((*measure.shape[:2], count), dtype=torch.int64)


def _run_select(measure: Tensor, count: int, online: bool, backend: str) -> Tensor:
    result = _new_selection(measure, count)
    kernels(backend).select(measure, online, result)
    return result


def _new_output(
    query: Tensor, key: Tensor, value: Tensor, query_index: Tensor, *_: object
) -> tuple[Tensor, Tensor]:
    log_sum = query.new_empty(query_index.shape, dtype=reference.accumulator(query.dtype))
    return empty_rows(query, value.shape[3]), log_sum


def run_attend(
    query: Tensor, key: Tensor, value: Tensor, *rest: Unpack[AttendOptions]
) -> tuple[Tensor, Tensor]:
    results = _new_output(query, key, value, rest[0])
    kernels(rest[-1]).attend(query, key, value, *rest[:-1], *results)
    return results


def _new_gradients(query: Tensor, key: Tensor, value: Tensor, *_: object) -> tuple[Tensor, ...]:
    return tuple(empty_rows(x, x.shape[3]) for x in (query, key, value))


def run_attend_backward(
    query: Tensor, key: Tensor, value: Tensor, *rest: Unpack[_BackwardOptions]
) -> tuple[Tensor, ...]:
    """The kernels give each query head's share of a grouped key or value apart."""
    inputs, heads = (query, key, value), query.shape[1]
    grad_query, grad_key, grad_value = shares = [empty_rows(x, x.shape[3], heads) for x in inputs]
    kernels(rest[-1]).attend_backward(
        query, key, value, *rest[:-1], grad_query, grad_key, grad_value
    )
    return tuple(
        share
        if x.shape[1] == heads
        else torch.sum(share.unflatten(1, (x.shape[1], -1)), 2, out=empty_rows(x, x.shape[3]))
        for x, share in zip(inputs, shares, strict=True)
    )


def define(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    tags = (torch.Tag.pt2_compliant_tag, torch.Tag.needs_fixed_stride_order)
    torch.library.define(f"probsparse::{name}", schema, tags=tags)
    torch.library.impl(f"probsparse::{name}", ("cpu", "cuda"), run)
    torch.library.register_fake(f"probsparse::{name}", fake)
    return getattr(torch.ops.probsparse, name).default


_measure = define(
    "measure",
    f"(Tensor query, Tensor key, Tensor sample_index, {_PADDING}, float scale, bool causal, "
    "bool informer, bool stratified, str backend) -> Tensor",
    _run_measure,
    _new_measure,
)
_select = define(
    "select",
    "(Tensor measure, SymInt count, bool online, str backend) -> Tensor",
    _run_select,
    _new_selection,
)
for _op in (_measure, _select):
    torch.library.register_vmap(_op, transforms.fold_into_batch(_op))


def refuse_second_order(ctx: Any, *_: Tensor) -> None:
    raise RuntimeError(
        "the fused probsparse kernels have no second derivative; run the forward pass under "
        "probsparse.use_backend('reference')"
    )


def differentiable(
    name: str,
    schema: str,
    definition: Callable[..., Tensor],
    run: Callable[..., tuple[Tensor, Tensor]],
    fake: Callable[..., tuple[Tensor, Tensor]],
    run_backward: Callable[..., tuple[Tensor, ...]],
) -> Callable[..., Tensor]:
    """Defines an attention op and its backward op, and returns the function that runs them.

    The schema holds the query, key and value, four more tensors, and then options. The function
    takes those and the backend. `run` gives the output and the log-sums.
    """
    forward_op = define(name, f"({schema}, str backend) -> (Tensor, Tensor)", run, fake)
    backward_op = define(
        f"{name}_backward",
        f"({schema}, Tensor output, Tensor log_sum, Tensor grad_output, str backend) "
        "-> (Tensor, Tensor, Tensor)",
        run_backward,
        _new_gradients,
    )

    def save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*inputs[:7], *output)
        ctx.options, ctx.backend = inputs[7:-1], inputs[-1]
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)

    def differentiate(ctx: Any, grad_output: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        others = (None,) * (5 + len(ctx.options))
        if grad_output is None:
            return (None, None, None, *others)
        *tensors, output, log_sum = ctx.saved_tensors
        plain = not torch.is_grad_enabled() and unobserved(grad_output, output)
        way = (
            run_backward
            if plain
            else transformable_backward
            if transforms.active()
            else backward_op
        )
        return (*way(*tensors, *ctx.options, output, log_sum, grad_output, ctx.backend), *others)

    class Attend(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
            save(ctx, inputs, results := run(*inputs))
            return results

        backward = staticmethod(differentiate)

    def attend(query: Tensor, key: Tensor, value: Tensor, *rest: Any) -> Tensor:
        transformed = transforms.active()
        # The kernels have no forward-mode derivative, nor can a compiler transform them.
        if rest[-1] == "reference" or (
            transformed and (internals.in_forward_mode() or torch.compiler.is_compiling())
        ):
            return definition(query, key, value, *rest[:-1])
        way = transformable if transformed else forward_op
        if unobserved(query, key, value):
            wanted = query.requires_grad or key.requires_grad or value.requires_grad
            way = Attend.apply if wanted and torch.is_grad_enabled() else run
        return way(query, key, value, *rest)[0]

    torch.library.register_autograd(forward_op, differentiate, setup_context=save)
    torch.library.register_autograd(backward_op, refuse_second_order)
    for op in (forward_op, backward_op):
        torch.library.register_vmap(op, transforms.fold_into_batch(op))
    transformable = transforms.function(forward_op, save, differentiate)
    transformable_backward = transforms.function(backward_op, lambda *_: None, refuse_second_order)
    return attend


attend = differentiable(
    "attend", _ATTEND, reference.attend, run_attend, _new_output, run_attend_backward
)
