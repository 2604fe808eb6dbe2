"""Builds the compiled kernels. Everything else is declared in pyproject.toml."""

import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).parent))

from build_support import cpu


class BuildKernels(build_ext):
    def build_extension(self, ext: Extension) -> None:
        cpu.build(Path(self.build_temp), Path(self.get_ext_fullpath(ext.name)))


setup(
    # A top-level module, so that a checkout's probsparse/ folder finds the installed kernels too.
    ext_modules=[Extension("_probsparse_cpu", sources=[])],
    cmdclass={"build_ext": BuildKernels},
)
