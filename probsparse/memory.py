"""Allocates large CPU tensors without paying for fresh pages on every call.

The C library hands a large block back to the system when it is freed, and the system clears each
page when it is next touched. That takes longer than our kernels take to fill it. So the storages
of the latest results are remembered, and one that nothing else holds any more is used again.
"""

import functools
import math
import os
import sys
import threading
from collections.abc import Sequence

import torch
from torch import Tensor, UntypedStorage

from . import internals
from .backends import cpu

_SMALLEST = 1 << 20  # bytes; the C library itself reuses smaller blocks
_MOST_STORAGES = 48
_recent: list[UntypedStorage] = []  # the latest last
_lock = threading.Lock()


def empty(like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    """As like.new_empty."""
    return empty_strided(like, shape, None, dtype)


def empty_strided(
    like: Tensor,
    shape: Sequence[int],
    strides: Sequence[int] | None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """As like.new_empty_strided, for strides that leave no gaps."""
    dtype = dtype or like.dtype
    if (
        type(like) not in (Tensor, torch.nn.Parameter)
        or (size := math.prod(shape) * dtype.itemsize) < _SMALLEST
        or not like.is_cpu
        or torch.are_deterministic_algorithms_enabled()  # under which torch fills fresh memory
    ):
        if strides is None:
            return like.new_empty(shape, dtype=dtype)
        return like.new_empty_strided(shape, strides, dtype=dtype)
    # Never waiting, a thread cannot hang on a lock that was held when its process forked.
    if size > _limit() or not _lock.acquire(blocking=False):
        return like.new_empty(0, dtype=dtype).set_(_fresh(size), 0, shape, strides or ())
    try:
        return like.new_empty(0, dtype=dtype).set_(_storage(size), 0, shape, strides or ())
    finally:
        _lock.release()


def _storage(size: int) -> UntypedStorage:
    for i in reversed(range(len(_recent))):
        if _recent[i].nbytes() == size and _is_idle(i):
            _recent.append(_recent.pop(i))
            return _recent[-1]
    room = _limit() - size
    while len(_recent) >= _MOST_STORAGES or sum(x.nbytes() for x in _recent) > room:
        del _recent[0]
    _recent.append(_fresh(size))
    return _recent[-1]


def _fresh(size: int) -> UntypedStorage:
    storage = UntypedStorage(size, device="cpu")
    cpu.load().request_huge_pages(storage.data_ptr(), size)
    return storage


def _is_idle(i: int) -> bool:
    # Another process may still be reading a storage that was moved to shared memory.
    return _holders(_recent, i) == _holders_when_idle() and not _recent[i].is_shared()


def _holders(storages: list[UntypedStorage], i: int) -> tuple[int, int]:
    """Tensors hold a storage in C++, and Python code may hold it by itself."""
    return internals.storage_users(storages[i]), sys.getrefcount(storages[i])


@functools.cache
def _holders_when_idle() -> tuple[int, int]:
    return _holders([UntypedStorage(1, device="cpu")], 0)


@functools.cache
def _limit() -> int:
    text = os.environ.get("PROBSPARSE_REUSE_MIB") or "512"
    if not text.isdecimal():
        raise ValueError(f"PROBSPARSE_REUSE_MIB must be a whole number of MiB, not {text!r}")
    return int(text) << 20 if internals.COUNTS_STORAGE_USERS else 0
