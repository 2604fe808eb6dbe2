"""csrc/cuda, built for the CPU against the stand-in for CUDA in tests/gpu/stand_in."""

import contextlib
import ctypes
import functools
import importlib.util
import os
import platform
import sys
import sysconfig
from pathlib import Path
from unittest import mock

import pytest

from probsparse import backends
from probsparse.backends import cuda

ROOT = Path(__file__).parents[2]


def build():
    import fcntl

    from build_support import cpu
    from build_support.ninja_file import CSRC, NinjaFile, flags_from, include_flags

    sanitized = "-fsanitize" in os.environ.get("CXXFLAGS", "")
    folder = ROOT / "build" / ("stand-in-sanitized" if sanitized else "stand-in")
    stand_in = ROOT / "tests" / "gpu" / "stand_in"
    flags = ["-O1", "-ffp-contract=off", "-fno-strict-aliasing", "-Wall", "-Wno-unknown-pragmas"]
    if platform.machine() == "x86_64":
        flags += [
            "-fcf-protection=none",
            *["-mfma"] * ("avx2" in backends.kernels("cpu").instruction_sets()),
        ]
    command = [*cpu.compiler(), *flags, f"-I{stand_in}", *include_flags(), *flags_from("CXXFLAGS")]
    ninja = NinjaFile(folder)
    sources = sorted((CSRC / "cuda").glob("*.cu"))
    for source in (*sources, CSRC / "cuda" / "module.cpp", stand_in / "threads.cpp"):
        ninja.compile(source.stem, source, [*command, "-x", "c++"])
    target = folder / "lib" / f"_probsparse_cuda{sysconfig.get_config_var('EXT_SUFFIX')}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock, mock.patch.dict(os.environ, LD_PRELOAD=""):
        fcntl.flock(lock, fcntl.LOCK_EX)  # test processes share the build
        ninja.link(target, [*cpu.compiler(), "-shared"], flags_from("LDFLAGS"))
        spec = importlib.util.spec_from_file_location("stand_in._probsparse_cuda", target)
        return importlib.util.module_from_spec(spec), ctypes.CDLL(target), spec


@functools.cache
def load():
    """The module, and the stand-in's controls."""
    if sys.platform != "linux":
        pytest.skip("the stand-in for CUDA needs Linux")
    module, controls, spec = build()
    spec.loader.exec_module(module)
    module.locate = lambda tensor: (0, 0)
    controls.barriers_passed.restype = ctypes.c_char_p
    return module, controls


@contextlib.contextmanager
def installed():
    """Makes it the cuda backend, for CPU tensors."""
    module, controls = load()

    def forget():
        backends.kernels.cache_clear()
        backends._obstacle.cache_clear()

    with mock.patch.object(cuda, "load", return_value=module), mock.patch.object(cuda, "require"):
        forget()
        try:
            yield controls
        finally:
            controls.set_order(0)
            controls.skip_barrier(b"")
            forget()
