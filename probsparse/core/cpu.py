"""The C++ kernels in csrc/cpu."""

import ctypes
import functools
import importlib
import os
from typing import Any

import torch

from . import tracing
from .family import Family, UnavailableError


@functools.cache
def core() -> Any:
    try:
        module = importlib.import_module("_probsparse_cpu")
    except ImportError as error:
        raise UnavailableError(
            f"its compiled core did not load ({error}); `pip install .` builds it"
        ) from error
    if name := os.environ.get("PROBSPARSE_CPU_ISA"):
        try:
            module.use_instruction_set(name.lower())
        except ValueError as error:
            raise ValueError(f"PROBSPARSE_CPU_ISA: {error}") from None
    module.use_openmp(openmp_entry())
    return module


def load(family: Family) -> Any:
    return family.within(core())


@tracing.constant
def has_bfloat16_matmul() -> bool:
    """Tells whether the processor has instructions that multiply bfloat16 numbers."""
    return bool(core().instruction_set() == "avx512bf16")


@tracing.constant
def has_matrix_units() -> bool:
    """Tells whether torch multiplies bfloat16 matrices on AMX."""
    return has_bfloat16_matmul() and _has_tiles()


@tracing.constant
def outruns_torch(dtype: torch.dtype) -> bool:
    """Tells whether our matrix products use the best instructions that torch's attention does."""
    try:
        instruction_set = core().instruction_set()
    except UnavailableError:
        return False
    on_tiles = dtype.itemsize == 2 and _has_tiles()
    return instruction_set != "baseline" and dtype != torch.float64 and not on_tiles


@functools.cache
def _has_tiles() -> bool:
    return bool(torch.cpu._is_amx_tile_supported())


def require(device: torch.device, dtype: torch.dtype) -> None:
    if device.type != "cpu":
        raise UnavailableError(f"it runs on CPU tensors, not on {device}")
    core()


def openmp_entry() -> int:
    """Returns the address of GOMP_parallel among the libraries that torch links to, or 0.

    The GNU, LLVM and Intel runtimes all have it. Borrowing torch's means one pool of threads.
    """
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return 0
    return ctypes.cast(entry, ctypes.c_void_p).value or 0


def describe() -> str:
    real = [name for name in core().instruction_sets() if not name.startswith("emulated")]
    pool = "torch's OpenMP pool" if openmp_entry() else "its own threads"
    return (
        f"{core().instruction_set()} (of {', '.join(real)}), "
        f"{torch.get_num_threads()} threads, on {pool}"
    )
