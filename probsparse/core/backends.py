"""Chooses the backend that runs a call, by asking each one whether it takes it.

A *family* is one folder's kernels, which that folder registers here. A compiled backend is a module
with `load(family)`, `require(device, dtype)` and `describe()`. Each raises UnavailableError with
the reason where it cannot do what is asked.
"""

import contextlib
import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from . import cpu, cuda, tracing, triton
from .family import Family, Form, UnavailableError

COMPILED = {"cpu": cpu, "triton": triton, "cuda": cuda}
NAMES = ("reference", *COMPILED)
FAMILIES: dict[str, Family] = {}
_ONNX = "ONNX knows only the operations of torch itself"

# This holds for the whole process, like torch's sdpa_kernel, since autograd's threads must see it.
_chosen: str | None = None
_requests: dict[object, str] = {}  # those that are open, the latest last
_lock = threading.Lock()
_threads_on_the_reference: set[int] = set()


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Runs the block on one backend: "reference", "cpu", "triton" or "cuda".

    It overrides PROBSPARSE_BACKEND, and holds for every thread. A backend that is asked for by name
    raises an error where it cannot run, and never falls back.

    >>> with probsparse.use_backend("reference"):
    ...     probsparse.backend_for(torch.ones(1))
    'reference'
    """
    global _chosen
    with _lock:  # threads may leave their blocks in any order
        _requests[request := object()] = _chosen = _known(name, "the backend")
    try:
        yield
    finally:
        with _lock:
            del _requests[request]
            _chosen = next(reversed(_requests.values()), None)


@contextlib.contextmanager
def reference_in_this_thread() -> Iterator[None]:
    """Puts this thread alone on the reference backend, so that a model's trial slows no other."""
    _threads_on_the_reference.add(threading.get_ident())
    try:
        yield
    finally:
        _threads_on_the_reference.discard(threading.get_ident())


def _requested() -> str | None:
    on_trial = _threads_on_the_reference and not torch.compiler.is_compiling()
    return (
        "reference" if on_trial and threading.get_ident() in _threads_on_the_reference else _chosen
    )


def choose(
    family: str,
    like: Tensor,
    mode: tracing.Mode,
    form_of_call: Callable[[], Form] = tuple,
    last_resort: str = "",
) -> str:
    """Returns the backend for a call on tensors like this one.

    `last_resort` names what the caller will run in place of the reference, for the warning.
    """
    form = tuple(form_of_call()) if on_accelerator(like) else ()
    obstacle = ""
    if mode.onnx:
        obstacle = _ONNX
    elif mode.forward_ad:
        obstacle = "it has no forward-mode derivative"
    elif mode.compiled and mode.transformed:
        obstacle = "torch.compile cannot apply torch.func's transforms to it"
    return _choose(_requested(), family, like.device, like.dtype, obstacle, form, last_resort)


def on_accelerator(x: Tensor) -> bool:
    """Tells whether a call on this tensor is a GPU's.

    A GPU backend that is run on CPU tensors, as by Triton's interpreter, counts as one.
    """
    return not x.is_cpu or _chosen in ("triton", "cuda")


def is_named() -> bool:
    """Tells whether a backend was asked for by name."""
    return bool(_requested() or _named_in_environment())


@functools.cache
def load(family: str, name: str) -> Any:
    """Returns a namespace with a function for each stage of the family."""
    if name not in COMPILED:
        raise ValueError(f"backend must be one of {', '.join(COMPILED)}, not {name!r}")
    return COMPILED[name].load(FAMILIES[family])


@functools.cache
def failure(
    family: str,
    name: str,
    device: torch.device,
    dtype: torch.dtype = torch.float32,
    form: Form = (),
) -> str | None:
    """Returns what the family's self-check finds wrong on this backend, or None."""
    # A new thread is free of the caller's no_grad, inference mode, autocast and tracing.
    with ThreadPoolExecutor(1) as pool:
        error = pool.submit(FAMILIES[family].self_check, name, device, dtype, form).exception()
    if error is None:
        return None
    return f"its check against the reference failed ({type(error).__name__}: {error})"


def _known(name: str, source: str) -> str:
    if name not in NAMES:
        raise ValueError(f"{source} must be one of {', '.join(NAMES)}, not {name!r}")
    return name


@tracing.constant
def _named_in_environment() -> str | None:
    return os.environ.get("PROBSPARSE_BACKEND")


@tracing.constant
def _choose(
    name: str | None,
    family: str,
    device: torch.device,
    dtype: torch.dtype,
    obstacle: str,
    form: Form = (),
    last_resort: str = "",
) -> str:
    """Returns the backend of that name, or else the fastest.

    `obstacle` is the reason that no compiled backend takes this call, if there is one.
    """
    if not (name := name or os.environ.get("PROBSPARSE_BACKEND")):
        return _fastest(family, device, dtype, obstacle, form, last_resort)
    _known(name, "PROBSPARSE_BACKEND")
    if name != "reference" and (reason := obstacle or _refusal(family, name, device, dtype, form)):
        raise UnavailableError(f"probsparse cannot use the {name} backend: {reason}")
    return name


@functools.cache
def _fastest(
    family: str,
    device: torch.device,
    dtype: torch.dtype,
    obstacle: str,
    form: Form,
    last_resort: str,
) -> str:
    if obstacle == _ONNX or device.type == "meta":  # nothing is computed, so nothing is slower
        return "reference"
    names, reasons = ["cpu"], []
    if device.type == "cuda":
        names = ["triton", "cuda"] if torch.cuda.get_device_capability(device)[0] >= 8 else ["cuda"]
    for name in (*names, "reference"):
        if name == "reference" or not (
            why := obstacle or _refusal(family, name, device, dtype, form)
        ):
            break
        reasons.append(f"Not the {name} backend: {why}.")
    if reasons:
        used = last_resort if last_resort and name == "reference" else f"the {name} backend"
        _warn_once(f"probsparse is using {used} on {device}. {' '.join(reasons)}")
    return name


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


@functools.cache
def _refusal(
    family: str, name: str, device: torch.device, dtype: torch.dtype, form: Form
) -> str | None:
    """Says why the backend cannot run the family here, or None if it can."""
    try:
        COMPILED[name].require(device, dtype)
        load(family, name)
    except UnavailableError as error:
        return str(error)
    if device.type == "cpu" or os.environ.get("PROBSPARSE_SELF_CHECK") == "0":
        return None
    return failure(family, name, device, dtype, form)
