"""The steps of `reference` on the C++ kernels, each with its backward pass.

A forward pass returns its results, and then what its backward pass needs. That one gives the
gradients of at least the `wanted` arguments, by name.
"""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from ..core import cpu, memory
from ..core.checks import MAX_HEAD_DIM
from ..core.tensors import ACCUMULATOR
from ..queries import ops
from ..queries.calls import AttendCall
from . import cpu_kernels as kernels
from . import shared
from .calls import HeadsCall, PutCall, by_head, lazy_projection, sources, split_heads

Gradients = dict[str, Tensor]


def attend_folded(c: HeadsCall) -> list[Tensor]:
    _, key, value = sources(c)
    index = shared.select(
        c, shared.measure_projected(c, kernels.linear) if c.informer else _measure_folded(c)
    )
    query = kernels.per_head(kernels.gather(c.query, index), by_head(c, c.query_weight).mT)
    if c.query_bias is not None:
        query += by_head(c, c.query_bias)
    query *= c.scale

    rows = _ActiveRows(c, index)
    weights = rows.scores(kernels.per_head(query, by_head(c, c.key_weight)), key)
    totals = kernels.scratch(query, *index.shape, 1)
    rows.softmax(weights, totals)
    mean, share = _lazy_rows(c, value), shared.lazy_share(c).to(query.dtype)
    replaced = kernels.gather(mean, index).neg_().flatten(1, 2) if c.causal else -mean
    context = rows.mix(weights, value, replaced)
    totals -= kernels.gather(share, index) if c.causal else share[:, None]

    correction = kernels.per_head(context, by_head(c, c.value_weight).mT)
    weight, bias = lazy_projection(c)
    terms = [(mean, weight.mT)]
    if c.value_bias is not None:
        correction.addcmul_(totals, by_head(c, c.value_bias))
    if bias is not None and (c.key_padding is not None or c.informer):  # else each share is 1
        terms, bias = [*terms, (share.contiguous(), bias[None])], None
    lazy = kernels.linear_sum(terms, memory.empty(value, (*mean.shape[:2], len(weight))), bias)
    return [correction.to(value.dtype), lazy, index, query, context, totals, mean]


def attend_folded_backward(
    c: HeadsCall, kept: Sequence[Tensor], gradients: Sequence[Tensor], wanted: Collection[str]
) -> Gradients:
    (index, query, context, totals, mean), (grad_correction, grad_lazy) = kept, gradients
    _, key, value = sources(c)
    found = _lazy_gradients(c, mean, grad_lazy)
    _add(found, "value_weight", kernels.per_head_gradient(grad_correction, context).flatten(0, 1))
    grad_totals = torch.zeros_like(totals)
    if c.value_bias is not None:
        _add(found, "value_bias", (grad_correction * totals).sum((0, 1)).flatten())
        if c.seed is not None:  # otherwise the weights always add up to 1
            grad_totals += (grad_correction * by_head(c, c.value_bias)).sum(3, keepdim=True)
    if c.key_bias is not None:  # it drops out of the softmax
        found["key_bias"] = torch.zeros_like(c.key_bias)

    rows = _ActiveRows(c, index)
    folded = kernels.per_head(query, by_head(c, c.key_weight))
    grad_context = kernels.per_head(grad_correction, by_head(c, c.value_weight))
    weights, grad_scores = rows.scores(folded, key), rows.scores(grad_context, value)
    rows.softmax(weights, grad_totals, grad_scores)

    key_name, value_name = _names(c)
    terms = [(grad_scores.mT, folded.flatten(1, 2))]
    if key_name != value_name:
        if key_name in wanted:
            found[key_name] = rows.spread(terms, key, None)
        terms = []
    if value_name in wanted:
        terms.append((weights.mT, grad_context.flatten(1, 2)))
        start = _lazy_rows_backward(c, index, grad_lazy, grad_context)
        found[value_name] = rows.spread(terms, value, start)
        del start
    del terms, weights, folded, grad_context

    grad_folded = rows.mix(grad_scores, key)
    found["key_weight"] = kernels.per_head_gradient(query, grad_folded).flatten(0, 1)
    grad_query = kernels.per_head(grad_folded, by_head(c, c.key_weight).mT).mul_(c.scale)
    del grad_folded
    _add_query_gradients(c, index, grad_query, wanted, found)
    return found


