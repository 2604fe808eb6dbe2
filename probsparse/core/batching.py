"""Runs an op over one more batch dimension: that of torch.func.vmap, or of is_grads_batched."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

_LEVEL = 1  # of the outermost vmap


def vmap_rule(op: Callable[..., Any], batched: bool) -> Callable[..., tuple[Any, Any]]:
    """Returns an op's rule for vmap.

    With `batched`, vmap's items join the op's own batch. Otherwise each gets its own call.
    """

    def rule(info: Any, dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
        count = info.batch_size

        def items_first(x: Any, dim: int | None) -> Any:
            if not isinstance(x, Tensor):
                return x
            return x.expand(count, *x.shape) if dim is None else x.movedim(dim, 0)

        def run(take: Callable[[Tensor], Tensor]) -> Any:
            return op(*tree_map_only(Tensor, lambda x: _packed(take(x)), mapped))

        mapped = tree_map(items_first, arguments, dims)
        # A scalar is the dropout's seed, and what that drops depends on the place in the batch.
        if not batched or any(isinstance(x, Tensor) and x.dim() == 1 for x in mapped):
            results = _stacked([run(lambda x, i=i: x[i]) for i in range(count)])  # type: ignore[misc]
        else:
            batch = mapped[0].shape[1]
            joined = run(lambda x: x.expand(count, batch, *x.shape[2:]).flatten(0, 1))
            results = tree_map(lambda x: x.unflatten(0, (count, batch)), joined)
        return results, tree_map(lambda _: 0, results)

    return rule


def over_batched_gradients(backward: Callable[[list[Tensor]], Any], gradients: list[Tensor]) -> Any:
    """Runs a backward pass for each of a batch of gradients.

    `is_grads_batched=True` uses torch's older vmap, for which no rule can be registered.
    """
    if not any(map(torch._C._functorch.is_legacy_batchedtensor, gradients)):
        return backward(gradients)
    rows = [torch._remove_batch_dim(x, _LEVEL, 1, 0) for x in gradients]
    items = [backward([x[i % len(x)] for x in rows]) for i in range(max(map(len, rows)))]
    return tree_map(lambda x: torch._add_batch_dim(x, 0, _LEVEL), _stacked(items))


def _stacked(items: list[Any]) -> Any:
    return tree_map(lambda *parts: torch.stack(parts), *items)


def _packed(x: Tensor) -> Tensor:
    """Makes a tensor contiguous where the kernels need that.

    The kernels take any strides in the four-dimensional tensors alone.
    """
    return x if x.dim() == 4 else x.contiguous()
