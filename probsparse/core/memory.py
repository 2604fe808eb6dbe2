"""Allocates large CPU tensors without paying for fresh pages on every call.

The C library hands a large block back to the system when it is freed, and the system clears each
page when it is next touched. That takes longer than our kernels take to fill it. So the storages
of the latest results are remembered, and one that nothing else holds any more is used again.
"""

import contextlib
import functools
import math
import os
import sys
import threading
import weakref
from collections.abc import Sequence

import torch
from torch import Tensor, UntypedStorage

from . import cpu, tracing
from .family import UnavailableError

_SMALLEST = 1 << 20  # bytes; the C library itself reuses smaller blocks
_MOST_STORAGES = 48  # Each allocation looks through them.
_recent: list[UntypedStorage] = []  # the latest comes last
# Nobody waits for the lock, so a thread cannot hang on one that was held when its process forked.
_lock = threading.Lock()


def empty(
    like: Tensor,
    shape: Sequence[int],
    dtype: torch.dtype | None = None,
    strides: Sequence[int] = (),
) -> Tensor:
    """Allocates as like.new_empty does, or as like.new_empty_strided does for strides that leave no
    gaps."""
    dtype = dtype or like.dtype
    if (
        type(like) not in tracing.PLAIN_TYPES
        or not like.is_cpu
        or (size := math.prod(shape) * dtype.itemsize) < _SMALLEST
        or torch.are_deterministic_algorithms_enabled()  # under which torch fills fresh memory
    ):
        if strides:
            return like.new_empty_strided(shape, strides, dtype=dtype)
        return like.new_empty(*shape, dtype=dtype)  # torch parses a tuple more slowly
    _forget_spent()
    if size > _limit() or not _lock.acquire(blocking=False):
        return like.new_empty(0, dtype=dtype).set_(_fresh(size), 0, shape, strides)
    try:
        result = like.new_empty(0, dtype=dtype).set_(_storage(size), 0, shape, strides)
    finally:
        _lock.release()
    weakref.finalize(result, _forget_spent)
    return result


def fresh(like: Tensor, shape: Sequence[int]) -> Tensor:
    """Allocates a tensor that lives long, as like.new_empty does.

    A large one on the CPU gets huge pages.
    """
    result = like.new_empty(shape)
    if result.is_cpu and result.nbytes >= _SMALLEST:
        with contextlib.suppress(UnavailableError):
            cpu.core().request_huge_pages(result.data_ptr(), result.nbytes)
    return result


def empty_rows(
    like: Tensor, dim: int, heads: int | None = None, dtype: torch.dtype | None = None
) -> Tensor:
    """Allocates [B, H, L, dim] in the layout of `like`, so that merging the heads again needs no
    copy."""
    (batch, own_heads, length, _), (_, head_stride, row_stride, _) = like.shape, like.stride()
    heads = own_heads if heads is None else heads
    strides = (length * heads * dim, dim, heads * dim, 1) if head_stride < row_stride else ()
    return empty(like, (batch, heads, length, dim), dtype, strides)


def _storage(size: int) -> UntypedStorage:
    for i in reversed(range(len(_recent))):
        if _recent[i].nbytes() == size and _holders(_recent, i) == _holders_when_idle():
            _recent.append(_recent.pop(i))
            return _recent[-1]
    room = _limit() - size
    while len(_recent) >= _MOST_STORAGES or sum(x.nbytes() for x in _recent) > room:
        del _recent[0]
    _recent.append(_fresh(size))
    return _recent[-1]


def _fresh(size: int) -> UntypedStorage:
    storage = UntypedStorage(size, device="cpu")
    cpu.core().request_huge_pages(storage.data_ptr(), size)
    return storage


def _forget_spent() -> None:
    """Forgets the storages that cannot be reused.

    Another process may read a storage in shared memory, which also holds a file descriptor. And
    `numpy()` fixes a storage's size. This runs before each allocation, and as a result is freed.
    """
    if _lock.acquire(blocking=False):
        try:
            _recent[:] = [x for x in _recent if x.resizable() and not x.is_shared()]
        finally:
            _lock.release()


def _holders(storages: list[UntypedStorage], i: int) -> tuple[int, int]:
    """Counts a storage's holders.

    Tensors hold a storage in C++, and Python code may hold it by itself.
    """
    return torch._C._storage_Use_Count(storages[i]._cdata), sys.getrefcount(storages[i])


@functools.cache
def _holders_when_idle() -> tuple[int, int]:
    return _holders([UntypedStorage(1, device="cpu")], 0)


@functools.cache
def _limit() -> int:
    text = os.environ.get("PROBSPARSE_REUSE_MIB") or "512"
    if not text.isdecimal():
        raise ValueError(f"PROBSPARSE_REUSE_MIB must be a whole number of MiB, not {text!r}")
    return int(text) << 20 if hasattr(torch._C, "_storage_Use_Count") else 0
