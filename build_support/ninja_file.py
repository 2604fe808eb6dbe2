"""Writes a ninja file and runs it."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path

import ninja
import pybind11

CSRC = Path(__file__).resolve().parent.parent / "csrc"
WINDOWS = sys.platform == "win32"


class BuildError(RuntimeError):
    pass


def include_flags() -> list[str]:
    """Returns the search path of a Python extension."""
    outside = [pybind11.get_include(), sysconfig.get_path("include")]
    return [f"-I{CSRC}", *(flag for folder in outside for flag in ("-isystem", folder))]


def extension_file(module: str) -> str:
    return f"{module}{sysconfig.get_config_var('EXT_SUFFIX')}"


def python_link_flags() -> list[str]:
    if sys.platform == "darwin":
        return ["-undefined", "dynamic_lookup"]
    return [f"-L{Path(sys.base_prefix) / 'libs'}"] if WINDOWS else []


def flags_from(variable: str) -> list[str]:
    return shlex.split(os.environ.get(variable, ""), posix=not WINDOWS)


class NinjaFile:
    """Compiles objects in parallel and links them, in the order given, into one library."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.objects: list[str] = []
        self.lines = [
            "rule compile\n  command = $run\n  depfile = $out.d\n  deps = gcc",
            "  description = compiling $out",
            "rule link\n  command = $run\n  description = linking $out",
        ]

    def compile(self, name: str, source: Path, command: Sequence[str]) -> None:
        output = f"{name}.o"
        self.objects.append(output)
        arguments = ["-MMD", "-MF", f"{output}.d", "-c", str(source), "-o", output]
        self._add(f"{output}: compile {_path(source)}", [*command, *arguments])

    def link(self, target: Path, command: Sequence[str], flags: Sequence[str] = ()) -> str:
        """Runs the build and returns what the tools printed."""
        edge = f"{target.name}: link {' '.join(self.objects)}"
        self._add(edge, [*command, *self.objects, *flags, "-o", target.name])
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "build.ninja").write_text("\n".join(self.lines) + "\n", encoding="utf-8")
        jobs = os.environ.get("MAX_JOBS") or str(min(os.cpu_count() or 1, 8))
        build = [os.path.join(ninja.BIN_DIR, "ninja"), "-j", jobs]
        done = subprocess.run(build, cwd=self.folder, capture_output=True, errors="replace")
        if done.returncode:
            raise BuildError(done.stdout + done.stderr)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)  # a running process may have the old file mapped
        shutil.copy2(self.folder / target.name, target)
        return done.stdout

    def _add(self, edge: str, command: Sequence[str]) -> None:
        line = subprocess.list2cmdline(command) if WINDOWS else shlex.join(command)
        self.lines.append(f"build {edge}\n  run = {line.replace('$', '$$')}")


def _path(path: Path) -> str:
    return str(path).replace("$", "$$").replace(" ", "$ ").replace(":", "$:")
