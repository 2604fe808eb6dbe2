"""Builds an attention op with its backward op, for any variant."""

import math
import typing
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import memory
from .ops import NO_SECOND_DERIVATIVE, Gradient, Op, backward_mode, call_type, narrowed
from .tensors import widen

Gradients = tuple[Tensor, Tensor, Tensor]  # of the query, the key and the value


def attention_op(
    name: str,
    kind: Any,
    run: Callable[[Any], tuple[Tensor, Tensor]],
    fake: Callable[[Any], Any],
    *,
    gradients: Callable[..., Gradients],
    definition: Callable[[Any], Tensor],
    scores: Callable[[Any], int],
) -> Op:
    """Builds the op and its backward op.

    The op gives the output and each computed row's `log_sum`: the base-2 logarithm of its softmax's
    sum, or 0 for an unused slot. The definition gives None for that.

    Its call starts with the query, key and value, and may have `sinks`. `gradients` takes the call,
    both results and the output's gradient. `scores` counts the scores of a call.
    """
    fields, at = list(typing.get_type_hints(kind).items()), kind._fields.index("backend")
    sinks = kind._fields.index("sinks") if "sinks" in kind._fields else None
    saved = [(x, Tensor) for x in ("output", "log_sum", "grad_output")]
    backward_kind = call_type([*fields[:at], *saved, *fields[at:]], kind._field_defaults.values())

    def run_backward(call: Any) -> Gradients:
        return gradients(narrowed(call, kind), call.output, call.log_sum, call.grad_output)

    backward = Op(
        f"{name}_backward",
        backward_kind,
        run_backward,
        lambda c: tuple(memory.empty_rows(x, x.shape[3]) for x in (c.query, c.key, c.value)),
        gradient=NO_SECOND_DERIVATIVE,
        multiplications=lambda c: scores(c) * (3 * c.key.shape[3] + 2 * c.value.shape[3]),
    )

    def differentiate(c: Any, results: list[Tensor], given: list[Tensor], wanted: list[int]) -> Any:
        (output, log_sum), (grad_output,) = results, given
        if (mode := backward_mode(output, grad_output)).eager:
            found = dict(enumerate(gradients(c, output, log_sum, grad_output)))
        else:
            call = backward_kind(
                **c._asdict(), output=output, log_sum=log_sum, grad_output=grad_output
            )
            found = dict(enumerate(backward(call, mode)))
        if sinks is not None and sinks in wanted:
            grad_sinks = _gradient_of_sinks(c.sinks, output, log_sum, grad_output)
            # The sum of nothing ties it to the backward op, which refuses a second derivative.
            found[sinks] = (
                grad_sinks + found[0][:0].sum() if torch.is_grad_enabled() else grad_sinks
            )
        return found

    return Op(
        name,
        kind,
        run,
        fake,
        definition=lambda c: (definition(c), None),
        gradient=Gradient(differentiate, results=1, saved=slice(None)),
        multiplications=lambda c: scores(c) * (c.key.shape[3] + c.value.shape[3]),
    )


def add_sinks(sinks: Tensor, output: Tensor, log_sum: Tensor) -> None:
    """Adds the sinks to both results, in place.

    A sink is one more score in each row, with a value of 0. Since both results then count it, the
    backward kernels need not know of it.
    """
    bits = sinks[..., None] * math.log2(math.e)
    output.mul_(((log_sum - bits) * math.log(2)).sigmoid()[..., None])
    log_sum.copy_(log_sum.logaddexp2(bits))


def _gradient_of_sinks(sinks: Tensor, output: Tensor, log_sum: Tensor, given: Tensor) -> Tensor:
    weight = (sinks[..., None] - log_sum * math.log(2)).exp()
    # A padded row's output is 0, and its gradient may hold anything.
    products = (widen(output) * given).masked_fill(output == 0, 0).sum(3)
    return -(weight * products).sum(2).sum_to_size(sinks.shape)
