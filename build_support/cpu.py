"""The CPU core: one kernel source, compiled for each instruction set."""

import shutil
import subprocess
from pathlib import Path

from .ninja_file import (
    CSRC,
    WINDOWS,
    BuildError,
    NinjaFile,
    flags_from,
    include_flags,
    python_link_flags,
)

AVX2 = ["-mavx2", "-mfma", "-mf16c"]
_AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"]
# Compiled once for each instruction set. The keys end the objects' names.
KERNELS = {part: CSRC / "cpu" / part / "kernels.cpp" for part in ("queries", "folded", "blocks")}


def compiler() -> list[str]:
    """Returns the compiler's command.

    The kernels use the vector extensions of GCC and Clang, so Windows needs Clang too.
    """
    command = flags_from("CXX") or ["clang++" if WINDOWS else "c++"]
    if not shutil.which(command[0]):
        raise BuildError(
            f"probsparse needs a C++17 compiler and {command[0]} was not found. Install GCC or "
            "Clang (on Windows, Visual Studio's Clang component), or set CXX to its path."
        )
    return [*command, "-std=c++17", "-O3", "-fvisibility=hidden", *([] if WINDOWS else ["-fPIC"])]


def _targets_x86() -> bool:
    """Asks the compiler whether it targets x86-64.

    A machine's name misleads in a cross build, or under Rosetta.
    """
    command = [*compiler(), *flags_from("CXXFLAGS"), "-x", "c++", "-E", "-dM", "-"]
    done = subprocess.run(command, input="", capture_output=True, errors="replace")
    if done.returncode:
        raise BuildError(f"{command[0]} does not work as a C++17 compiler:\n{done.stderr}")
    return "__x86_64__" in done.stdout


def build(folder: Path, target: Path) -> None:
    x86 = _targets_x86()
    instruction_sets = {"baseline": [], **({"avx2": AVX2, "avx512": _AVX512} if x86 else {})}
    flags = ["-Wall", "-Wextra", "-ffp-contract=fast", "-fno-math-errno", *include_flags()]
    command = [*compiler(), *flags, *(["-DPROBSPARSE_X86"] if x86 else []), *flags_from("CXXFLAGS")]

    # The linker keeps the first copy of an inline function from the standard library. Oldest
    # instruction set first, so that the copy it keeps runs everywhere it is called.
    ninja = NinjaFile(folder / "cpu")
    for name in ("module", "core", "parallel"):
        ninja.compile(name, CSRC / "cpu" / f"{name}.cpp", command)
    for name, isa in instruction_sets.items():
        for_isa = [*command, f"-DPROBSPARSE_ISA={name}", *isa]
        for part, source in KERNELS.items():
            ninja.compile(f"{name}_{part}", source, for_isa)
    threads = [] if WINDOWS else ["-pthread"]
    link_flags = [*threads, *python_link_flags(), *flags_from("LDFLAGS")]
    print(ninja.link(target, [*compiler(), "-shared"], link_flags))
