"""Runs the real launchers on CPU or meta tensors, against a CUDA driver that does nothing.

Triton compiles each kernel for the named target, and its own C launcher is linked to a
`libcuda.so.1` whose functions report success. So all of the host's work is done but the driver's.
Nothing here works under TRITON_INTERPRET.
"""

import atexit
import contextlib
import ctypes
import functools
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia import driver as nvidia

from probsparse.core import backends

# These answer through their first argument. Any other function only returns 0.
_ANSWERS = {
    "cuCtxGetCurrent": "*(void**)to = to",
    "cuDeviceGetAttribute": "*(int*)to = 101376",  # the shared memory of a block
    "cuFuncGetAttribute": "*(int*)to = 1024",  # its threads
    "cuModuleGetFunction": "*(void**)to = to",
    "cuModuleLoadData": "*(void**)to = to",
    "cuPointerGetAttribute": "*(void**)to = pointer",
}


@functools.cache
def _driver() -> Any:
    folder = Path(nvidia.__file__).parent
    sources = (folder / "include" / "cuda.h").read_text()
    names = set(re.findall(r"CUDAAPI (cu\w+)\(", sources))
    names |= set(re.findall(r"#define cu\w+\s+(?:__CUDA_API_PT\w+\()?(cu\w+)", sources))
    code = "".join(
        f"int {x}(void* to, int what, void* pointer) {{ {_ANSWERS.get(x, '')}; return 0; }}\n"
        for x in names
    )
    place = tempfile.mkdtemp()  # an older Triton links each kernel's launcher to it anew
    atexit.register(shutil.rmtree, place)
    library = Path(place) / "libcuda.so.1"
    command = [os.environ.get("CC", "cc"), "-shared", "-fPIC", "-xc", "-", "-o", str(library)]
    subprocess.run([*command, "-Wl,-soname,libcuda.so.1"], input=code, text=True, check=True)
    library.with_suffix("").symlink_to(library)
    ctypes.CDLL(str(library))  # what is loaded under this name is found before any real one
    with mock.patch.dict(os.environ, TRITON_LIBCUDA_PATH=place):
        return nvidia.CudaDriver()


class _Target(NamedTuple):
    """As much of a driver as compiling needs."""

    target: int

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.target, 32)

    def get_current_device(self) -> int:
        return self.target  # Triton caches kernels by device

    def get_current_stream(self, device: int) -> int:
        return 0


@contextlib.contextmanager
def _on_any_tensors() -> Iterator[None]:
    with (
        mock.patch.object(backends.COMPILED["triton"], "require"),
        mock.patch.object(backends, "failure", lambda *_: None),
        backends.use_backend("triton"),
    ):
        yield


@contextlib.contextmanager
def compiling(target: int) -> Iterator[list[Any]]:
    """Makes Triton launch nothing, and yields a list that gets each launch's compiled kernel."""
    compiled, run = [], triton.runtime.JITFunction.run

    def compile_only(kernel: Any, *arguments: Any, **options: Any) -> None:
        compiled.append(run(kernel, *arguments, **{**options, "warmup": True}))

    triton.runtime.driver.set_active(_Target(target))
    with (
        mock.patch.object(triton.runtime.JITFunction, "run", compile_only),
        _on_any_tensors(),
    ):
        yield compiled


@contextlib.contextmanager
def installed() -> Iterator[None]:
    """Lets Triton's launcher run against a driver that does nothing.

    It needs a process that has not loaded a real one.
    """
    driver, target = _driver(), _Target(86)
    for name in ("get_current_target", "get_current_device", "get_current_stream"):
        setattr(driver, name, getattr(target, name))
    triton.runtime.driver.set_active(driver)
    with _on_any_tensors():
        yield
