"""The CUDA C++ kernels in csrc/cuda, for sm_75 and for machines without Triton."""

import functools
import importlib
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .family import Family, UnavailableError


@functools.cache
def core() -> Any:
    try:
        module: Any = importlib.import_module("_probsparse_cuda")
    except ImportError as error:
        raise UnavailableError(f"its compiled kernels did not load ({error})") from error
    module.locate = _locate
    return module


def load(family: Family) -> Any:
    module = family.within(core())
    return SimpleNamespace(**{x: _on_its_device(getattr(module, x)) for x in family.stages})


def _locate(tensor: Tensor) -> tuple[int, int]:
    return tensor.device.index, torch.cuda.current_stream(tensor.device).cuda_stream


def _on_its_device(stage: Callable[..., None]) -> Callable[..., None]:
    def run(first: Tensor, *rest: Any) -> None:
        if not first.is_cuda or first.dtype == torch.float64:
            raise ValueError("the cuda backend needs CUDA tensors that are not float64")
        if first.device.index == torch.cuda.current_device():
            return stage(first, *rest)
        with torch.cuda.device(first.device):  # puts the caller's device back afterwards
            stage(first, *rest)

    return run


def require(device: torch.device, dtype: torch.dtype) -> None:
    if dtype == torch.float64:
        raise UnavailableError("it takes no float64")
    if device.type != "cuda" or torch.version.hip:
        raise UnavailableError("it needs tensors on an NVIDIA GPU")
    core()


def describe() -> str:
    core()
    return "CUDA C++ kernels, built"
