"""`make gpu-check`: builds the kernels for the card at hand, checks them, and times them.

It needs no network and no installation. Each step is a process of its own, and each line goes to
the page as it is printed, so a crash or a time limit loses nothing.
"""

import argparse
import os
import subprocess
import sys
import sysconfig
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TextIO

import torch

from build_support import cpu, cuda

ROOT = Path(__file__).parents[2]
_KERNEL_TESTS = ("tests/conformance", "tests/gpu/test_training.py")


class Step(NamedTuple):
    title: str
    arguments: tuple[str, ...]  # Python's
    is_text: bool = True  # otherwise it prints Markdown
    self_check: bool = True


def build() -> None:
    """Beside the sources, where an editable installation has them too."""
    suffix, folder = sysconfig.get_config_var("EXT_SUFFIX"), ROOT / "build" / "gpu-check"
    os.environ.pop("TORCH_CUDA_ARCH_LIST", None)  # without it the cards present are the targets
    os.environ["PROBSPARSE_CUDA"] = "1"
    with ThreadPoolExecutor() as pool:
        builds = [
            pool.submit(module.build, folder, ROOT / f"_probsparse_{name}{suffix}")
            for name, module in (("cpu", cpu), ("cuda", cuda))
        ]
    for done in builds:
        done.result()
    print("built")


def steps() -> Iterator[Step]:
    yield Step("The build", ("-c", "from bench.gpu.check import build; build()"))
    yield Step("The checks on first use", ("-m", "probsparse"))
    # Each worker's context and tensors take about a gigabyte of the card's memory.
    workers = max(min(os.cpu_count() or 1, 16, torch.cuda.mem_get_info()[0] >> 30), 1)
    pytest = ("-m", "pytest", "-q", "--tb=line", f"-n{workers}", "--dist=worksteal", *_KERNEL_TESTS)
    for name, title in (("cuda", "CUDA C++"), ("triton", "Triton")):
        chosen = "triton" if name == "triton" else "cuda and not triton"
        yield Step(f"{title} against the reference", (*pytest, "-k", chosen), self_check=False)
    yield Step("Time and memory", ("-m", "bench.gpu.page"), is_text=False, self_check=False)


def run(step: Step, page: TextIO) -> bool:
    def write(text: str) -> None:
        for file in (page, sys.stdout):
            print(text, end="", file=file, flush=True)

    fence, start = "```\n" * step.is_text, time.monotonic()
    environment = {**os.environ, "PROBSPARSE_SELF_CHECK": str(int(step.self_check))}
    for name in ("TRITON_INTERPRET", "PROBSPARSE_BACKEND"):
        environment.pop(name, None)
    write(f"\n## {step.title}\n\n{fence}")
    with subprocess.Popen(
        [sys.executable, "-u", *step.arguments], cwd=ROOT, env=environment,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace",
    ) as process:  # fmt: skip
        for line in process.stdout or ():
            write(line)
    outcome = f"**Failed** with status {process.returncode}" if process.returncode else "Passed"
    write(f"{fence}\n{outcome}, after {time.monotonic() - start:.0f} s.\n")
    return process.returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", type=Path, default=ROOT / "build" / "gpu-check" / "page.md")
    path = parser.parse_args().page
    if not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} of {sys.executable} sees no GPU, so nothing was run")
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8") as page:
        print(f"# probsparse on {torch.cuda.get_device_name()}", file=page, flush=True)
        failed = [step.title for step in steps() if not run(step, page)]
    print(f"\nThe page is {path}.", *(f"Failed: {title}." for title in failed))
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
