"""The CUDA kernels: built where there is an nvcc, and otherwise replaced by the reason why not."""

import os
import re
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

DEFAULT_TARGETS = (75, 86, 89, 120)  # the RTX 20, 30, 40 and 50 series
_OLDEST = 70  # the first with tensor cores
_UNBUILT = "this nvcc cannot build the kernels for that"
_NAMED_TARGETS = {
    "turing": "7.5",
    "ampere": "8.0;8.6",
    "ada": "8.9",
    "hopper": "9.0",
    "blackwell": "10.0;12.0",
}


def find_nvcc() -> str:
    homes = filter(None, map(os.environ.get, ("CUDA_HOME", "CUDA_PATH")))
    for folder in (*(str(Path(home) / "bin") for home in homes), None, "/usr/local/cuda/bin"):
        if found := shutil.which("nvcc", path=folder):
            return found
    raise BuildError("nvcc was not found on the PATH or under CUDA_HOME")


def _output(*command: str) -> str:
    try:
        return subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=60
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return ""


def choose_targets(requested: str, present: str, known: str) -> list[int]:
    """Chooses the targets from TORCH_CUDA_ARCH_LIST, nvidia-smi's compute capabilities, and nvcc's
    list of targets."""
    supported = {int(x) for x in re.findall(r"compute_(\d+)", known) if int(x) >= _OLDEST}
    if not supported:
        raise BuildError("nvcc did not list its targets; version 11.7 or later is needed")
    if requested.strip():
        entries = re.sub(r"[a-z]{3,}", lambda x: _NAMED_TARGETS.get(x[0], x[0]), requested.lower())
        targets = set()
        for entry in re.findall(r"[^;,\s]+", entries):
            match = re.fullmatch(r"(\d+)\.(\d)[af]?(\+ptx)?", entry)
            if match and int(match[1] + match[2]) in supported:
                targets.add(int(match[1] + match[2]))
            else:
                print(f"probsparse: skipping {entry!r} of TORCH_CUDA_ARCH_LIST: {_UNBUILT}")
        if not targets:
            raise BuildError(f"TORCH_CUDA_ARCH_LIST has {requested!r}, and {_UNBUILT}")
        return sorted(targets)
    cards = {int(a + b) for a, b in re.findall(r"^(\d+)\.(\d)\s*$", present, re.MULTILINE)}
    # A card newer than the compiler runs the PTX of the newest target before it.
    usable = {max((x for x in supported if x <= card), default=0) for card in cards} - {0}
    return sorted(usable or supported.intersection(DEFAULT_TARGETS))


def compile_kernels(
    folder: Path, target: Path, targets: list[int] | None = None, machine_code: bool = True
) -> str:
    """Returns what the tools printed, which includes each kernel's use of registers. Without
    machine code, the driver compiles the PTX for whichever card loads it."""
    nvcc = find_nvcc()
    targets = targets or choose_targets(
        os.environ.get("TORCH_CUDA_ARCH_LIST", ""),
        _output("nvidia-smi", "--query-gpu=compute_cap", "--format=csv,noheader"),
        _output(nvcc, "--list-gpu-arch"),
    )
    # The kernels use nothing newer than sm_80, so its PTX serves every later card.
    ptx = [f"compute_{min(x, 80)}" for x in targets]
    code = [f"-gencode=arch={source},code=sm_{x}" for source, x in zip(ptx, targets, strict=True)]
    code = [*(code if machine_code else []), f"-gencode=arch={max(ptx)},code={max(ptx)}"]
    host = "/MD,/EHsc,/bigobj" if WINDOWS else "-fPIC,-fvisibility=hidden"
    base = [nvcc, *flags_from("NVCCFLAGS")]
    command = [*base, "-std=c++17", "-O2", f"-Xcompiler={host}", *include_flags()]
    ninja = NinjaFile(folder / "cuda")
    for source in sorted((CSRC / "cuda").glob("*.cu"), key=lambda x: -x.stat().st_size):
        ninja.compile(source.stem, source, [*command, *code, "--resource-usage"])
    ninja.compile("module", CSRC / "cuda" / "module.cpp", command)
    # The static runtime stays private, so that it cannot be mixed up with torch's.
    private = ["-Xcompiler=/MD"] if WINDOWS else ["-Xlinker=--exclude-libs,ALL"]
    return ninja.link(
        target, [*base, "-shared", code[0], "--cudart=static", *private], python_link_flags()
    )


def build(folder: Path, target: Path) -> None:
    """Leaves the extension at `target`, or beside it a module that raises the reason on import."""
    setting, reason = os.environ.get("PROBSPARSE_CUDA", ""), reason_file(target)
    if setting not in ("", "0", "1"):
        raise BuildError(f"PROBSPARSE_CUDA must be 0 or 1, not {setting!r}")
    for stale in (target, reason):
        stale.unlink(missing_ok=True)
    try:
        if setting == "0":
            raise BuildError("PROBSPARSE_CUDA was 0")
        compile_kernels(folder, target)
    except (BuildError, OSError) as error:
        if setting == "1":
            raise BuildError(
                f"PROBSPARSE_CUDA=1, but the CUDA kernels were not built: {error}"
            ) from None
        print(f"probsparse: going on without the CUDA kernels: {error}")
        lines = str(error).splitlines() or [""]
        cause = next((x for x in lines if re.search(r"\b(error|fatal)\b", x)), lines[-1]).strip()
        reason.parent.mkdir(parents=True, exist_ok=True)
        reason.write_text(f"raise ImportError({f'not built at installation: {cause[:300]}'!a})\n")


def reason_file(target: Path) -> Path:
    return target.with_name("_probsparse_cuda.py")
