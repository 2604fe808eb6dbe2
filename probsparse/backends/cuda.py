"""The CUDA C++ kernels in csrc/cuda, for sm_75 and for machines without Triton."""

import functools
import importlib
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .protocol import STAGES, UnavailableError


@functools.cache
def load() -> Any:
    try:
        core: Any = importlib.import_module("_probsparse_cuda")
    except ImportError as error:
        raise UnavailableError(f"its compiled kernels did not load ({error})") from error
    core.locate = _locate
    return SimpleNamespace(**{name: _on_its_device(getattr(core, name)) for name in STAGES})


def _locate(tensor: Tensor) -> tuple[int, int]:
    return tensor.device.index, torch.cuda.current_stream(tensor.device).cuda_stream


def _on_its_device(stage: Callable[..., None]) -> Callable[..., None]:
    def run(first: Tensor, *rest: Any) -> None:
        if not first.is_cuda or first.dtype == torch.float64:
            raise ValueError("the cuda backend needs CUDA tensors that are not float64")
        with torch.cuda.device(first.device):  # puts the caller's device back afterwards
            stage(first, *rest)

    return run


def require(device: torch.device, dtype: torch.dtype) -> None:
    if dtype == torch.float64:
        raise UnavailableError("it takes no float64")
    if device.type != "cuda" or torch.version.hip:
        raise UnavailableError("it needs tensors on an NVIDIA GPU")
    load()


def describe() -> str:
    load()
    return "CUDA C++ kernels, built"
