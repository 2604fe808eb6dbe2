"""Everything that the conformance suite runs on."""

import contextlib
from dataclasses import dataclass
from unittest import mock

import pytest
import torch

import probsparse
from probsparse.core import backends, cpu
from support import interpreter, stand_in

GPU = torch.cuda.is_available()
INSTRUCTION_SETS = ("avx512bf16", "avx512", "emulated-bf16", "avx2", "baseline")
GPU_NAMES = ("triton", "cuda")
NAMES = ("reference", *INSTRUCTION_SETS, *GPU_NAMES)


@dataclass(frozen=True)
class Target:
    backend: str
    device: str = "cpu"
    simulated: bool = False  # orders of magnitude slower, so it gets fewer random cases

    def require(self, dtype):
        if dtype == torch.float64 and self.backend in ("triton", "cuda"):
            pytest.skip("the GPU kernels take no float64")


@contextlib.contextmanager
def instruction_set(name):
    core = cpu.core()  # a missing core is an error, never a skip
    if name in ("avx512", "emulated-bf16") and name not in core.instruction_sets():
        core = stand_in.avx512_core()
    if name not in core.instruction_sets():
        pytest.skip(f"this processor has no {name}")
    previous = core.instruction_set()
    core.use_instruction_set(name)
    try:
        with stand_in.as_cpu_core(core):
            yield
    finally:
        core.use_instruction_set(previous)


@contextlib.contextmanager
def poisoned_allocations():
    """torch.empty gives NaN or the largest integer, which exposes anything left unwritten."""
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@contextlib.contextmanager
def activate(name):
    with contextlib.ExitStack() as stack:
        if name == "reference":
            target = Target("reference")
        elif name == "triton":
            target = Target("triton", "cuda") if GPU else Target("triton", simulated=True)
            if GPU and torch.cuda.get_device_capability() < (8, 0):
                pytest.skip("Triton needs sm_80")
            if not GPU:
                stack.enter_context(interpreter.quickened())
        elif name == "cuda":
            target = Target("cuda", "cuda" if GPU else "cpu")
            if not GPU:
                stack.enter_context(stand_in.installed())
        else:
            stack.enter_context(instruction_set(name))
            target = Target("cpu")
        stack.enter_context(poisoned_allocations())
        stack.enter_context(probsparse.use_backend(target.backend))
        yield target


@contextlib.contextmanager
def watching_kernels(noted=lambda stage, arguments: (stage, arguments)):
    """Yields a list that gets what is `noted` of each call of a backend's kernels."""
    calls, kernels = [], backends.load

    class Watched:
        def __init__(self, family, backend):
            self.kernels = kernels(family, backend)

        def __getattr__(self, stage):
            run = getattr(self.kernels, stage)
            return lambda *arguments: calls.append(noted(stage, arguments)) or run(*arguments)

    with mock.patch.object(backends, "load", Watched):
        yield calls
