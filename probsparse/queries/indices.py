"""Checks the indices that a user passes, and gives them the form that the kernels take."""

import torch
from torch import Tensor

from ..core.checks import holds, tensor


def sample_index(index: Tensor, query: Tensor, key: Tensor) -> Tensor:
    """Returns the index as [B or 1, Lq or 1, U], contiguous in its last dimension."""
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
    """Returns the index sorted."""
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
