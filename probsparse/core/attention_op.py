"""Builds an attention op with its backward op, for any variant."""

import typing
from collections.abc import Callable
from typing import Any

from torch import Tensor

from . import memory
from .ops import NO_SECOND_DERIVATIVE, Gradient, Op, backward_mode, call_type

Gradients = tuple[Tensor, Tensor, Tensor]  # of the query, the key and the value


def attention_op(
    name: str, kind: Any, run: Callable[[Any], tuple[Tensor, Tensor]], fake: Callable[[Any], Any],
    *, gradients: Callable[..., Gradients], definition: Callable[[Any], Tensor],
    scores: Callable[[Any], int],
) -> Op:  # fmt: skip
    """The op gives the output and each computed row's `log_sum`: the base-2 logarithm of its
    softmax's sum, or 0 for an unused slot. The definition gives None for that.

    Its call starts with the query, key and value, and ends with the backend. `gradients` takes the
    call, both results and the output's gradient. `scores` counts the scores of a call.
    """
    *inputs, backend = typing.get_type_hints(kind).items()
    saved = [(x, Tensor) for x in ("output", "log_sum", "grad_output")]
    backward_kind = call_type([*inputs, *saved, backend])

    def run_backward(b: Any) -> Gradients:
        return gradients(kind(*b[: len(inputs)], b.backend), b.output, b.log_sum, b.grad_output)

    backward = Op(
        f"{name}_backward", backward_kind, run_backward,
        lambda c: tuple(memory.empty_rows(x, x.shape[3]) for x in (c.query, c.key, c.value)),
        gradient=NO_SECOND_DERIVATIVE,
        multiplications=lambda c: scores(c) * (3 * c.key.shape[3] + 2 * c.value.shape[3]),
    )  # fmt: skip

    def differentiate(c: Any, results: list[Tensor], given: list[Tensor], _: object) -> Any:
        if (mode := backward_mode(results[0], given[0])).eager:
            return dict(enumerate(gradients(c, *results, *given)))
        return dict(enumerate(backward(backward_kind(*c[:-1], *results, *given, c.backend), mode)))

    return Op(
        name, kind, run, fake,
        definition=lambda c: (definition(c), None),
        gradient=Gradient(differentiate, results=1, saved=slice(None)),
        multiplications=lambda c: scores(c) * (c.key.shape[3] + c.value.shape[3]),
    )  # fmt: skip
