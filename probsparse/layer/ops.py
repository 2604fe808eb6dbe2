"""The CPU's steps as torch.library ops, with fake kernels and autograd."""

import typing
from collections.abc import Callable, Collection, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .. import ops
from ..backends.reference import accumulator
from . import cpu_steps, steps
from .steps import Attending, Putting

Arguments = TypeVar("Arguments", Attending, Putting)
Forward = Callable[[Arguments], list[Tensor]]
Backward = Callable[
    [Arguments, Sequence[Tensor], Sequence[Tensor], Collection[str]], cpu_steps.Gradients
]
_SCHEMA = {Tensor: "Tensor", Tensor | None: "Tensor?", int: "SymInt"}


class Step(Generic[Arguments]):
    """The first `results` tensors that `forward` returns have gradients, and the others are kept
    for `backward`. `fake` allocates the same without computing."""

    def __init__(
        self,
        kind: type[Arguments],
        plain: Forward[Arguments],
        forward: Forward[Arguments],
        backward: Backward[Arguments],
        fake: Forward[Arguments],
        results: int,
    ) -> None:
        self.kind: type[Arguments] = kind
        self.plain: Forward[Arguments] = plain
        self.forward: Forward[Arguments] = forward
        self.backward: Backward[Arguments] = backward
        self.results = results
        fields = typing.get_type_hints(kind).items()
        schema = ", ".join(f"{_SCHEMA.get(x) or x.__name__} {name}" for name, x in fields)
        name = forward.__name__
        self.op = ops.define(name, f"({schema}) -> Tensor[]", self.run, lambda *x: fake(kind(*x)))
        self.backward_op = ops.define(
            f"{name}_backward",
            f"(Tensor[] kept, Tensor[] gradients, int[] wanted, {schema}) -> Tensor[]",
            self.run_backward,
            lambda _, __, wanted, *x: [x[i].new_empty(x[i].shape) for i in wanted],
        )
        torch.library.register_autograd(self.op, self.differentiate, setup_context=self.save)
        torch.library.register_autograd(self.backward_op, ops.refuse_second_order)

    def __call__(self, arguments: Arguments, fused: bool) -> Sequence[Tensor]:
        if not fused:
            return self.plain(arguments)
        if not ops.unobserved(*[x for x in arguments if isinstance(x, Tensor)]):
            return self.op(*arguments)
        if not torch.is_grad_enabled():
            return self.forward(arguments)
        return _Direct.apply(*arguments, self)

    def run(self, *arguments: Any) -> list[Tensor]:
        with torch.no_grad():
            return [x.contiguous() for x in self.forward(self.kind(*arguments))]

    def run_backward(
        self, kept: list[Tensor], gradients: list[Tensor], wanted: list[int], *arguments: Any
    ) -> list[Tensor]:
        names = {self.kind._fields[i]: arguments[i].dtype for i in wanted}
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            found = self.backward(self.kind(*arguments), kept, gradients, names)
        return [found[name].to(dtype).contiguous() for name, dtype in names.items()]

    def save(self, ctx: Any, inputs: tuple[Any, ...], output: Sequence[Tensor]) -> None:
        kept = output[self.results :]
        ctx.options = [x for x in inputs if not (x is None or isinstance(x, Tensor))]
        ctx.save_for_backward(*inputs[: -len(ctx.options)], *kept)
        ctx.shapes = [x.shape for x in output[: self.results]]
        ctx.mark_non_differentiable(*kept)
        ctx.set_materialize_grads(False)

    def differentiate(self, ctx: Any, given: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
        saved, fields = ctx.saved_tensors, len(self.kind._fields)
        count = fields - len(ctx.options)
        gradients = [
            saved[0].new_zeros(shape) if x is None else x
            for x, shape in zip(given, ctx.shapes, strict=False)
        ]
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad) if needed]
        direct = not torch.is_grad_enabled() and ops.unobserved(*gradients)
        found = (self.run_backward if direct else self.backward_op)(
            list(saved[count:]), gradients, wanted, *saved[:count], *ctx.options
        )
        by_place = dict(zip(wanted, found, strict=True))
        return tuple(by_place.get(i) for i in range(fields))


class _Direct(torch.autograd.Function):
    """A step without the dispatcher. The last argument is the step."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        *inputs, ctx.step = arguments
        ctx.step.save(ctx, inputs, output := ctx.step.run(*inputs))
        return tuple(output)

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        return (*ctx.step.differentiate(ctx, given), None)


def _active_rows(c: Attending, width: int, dtype: torch.dtype, spare: int = 0) -> Tensor:
    return c.query.new_empty((c.query.shape[0], c.slots + spare, c.heads, width), dtype=dtype)


def _index(c: Attending) -> Tensor:
    return c.query.new_empty((c.query.shape[0], c.slots, c.heads), dtype=torch.int64)


def _fake_folded(c: Attending) -> list[Tensor]:
    value, wide = steps.sources(c)[2], accumulator(c.query.dtype)
    lazy = (value.shape[0], value.shape[1] if c.causal else 1)
    return [
        _active_rows(c, c.value_weight.shape[0] // c.heads, value.dtype),
        value.new_empty((*lazy, steps.lazy_projection(c)[0].shape[0])),
        _index(c),
        _active_rows(c, c.query_weight.shape[0] // c.heads, wide),
        _active_rows(c, value.shape[2], wide),
        _active_rows(c, 1, wide),
        value.new_empty((*lazy, value.shape[2])),
    ]


def _fake_partly(c: Attending) -> list[Tensor]:
    query, key, _ = steps.sources(c)
    dim, value_dim = (x.shape[0] // c.heads for x in (c.key_weight, c.value_weight))
    batch, queries = query.shape[0], c.slots + 1 if c.compact else query.shape[1]
    return [
        _active_rows(c, value_dim, query.dtype) if c.compact else query.new_empty(0),
        query.new_empty((batch, 1 if c.compact else queries, c.heads * value_dim)),
        _index(c),
        query.new_empty((batch, queries, c.heads, dim)),
        query.new_empty((batch, key.shape[1], c.heads, dim)),
        query.new_empty((batch, key.shape[1], c.heads, value_dim)),
        _active_rows(c, value_dim, query.dtype, spare=1 if c.compact else 0),
        query.new_empty((batch, c.heads, c.slots), dtype=accumulator(query.dtype)),
    ]


def _fake_put(c: Putting) -> list[Tensor]:
    batch, _, width = c.base.shape
    return [
        c.base.new_empty((batch, c.length, width) if c.batch_first else (c.length, batch, width))
    ]


attend_folded = Step(
    Attending, steps.attend_folded,
    cpu_steps.attend_folded, cpu_steps.attend_folded_backward, _fake_folded, results=2,
)  # fmt: skip
attend_partly = Step(
    Attending, steps.attend_partly,
    cpu_steps.attend_partly, cpu_steps.attend_partly_backward, _fake_partly, results=2,
)  # fmt: skip
put = Step(Putting, steps.put, cpu_steps.put, cpu_steps.put_backward, _fake_put, results=1)
