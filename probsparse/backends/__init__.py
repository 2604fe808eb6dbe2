"""Chooses the backend for a tensor.

Each fused backend is a module here with `load()`, which returns its Kernels, `require(device,
dtype)`, which raises UnavailableError unless it can run there, and `describe()`.
"""

import contextlib
import functools
import importlib
import os
import warnings
from collections.abc import Iterator
from types import ModuleType

import torch
from torch import Tensor

from . import reference, selfcheck
from .protocol import Kernels, UnavailableError

FUSED = ("cpu", "triton", "cuda")
NAMES = ("reference", *FUSED)

# For the whole process, like torch's sdpa_kernel: autograd's threads must see it to recompute.
_chosen: str | None = None


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Runs the block on one backend: "reference", "cpu", "triton" or "cuda".

    It overrides PROBSPARSE_BACKEND, and holds for every thread. A backend that is asked for by name
    raises an error where it cannot run, and never falls back.
    """
    global _chosen
    previous, _chosen = _chosen, _known(name, "the backend")
    try:
        yield
    finally:
        _chosen = previous


def backend_for(tensor: Tensor) -> str:
    """The name of the backend that would run on this tensor."""
    if not isinstance(tensor, Tensor):
        raise TypeError(f"tensor must be a tensor, not {type(tensor).__name__}")
    return backend_on(tensor.device, tensor.dtype)


def backend_on(device: torch.device, dtype: torch.dtype) -> str:
    return _resolve(_chosen, device, dtype)


def is_forced() -> bool:
    """Whether a backend was asked for by name."""
    return _chosen is not None or _named_in_environment()


def _named_in_environment() -> bool:
    return bool(os.environ.get("PROBSPARSE_BACKEND"))


def fall_back(obstacle: str, consequence: str) -> bool:
    """Warns once of what the backend cannot do. One that was asked for by name raises an error."""
    if is_forced():
        raise UnavailableError(obstacle)
    _warn_once(f"{obstacle}. {consequence}")
    return True


def has_bfloat16_products() -> bool:
    """Whether the CPU multiplies bfloat16 numbers itself."""
    return bool(module("cpu").load().instruction_set() == "avx512bf16")


def module(name: str) -> ModuleType:
    if name not in FUSED:
        raise ValueError(f"backend must be one of {', '.join(FUSED)}, not {name!r}")
    return importlib.import_module(f"{__name__}.{name}")


@functools.cache
def kernels(name: str) -> Kernels:
    return module(name).load()


def _known(name: str, source: str) -> str:
    if name not in NAMES:
        raise ValueError(f"{source} must be one of {', '.join(NAMES)}, not {name!r}")
    return name


def _resolve(name: str | None, device: torch.device, dtype: torch.dtype) -> str:
    if name is None and (name := os.environ.get("PROBSPARSE_BACKEND") or None):
        _known(name, "PROBSPARSE_BACKEND")
    if name is None and reference.exporting_onnx():
        return "reference"  # ONNX knows only torch's own operations
    if name is None:
        return _best(device, dtype)
    if name != "reference" and (obstacle := _obstacle(name, device, dtype)):
        raise UnavailableError(f"probsparse cannot use the {name} backend: {obstacle}")
    return name


# What torch.compiler.assume_constant_result does, without its import of Dynamo and Triton.
for _function in (_resolve, _named_in_environment, fall_back, has_bfloat16_products):
    vars(_function)["_dynamo_marked_constant"] = True


def _candidates(device: torch.device) -> tuple[str, ...]:
    """Fastest first."""
    if device.type != "cuda":
        return ("cpu",) if device.type == "cpu" else ()
    return ("triton", "cuda") if torch.cuda.get_device_capability(device) >= (8, 0) else ("cuda",)


@functools.cache
def _best(device: torch.device, dtype: torch.dtype) -> str:
    obstacles = []
    for name in (*_candidates(device), "reference"):
        if name == "reference" or not (obstacle := _obstacle(name, device, dtype)):
            break
        obstacles.append(f"Not the {name} backend: {obstacle}.")
    if obstacles:
        _warn_once(f"probsparse is using the {name} backend on {device}. {' '.join(obstacles)}")
    return name


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


@functools.cache
def _obstacle(name: str, device: torch.device, dtype: torch.dtype) -> str | None:
    """Why the backend cannot run here, or None if it can."""
    try:
        module(name).require(device, dtype)
    except UnavailableError as error:
        return str(error)
    if device.type == "cpu" or os.environ.get("PROBSPARSE_SELF_CHECK") == "0":
        return None
    return _first_use_failure(name, device)


@functools.cache
def _first_use_failure(name: str, device: torch.device) -> str | None:
    return selfcheck.failure(kernels(name), device)
