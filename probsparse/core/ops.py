"""The one way in which a stage becomes a torch.library op, and the routes by which it is run."""

import collections
import itertools
import operator
import sys
import typing
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from . import batching, tracing

_SCHEMA_TYPES = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    int: "SymInt",
    list[int]: "int[]",
    list[Tensor]: "Tensor[]",
    tuple[Tensor, Tensor]: "(Tensor, Tensor)",
    tuple[Tensor, Tensor, Tensor]: "(Tensor, Tensor, Tensor)",
}
_TAGS = (torch.Tag.pt2_compliant_tag, torch.Tag.needs_fixed_stride_order)
_flop_formulas: dict[object, Callable[..., int]] = {}


class Gradient(NamedTuple):
    """How an op is differentiated."""

    # It takes the call, the saved results, their gradients and the places of the fields that want
    # one. It returns the gradients by place.
    backward: Callable[[Any, list[Tensor], list[Tensor], list[int]], dict[int, Tensor]]
    results: int  # how many of the leading results have gradients
    saved: slice  # the results that the backward pass needs


def _refuse(*_: object) -> dict[int, Tensor]:
    raise RuntimeError(
        "the fused probsparse kernels have no second derivative; run the forward pass under "
        "probsparse.use_backend('reference')"
    )


NO_SECOND_DERIVATIVE = Gradient(_refuse, results=sys.maxsize, saved=slice(0))


class Op:
    """A stage, whose arguments are the fields of a NamedTuple, its *call*.

    Those fields are the op's schema. Exported programs hold it, so a field may only be added at the
    end, with a default. `backend` is a field, so that the backward pass runs where the forward did.

    Args:
        run: allocates the results, and has the backend's kernel fill them.
        fake: only allocates them.
        definition: the same in plain PyTorch, which is what the reference backend runs.
        gradient: without one, the caller detaches the tensors.
        multiplications: for the flop counter. As in torch's formulas, only matmuls count, masks
            save nothing, and a backward pass counts the scores that it computes again.
        batched: whether each tensor starts with the batch, or with 1 in its place.
    """

    def __init__(
        self,
        name: str,
        kind: Any,
        run: Callable[[Any], Any],
        fake: Callable[[Any], Any],
        *,
        definition: Callable[[Any], Any] | None = None,
        gradient: Gradient | None = None,
        multiplications: Callable[[Any], int] | None = None,
        batched: bool = True,
        tags: tuple[torch.Tag, ...] = (),
    ) -> None:
        self.name, self.run, self.definition = name, run, definition
        fields, defaults = typing.get_type_hints(kind), kind._field_defaults
        arguments = ", ".join(
            f"{_SCHEMA_TYPES.get(x) or x.__name__} {field}"
            + (f"={defaults[field]!r}" if field in defaults else "")
            for field, x in fields.items()
        )
        returns = _SCHEMA_TYPES[typing.get_type_hints(run)["return"]]
        qualified = f"probsparse::{name}"
        torch.library.define(qualified, f"({arguments}) -> {returns}", tags=(*_TAGS, *tags))
        torch.library.impl(qualified, ("cpu", "cuda"), _taking_fields(run, kind))
        torch.library.register_fake(qualified, _taking_fields(fake, kind))
        packet = getattr(torch.ops.probsparse, name)
        self.dispatched = self.transformable = packet.default
        torch.library.register_vmap(qualified, batching.vmap_rule(packet.default, batched))
        self.direct: Callable[..., Any] | None = None
        if gradient:
            self._register_autograd(kind, gradient)
        if multiplications:
            _flop_formulas[packet] = lambda *x, **_: 2 * multiplications(kind(*x))
            _register_flop_formulas()

    def __call__(self, call: Any, mode: tracing.Mode) -> Any:
        if self.definition is not None and call.backend == "reference":
            return self.definition(call)
        if mode.eager:  # the dispatcher would take longer than the kernels do on a short sequence
            if self.direct and torch.is_grad_enabled() and _wants_gradient(call):
                return self.direct(*call)
            return self.run(call)
        if not mode.compiled:
            _register_flop_formulas()
        return (self.transformable if mode.transformed else self.dispatched)(*call)

    def _register_autograd(self, kind: Any, gradient: Gradient) -> None:
        run, dispatched = self.run, self.dispatched
        types = typing.get_type_hints(kind).values()
        is_tensor = [x in (Tensor, Tensor | None) for x in types]
        is_option, count = [not x for x in is_tensor], sum(is_tensor)
        # This is where each field lies among the tensors, followed by the options.
        grouped = sorted(range(len(is_option)), key=is_option.__getitem__)
        in_order = operator.itemgetter(*map(grouped.index, range(len(grouped))))

        def save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
            if gradient is not NO_SECOND_DERIVATIVE:
                tensors = itertools.compress(inputs, is_tensor)
                ctx.save_for_backward(*tensors, *output[gradient.saved])
                ctx.options = tuple(itertools.compress(inputs, is_option))
                ctx.shapes = list(map(Tensor.size, output[: gradient.results]))
                ctx.mark_non_differentiable(*output[gradient.results :])
                ctx.set_materialize_grads(False)

        def differentiate(ctx: Any, *given: Any) -> tuple[Tensor | None, ...]:
            if gradient is NO_SECOND_DERIVATIVE:
                _refuse()
            if isinstance(given[0], list):  # the gradients of a Tensor[] come as one
                given = tuple(given[0])
            saved, needs = ctx.saved_tensors, ctx.needs_input_grad
            call, kept = kind._make(in_order(saved[:count] + ctx.options)), list(saved[count:])
            wanted = list(itertools.compress(itertools.count(), needs))
            pairs = zip(given, ctx.shapes, strict=False)
            found = batching.over_batched_gradients(
                lambda gradients: gradient.backward(call, kept, gradients, wanted),
                [saved[0].new_zeros(shape) if x is None else x for x, shape in pairs],
            )
            return tuple(map(found.get, range(len(needs))))

        class Direct(torch.autograd.Function):
            @staticmethod
            def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, ...]:
                save(ctx, inputs, results := run(kind._make(inputs)))
                return tuple(results)

            backward = staticmethod(differentiate)

        class Transformable(torch.autograd.Function):
            """torch.func takes autograd only in this form, which is slower to call."""

            generate_vmap_rule = True

            @staticmethod
            def forward(*inputs: Any) -> tuple[Tensor, ...]:
                return tuple(dispatched(*inputs))

            @staticmethod
            def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
                save(ctx, inputs, output)
                ctx.set_materialize_grads(True)  # torch 2.6 cannot map over a gradient of None

            backward = staticmethod(differentiate)

        torch.library.register_autograd(dispatched, differentiate, setup_context=save)
        # Function.apply's own Python serves torch.func alone, so the direct route goes around it.
        self.direct = super(torch.autograd.Function, Direct).apply
        self.transformable = Transformable.apply


