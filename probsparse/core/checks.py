"""The argument checks. Each error names the argument."""

import itertools
from numbers import Integral, Real

import torch
from torch import Tensor

from . import tracing
from .tensors import ACCUMULATOR, autocast_dtype, autocasting

MAX_HEAD_DIM = 256  # The kernels' tiles are sized for no more.
INTERVALS = "a sliding window, chunks or packed sequences"
_NAMES = ("query", "key", "value")
_AXES = ("batch", "heads", "length", "dim")


def tensor(name: str, x: object, like: Tensor | None = None, axes: tuple[str, ...] = ()) -> None:
    """Checks that an argument is a tensor that we can take.

    With `axes`, the tensor must have those, and a floating dtype.
    """
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(x).__name__}")
    if x.is_nested or x.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor; pad it and pass a padding mask")
    if like is not None and x.device != like.device:
        raise ValueError(f"{name} is on {x.device}, but query is on {like.device}")
    if axes and x.dim() != len(axes):
        raise ValueError(f"{name} must be [{', '.join(axes)}], not {list(x.shape)}")
    if axes and x.dtype not in ACCUMULATOR:
        raise TypeError(f"{name} must be float32, bfloat16, float16 or float64, not {x.dtype}")


def inputs(*tensors: Tensor, grouped: bool = False) -> tuple[Tensor, ...]:
    """Checks the query, the key and perhaps the value, and returns them as autocast has them. With
    `grouped`, a head of the key or value may serve a run of query heads."""
    if isinstance(tensors[0], Tensor) and autocasting(tensors[0]):
        tensors = tuple(x.to(autocast_dtype(x)) if isinstance(x, Tensor) else x for x in tensors)
    query, key, value = tensors[0], tensors[1], tensors[-1]
    shapes = []
    for name, x in zip(_NAMES, tensors, strict=False):
        tensor(name, x, None if x is query else query, _AXES)
        shapes.append(x.shape)
        (batch, heads, _, dim), wanted = shapes[-1], shapes[0]
        if not 1 <= dim <= MAX_HEAD_DIM:
            raise ValueError(f"{name} has head size {dim}; it must be 1 to {MAX_HEAD_DIM}")
        if x.dtype != query.dtype:
            raise TypeError(f"{name} is {x.dtype}, but query is {query.dtype}")
        divides = grouped and heads > 0 and wanted[1] % heads == 0
        if batch != wanted[0] or not (divides or heads == wanted[1]):
            raise ValueError(
                f"{name} has batch and heads {[batch, heads]}, but query has {list(wanted[:2])}"
            )
    if shapes[1][3] != wanted[3]:
        raise ValueError(f"key has head size {key.shape[3]}, but query has {query.shape[3]}")
    if shapes[-1][2] != shapes[1][2]:
        raise ValueError(f"value has length {value.shape[2]}, but key has {key.shape[2]}")
    return tensors


def sinks(x: Tensor, query: Tensor, heads: int) -> Tensor:
    """Checks the sinks, and returns them as [1, H] in the dtype that sums are kept in."""
    tensor("sinks", x, query, ("heads",))
    if x.shape[0] != heads:
        raise ValueError(f"sinks must be [{heads}], one for each head, not {list(x.shape)}")
    return x.to(ACCUMULATOR[query.dtype])[None]


def too_wide(head_dim: int) -> str:
    """Says why a model's layer with such heads stays dense, if it must."""
    return f"it has head size {head_dim}, above {MAX_HEAD_DIM}" if head_dim > MAX_HEAD_DIM else ""


def needs_blocks(feature: str) -> str:
    return f"this variant of probsparse attention cannot honour {feature}; variant='blocks' can"


def broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    """Returns the broadcast shape, or None for a mismatch.

    torch.broadcast_shapes takes a second on its first call.
    """
    result = []
    for sizes in itertools.zip_longest(*[shape[::-1] for shape in shapes], fillvalue=1):
        real = [n for n in sizes if n != 1] or [1]
        if any(n != real[0] for n in real):
            return None
        result.append(real[0])
    return tuple(result[::-1])


def integer(name: str, x: int, least: int) -> int:
    if isinstance(x, bool) or not isinstance(x, (int, Integral, torch.SymInt)):
        raise TypeError(f"{name} must be an integer, not {x!r}")
    if x < least:
        raise ValueError(f"{name} must be at least {least}, not {x}")
    return x if isinstance(x, (int, torch.SymInt)) else int(x)


def probability(name: str, p: float) -> float:
    if not isinstance(p, (float, Real)) or not 0 <= p <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {p!r}")
    return float(p)


def holds(condition: Tensor, message: str, error: type[Exception] = ValueError) -> None:
    """Raises unless every element is true. In a graph, the check becomes a part of the graph."""
    if not tracing.can_read(condition):
        torch._assert_async(condition.all(), message)
    elif not tracing.unwrapped(condition).all():
        raise error(message)


def run_of_keys(keys: slice, length: int) -> range:
    if not isinstance(keys, slice) or keys.step not in (None, 1):
        raise TypeError(f"exact_keys must be a slice without a step, not {keys!r}")
    return range(length)[keys]