def attend_partly(c: HeadsCall) -> list[Tensor]:
    query, key, value = sources(c)
    query = split_heads(c, kernels.linear(query, c.query_weight, c.query_bias))
    key = split_heads(c, kernels.linear(key, c.key_weight, c.key_bias))
    index = shared.select(c, shared.measure(c, query, key))
    if c.compact:
        query = _active(query, F.pad(index, (0, 0, 0, 1), value=-1)).to(key.dtype).transpose(1, 2)
    value = split_heads(c, kernels.linear(value, c.value_weight, c.value_bias))
    output, log_sum = ops.attend.run(shared.attend_call(c, (query, key, value), index))
    rows = [x.transpose(1, 2) for x in (query, key, value)]
    active = output.transpose(1, 2) if c.compact else _active(output, index).to(key.dtype)
    return [*shared.correction_and_lazy(c, output), index, *rows, active, log_sum]


def attend_partly_backward(
    c: HeadsCall, kept: Sequence[Tensor], gradients: Sequence[Tensor], wanted: Collection[str]
) -> Gradients:
    (index, query, key, value, output, log_sum), (grad_correction, grad_lazy) = kept, gradients
    grad_output = grad_lazy.unflatten(2, (c.heads, -1))
    if c.compact:
        grad_output = grad_output - grad_correction.sum(1, keepdim=True)
        grad_output = torch.cat([grad_correction, grad_output], 1)
    else:  # the kernel reads only the active rows of its output
        active, output = output, memory.empty(value, grad_output.shape)
        kernels.place(output.flatten(1, 2), active, _flat(index))
    *heads, output, grad_output = (
        x.transpose(1, 2) for x in (query, key, value, output, grad_output)
    )
    grad_query, *grads = ops.gradients(
        shared.attend_call(c, heads, index), output, log_sum, grad_output
    )

    found: Gradients = {}
    terms: dict[str, list[kernels.Term]] = {}
    for role, name, x, grad in zip(("key", "value"), _names(c), sources(c)[1:], grads, strict=True):
        grad = grad.transpose(1, 2).flatten(2)
        if f"{role}_weight" in wanted:
            found[f"{role}_weight"] = kernels.weight_gradient(grad, x, c.key_padding)
        if f"{role}_bias" in wanted:  # the key's drops out of the softmax
            found[f"{role}_bias"] = (
                grad.sum((0, 1)) if role == "value" else grad.new_zeros(grad.shape[2])
            )
        terms.setdefault(name, []).append((grad, getattr(c, f"{role}_weight")))
    for name in terms.keys() & wanted:
        x = getattr(c, name)
        found[name] = kernels.linear_sum(terms[name], memory.empty(x, x.shape))
    active = grad_query.transpose(1, 2)[:, :-1] if c.compact else _active(grad_query, index)
    _add_query_gradients(c, index, active, wanted, found)
    return found


def put(c: PutCall) -> list[Tensor]:
    batch, _, width = c.base.shape
    shape = (batch, c.length, width) if c.batch_first else (c.length, batch, width)
    added, output = kernels.per_head(c.rows, c.weight), memory.empty(c.base, shape)
    target = output if c.batch_first else output.transpose(0, 1)
    kernels.place(target, added, c.position, c.base, _base_rows(c), c.bias)
    return [output]