def call_type(fields: Sequence[tuple[str, Any]], defaults: Iterable[Any] = ()) -> Any:
    """Returns the type of a backward op's call, whose fields follow from those of its
    forward op."""
    kind = collections.namedtuple("BackwardCall", list(dict(fields)), defaults=defaults)  # type: ignore[misc]
    kind.__annotations__ = dict(fields)
    return kind


def narrowed(call: Any, kind: Any) -> Any:
    """Returns a call of that kind, from a wider call's fields of the same names."""
    return kind._make(getattr(call, name) for name in kind._fields)


def backward_mode(*tensors: Tensor) -> tracing.Mode:
    """Returns the mode of a backward op.

    With create_graph, the dispatcher refuses a second derivative.
    """
    mode = tracing.mode(*tensors)
    return mode._replace(eager=False) if torch.is_grad_enabled() else mode


def _wants_gradient(call: Any) -> bool:
    # A generator would cost a Python call for each field.
    return any(map(getattr, call, itertools.repeat("requires_grad"), itertools.repeat(False)))


def _taking_fields(function: Callable[[Any], Any], kind: Any) -> Callable[..., Any]:
    def taking_fields(*fields: Any) -> Any:
        _register_flop_formulas()
        return function(kind(*fields))

    return taking_fields


def _register_flop_formulas() -> None:
    """Tells torch's flop counter of our ops.

    Importing torch's counter imports Triton, so this waits until someone else has done that. A
    counter that is already running has its own copy of the formulas.
    """
    if counter := sys.modules.get("torch.utils.flop_counter"):
        running = [getattr(x, "counter", None) for x in _get_current_dispatch_mode_stack()]
        for owner in (counter, *running):
            for packet, formula in _flop_formulas.items():
                getattr(owner, "flop_registry", {}).setdefault(packet, formula)
