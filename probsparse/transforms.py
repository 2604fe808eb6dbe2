"""What the ops need under torch.func: rules for vmap, and autograd in the form that it takes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import internals


def active() -> bool:
    """Whether a torch.func transform or forward-mode differentiation is under way."""
    return internals.in_func_transform() or internals.in_forward_mode()


def fold_into_batch(op: Callable[..., Any]) -> Callable[..., tuple[Any, Any]]:
    """The vmap rule of an op whose tensors all start with the batch, or with 1 in its place."""

    def rule(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> tuple[Any, Any]:
        count = info.batch_size
        mapped = [
            x if not isinstance(x, Tensor) else x.expand(count, *x.shape) if dim is None
            else x.movedim(dim, 0)
            for x, dim in zip(arguments, dims, strict=True)
        ]  # fmt: skip
        batch = mapped[0].shape[1]

        def run(pick: Callable[[Tensor], Tensor]) -> tuple[Tensor, ...]:
            results = op(*[_packed(pick(x)) if isinstance(x, Tensor) else x for x in mapped])
            return (results,) if isinstance(results, Tensor) else results

        if any(isinstance(x, Tensor) and x.dim() == 1 for x in mapped):
            # That is the dropout's seed, and the dropout depends on the place in the batch.
            items = [run(lambda x, i=i: x[i]) for i in range(count)]  # type: ignore[misc]
            outputs = [torch.stack(parts) for parts in zip(*items, strict=True)]
        else:
            folded = run(lambda x: x.expand(count, batch, *x.shape[2:]).flatten(0, 1))
            outputs = [x.unflatten(0, (count, batch)) for x in folded]
        return (outputs[0], 0) if len(outputs) == 1 else (tuple(outputs), (0,) * len(outputs))

    return rule


def _packed(x: Tensor) -> Tensor:
    """The kernels take any strides in the four-dimensional tensors alone."""
    return x if x.dim() == 4 else x.contiguous()


def function(
    op: Callable[..., Any], save: Callable[..., None], backward: Callable[..., Any]
) -> Callable[..., Any]:
    """The op with the given autograd. torch.library's own does not work under a transform."""

    class Transformable(torch.autograd.Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(*arguments: Any) -> Any:
            return op(*arguments)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            save(ctx, inputs, output)
            ctx.set_materialize_grads(True)  # torch 2.6 cannot map over a gradient of None

        @staticmethod
        def backward(ctx: Any, *gradients: Any) -> Any:
            return backward(ctx, *gradients)

    return Transformable.apply
