"""Builds the compiled kernels. Everything else is declared in pyproject.toml."""

import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).parent))

from build_support import cpu, cuda

# Top-level modules, so that a checkout's probsparse/ folder finds the installed kernels too.
CPU = Extension("_probsparse_cpu", sources=[])
CUDA = Extension("_probsparse_cuda", sources=[], optional=True)


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        cpu.build(Path(self.build_temp), Path(self.get_ext_fullpath(CPU.name)))
        cuda.build(Path(self.build_temp), Path(self.get_ext_fullpath(CUDA.name)))

    def copy_extensions_to_source(self) -> None:
        """Also copies the reason for missing CUDA kernels, which an editable install needs."""
        in_place = Path(self.get_ext_fullpath(CUDA.name))
        for stale in (in_place, cuda.reason_file(in_place)):
            stale.unlink(missing_ok=True)
        super().copy_extensions_to_source()
        if (reason := cuda.reason_file(Path(self.build_lib) / in_place.name)).exists():
            self.copy_file(str(reason), str(cuda.reason_file(in_place)))


setup(ext_modules=[CPU, CUDA], cmdclass={"build_ext": BuildKernels})
