"""The argument checks of probsparse.functional. Each error names the argument."""

import itertools
import math
from numbers import Integral, Real

import torch
from torch import Tensor

from . import internals

MAX_HEAD_DIM = 256
FLOATS = (torch.float32, torch.bfloat16, torch.float16, torch.float64)


def tensor(name: str, x: object, like: Tensor | None = None) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(x).__name__}")
    if x.is_nested or x.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor; pad it and pass a padding mask")
    if like is not None and x.device != like.device:
        raise ValueError(f"{name} is on {x.device}, but query is on {like.device}")


def floating(name: str, x: Tensor, axes: tuple[str, ...], like: Tensor | None = None) -> None:
    tensor(name, x, like)
    if x.dim() != len(axes):
        raise ValueError(f"{name} must be [{', '.join(axes)}], not {list(x.shape)}")
    if x.dtype not in FLOATS:
        raise TypeError(f"{name} must be float32, bfloat16, float16 or float64, not {x.dtype}")


def inputs(query: Tensor, key: Tensor, is_causal: bool, grouped: bool = False) -> None:
    _heads("query", query, None)
    _heads("key", key, query, grouped)
    if key.shape[3] != query.shape[3]:
        raise ValueError(f"key has head size {key.shape[3]}, but query has {query.shape[3]}")
    if is_causal and query.shape[2] != key.shape[2]:
        raise ValueError(
            f"is_causal needs equal lengths, but query has {query.shape[2]} and key {key.shape[2]}"
        )


def value(value: Tensor, query: Tensor, key: Tensor, grouped: bool = False) -> None:
    _heads("value", value, query, grouped)
    if value.shape[2] != key.shape[2]:
        raise ValueError(f"value has length {value.shape[2]}, but key has {key.shape[2]}")


def _heads(name: str, x: Tensor, query: Tensor | None, grouped: bool = False) -> None:
    floating(name, x, ("batch", "heads", "length", "dim"), query)
    if not 1 <= x.shape[3] <= MAX_HEAD_DIM:
        raise ValueError(f"{name} has head size {x.shape[3]}; it must be 1 to {MAX_HEAD_DIM}")
    if query is None:
        return
    if x.dtype != query.dtype:
        raise TypeError(f"{name} is {x.dtype}, but query is {query.dtype}")
    divides = grouped and x.shape[1] > 0 and query.shape[1] % x.shape[1] == 0
    if x.shape[0] != query.shape[0] or not (divides or x.shape[1] == query.shape[1]):
        raise ValueError(
            f"{name} has batch and heads {list(x.shape[:2])}, but query has {list(query.shape[:2])}"
        )


def broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    """As torch.broadcast_shapes, whose first call takes a second, and None for a mismatch."""
    result = []
    for sizes in itertools.zip_longest(*[shape[::-1] for shape in shapes], fillvalue=1):
        real = [n for n in sizes if n != 1] or [1]
        if any(n != real[0] for n in real):
            return None
        result.append(real[0])
    return tuple(result[::-1])


def padding(name: str, mask: Tensor | None, rows: Tensor) -> Tensor | None:
    """Returns the mask as the kernels take it."""
    if mask is None:
        return None
    tensor(name, mask, rows)
    if mask.dtype != torch.bool:
        raise TypeError(f"{name} must be boolean, with True for padding, not {mask.dtype}")
    if mask.dim() != 2 or mask.shape[0] != rows.shape[0] or mask.shape[1] != rows.shape[2]:
        raise ValueError(f"{name} must be {[rows.shape[0], rows.shape[2]]}, not {list(mask.shape)}")
    return mask.contiguous()


def integer(name: str, x: int, least: int) -> int:
    if isinstance(x, bool) or not isinstance(x, (int, Integral, torch.SymInt)):
        raise TypeError(f"{name} must be an integer, not {x!r}")
    if x < least:
        raise ValueError(f"{name} must be at least {least}, not {x}")
    return x if isinstance(x, (int, torch.SymInt)) else int(x)


def variant(name: str) -> str:
    if name not in ("standard", "informer", "blocks"):
        raise ValueError(f"variant must be 'standard', 'informer' or 'blocks', not {name!r}")
    return name


def scale(x: float | None, head_dim: int) -> float:
    if x is None:
        return 1 / math.sqrt(head_dim)
    if not isinstance(x, (float, Real)) or not -math.inf < x < math.inf:
        raise ValueError(f"scale must be a finite number, not {x!r}")
    return float(x)


def probability(name: str, p: float) -> float:
    if not isinstance(p, (float, Real)) or not 0 <= p <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {p!r}")
    return float(p)


def generator(x: torch.Generator | None) -> None:
    if x is not None and not isinstance(x, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator, not {type(x).__name__}")


def sample_index(index: Tensor, query: Tensor, key: Tensor) -> Tensor:
    """Returns it as [B or 1, Lq or 1, U], contiguous in its last dimension."""
    _int64("sample_index", index, query)
    batch, length = query.shape[0], query.shape[2]
    shape = (1,) * (3 - index.dim()) + tuple(index.shape)
    if len(shape) != 3 or shape[0] not in (1, batch) or shape[1] not in (1, length):
        raise ValueError(
            f"sample_index must broadcast to [{batch}, {length}, samples], not {list(index.shape)}"
        )
    if shape[2] == 0 and key.shape[2] > 0:
        raise ValueError("sample_index must hold at least one key")
    index = index.reshape(shape)
    if index.stride(1) == 0:  # expanded by the caller: still one shared sample
        index = index[:, :1]
    index = index if index.stride(2) == 1 else index.contiguous()
    holds(
        (index >= 0) & (index < key.shape[2]), "sample_index names a key out of range", IndexError
    )
    return index


def query_index(index: Tensor, query: Tensor) -> Tensor:
    """Returns it sorted, as the kernels take it."""
    _int64("query_index", index, query)
    if index.dim() != 3 or index.shape[:2] != query.shape[:2]:
        raise ValueError(
            f"query_index must be [{query.shape[0]}, {query.shape[1]}, count], "
            f"not {list(index.shape)}"
        )
    holds(
        (index >= -1) & (index < query.shape[2]),
        "query_index names a query out of range (-1 marks an unused slot)",
        IndexError,
    )
    index = index.sort(-1).values.contiguous()
    holds(
        (index[..., 1:] != index[..., :-1]) | (index[..., 1:] < 0),
        "query_index names a query twice",
    )
    return index


def _int64(name: str, index: Tensor, query: Tensor) -> None:
    tensor(name, index, query)
    if index.dtype != torch.int64:
        raise TypeError(f"{name} must be int64, not {index.dtype}")


def is_ordinary(x: Tensor) -> bool:
    """Whether it is dense, and of no subclass that may give operations a meaning of its own."""
    kinds = (Tensor, torch.nn.Parameter, internals.FakeTensor)
    return type(x) in kinds and x.layout == torch.strided and not x.is_nested


def can_read(x: Tensor) -> bool:
    """Whether Python may look at the values: not while a graph is being traced or captured."""
    if torch.compiler.is_compiling() or x.is_meta or isinstance(x, internals.FakeTensor):
        return False
    return not (x.is_cuda and torch.cuda.is_current_stream_capturing())


def holds(condition: Tensor, message: str, error: type[Exception] = ValueError) -> None:
    """Raises unless every element is true. In a graph, the check becomes a part of the graph."""
    if not can_read(condition):
        internals.assert_in_graph(condition.all(), message)
    elif not internals.unwrapped(condition).all():
        raise error(message)