def put_backward(
    c: PutCall, kept: Sequence[Tensor], gradients: Sequence[Tensor], wanted: Collection[str]
) -> Gradients:
    gradient = gradients[0] if c.batch_first else gradients[0].transpose(0, 1)
    grad_added = kernels.gather(gradient, c.position)
    found = {
        "base": kernels.place(memory.empty(c.base, c.base.shape), gradient, _base_rows(c)),
        "rows": kernels.per_head(grad_added, c.weight.mT),
    }
    if "weight" in wanted:
        found["weight"] = kernels.per_head_gradient(c.rows, grad_added)
    if "bias" in wanted:
        found["bias"] = gradient.sum((0, 1))
    return found


def _base_rows(c: PutCall) -> Tensor:
    """Returns the row of the base that each position takes, or -1: [B, L]."""
    batch, count, _ = c.base.shape
    choice = torch.arange(count, device=c.base.device) if c.choice is None else c.choice
    choice = choice.expand(batch, c.length)
    return choice.contiguous() if c.padding is None else choice.masked_fill(c.padding, -1)


class _ActiveRows:
    """The matmuls between all heads' active rows and an input. When causal, each skips the keys
    that its rows cannot see: slots ascend, so neighbouring rows see much the same."""

    def __init__(self, c: HeadsCall, index: Tensor) -> None:
        self.c, self.shape, self.reach = c, index.shape, shared.reach(c, index)
        self.spans = kernels.spans(0, self.reach) if c.causal else None
        self.streams = None if c.seed is None else shared.streams(c, index).flatten(1).contiguous()

    def scores(self, rows: Tensor, x: Tensor) -> Tensor:
        """Returns the active rows' scores, [B, u * H, L]."""
        return kernels.matmul([(rows.flatten(1, 2), x.mT)], column_spans=self.spans)

    def softmax(self, scores: Tensor, totals: Tensor, gradient: Tensor | None = None) -> None:
        options = (self.reach, self.c.key_padding, self.streams, self.c.dropout_p)
        cpu.core().softmax(scores, *options, totals.flatten(1), gradient)

    def mix(self, weights: Tensor, x: Tensor, start: Tensor | None = None) -> Tensor:
        """Returns start + weights @ x, as [B, u, H, E]."""
        output = kernels.scratch(weights, *self.shape, x.shape[2])
        limits = {"depth_spans": self.spans, "depth_padding": self.c.key_padding}
        kernels.matmul([(weights, x)], output.flatten(1, 2), start=start, **limits)
        return output

    def spread(self, terms: list[kernels.Term], x: Tensor, lazy: Tensor | None) -> Tensor:
        """Returns the gradient of x, from the terms of the active rows and the gradient of the
        lazy."""
        output, spans = memory.empty(x, x.shape), None
        if self.c.causal:
            position = torch.arange(x.shape[1], device=x.device).repeat(len(x), 1)
            first = torch.searchsorted(self.reach.cummax(1).values, position, right=True)
            spans = kernels.spans(first, self.reach.shape[1])
        elif lazy is not None and self.c.key_padding is not None:
            terms, lazy = [*terms, ((~self.c.key_padding[..., None]).to(lazy.dtype), lazy)], None
        return kernels.matmul(terms, output, start=lazy, depth_spans=spans)


def _measure_folded(c: HeadsCall) -> Tensor:
    keys, offsets, first = shared.sampled_keys(c, kernels.linear)
    probes, length = kernels.per_head(keys, by_head(c, c.query_weight)), c.query.shape[1]
    spans = kernels.spans(first.repeat_interleave(c.heads, 1), length) if c.causal else None
    scores = kernels.matmul([(probes.flatten(1, 2), c.query.mT)], column_spans=spans)
    measure = kernels.scratch(scores, len(scores), c.heads, length)
    cpu.core().max_minus_mean(
        scores.unflatten(1, keys.shape[1:3]), offsets, first.contiguous(), c.query_padding, measure
    )
    return measure


def _lazy_problem(c: HeadsCall, x: Tensor) -> AttendCall:
    """Returns a call with no active row, which gives the lazy rows of x, cut into heads that it can
    take."""
    batch, length, width = x.shape
    dim = next(n for n in range(min(width, MAX_HEAD_DIM), 0, -1) if width % n == 0)
    value = x.unflatten(2, (-1, dim)).transpose(1, 2)
    key = x.new_zeros((batch, length, width // dim, 1)).transpose(1, 2)
    nothing = x.new_empty((batch, width // dim, 0), dtype=torch.int64)
    options = (nothing, None, c.key_padding, None, 1.0, 0.0, c.causal, c.informer, c.backend)
    return AttendCall(key if c.causal else key[:, :, :1], key, value, *options)


def _lazy_rows(c: HeadsCall, x: Tensor) -> Tensor:
    return ops.attend.run(_lazy_problem(c, x))[0].transpose(1, 2).flatten(2).contiguous()


def _lazy_rows_backward(
    c: HeadsCall, index: Tensor, grad_lazy: Tensor, grad_context: Tensor
) -> Tensor:
    """Returns what each unpadded value gets through the lazy rows: [B, 1 or L, E]."""
    value, weight = sources(c)[2], lazy_projection(c)[0]
    grad_mean = kernels.scratch(value, *grad_lazy.shape[:2], value.shape[2])
    kernels.linear_sum([(grad_lazy, weight)], grad_mean)
    if not c.causal:
        valid = value.shape[1] if c.key_padding is None else (~c.key_padding).sum(1).clamp(min=1)
        return ((grad_mean[:, 0] - grad_context.sum((1, 2))).T / valid).T.contiguous()[:, None]
    kernels.place(grad_mean, grad_context.neg_(), index, grad_mean)
    grad_context.neg_()
    call = _lazy_problem(c, grad_mean)
    log_sum = grad_mean.new_empty(call.query_index.shape)
    return ops.gradients(call, call.value, log_sum, call.value)[2].transpose(1, 2).flatten(2)


def _lazy_gradients(c: HeadsCall, mean: Tensor, grad_lazy: Tensor) -> Gradients:
    role = "value" if c.lazy_weight is None else "lazy"
    found = {f"{role}_weight": kernels.weight_gradient(grad_lazy, mean)}
    if lazy_projection(c)[1] is not None:
        share = shared.lazy_share(c).to(ACCUMULATOR[mean.dtype])
        found[f"{role}_bias"] = kernels.matmul([(share.mT, grad_lazy)]).sum((0, 1))
    return found


def _add_query_gradients(
    c: HeadsCall, index: Tensor, grad_active: Tensor, wanted: Collection[str], found: Gradients
) -> None:
    found["query_bias"] = grad_active.sum((0, 1)).flatten()
    if "query_weight" in wanted:
        gradient = kernels.per_head_gradient(grad_active, kernels.gather(c.query, index))
        found["query_weight"] = gradient.flatten(0, 1)
    if "query" in wanted:
        rows, base = kernels.per_head(grad_active, by_head(c, c.query_weight)), found.get("query")
        output = memory.empty(c.query, c.query.shape) if base is None else base
        found["query"] = kernels.place(output, rows, index, base)


def _names(c: HeadsCall) -> tuple[str, str]:
    """Names the arguments that serve as key and as value."""
    key = "query" if c.key is None else "key"
    return key, key if c.value is None else "value"


def _add(found: Gradients, name: str, gradient: Tensor) -> None:
    found[name] = found[name] + gradient if name in found else gradient


def _flat(index: Tensor) -> Tensor:
    """Returns where the active rows lie in a [B, L * H, D] tensor."""
    heads = index.shape[2]
    return (index * heads + torch.arange(heads, device=index.device)).clamp(min=-1)


def _active(x: Tensor, index: Tensor) -> Tensor:
    """Gathers the active rows of a [B, H, L, D] tensor: [B, u, H, D]."""
    return kernels.gather(x.transpose(1, 2).flatten(1, 2), _flat(index))
