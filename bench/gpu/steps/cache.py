"""The bytes that the blocks variant's kernels take from the cache and from memory, by ncu."""

import csv
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import torch

from ..shapes import Shape
from . import picking
from .visit import Visit

_SHAPE = Shape(1, 32_768, backward=True)
_KERNELS = "regex:^(encode|pick|attend_blocks|blocks_grad_query|blocks_grad_keys)_kernel"
_CACHE = "lts__t_bytes.sum"  # Nsight Compute's name for the bytes through the L2 cache
_MEMORY = "dram__bytes.sum"  # for the bytes to and from the card's memory
_NANOSECONDS = "gpu__time_duration.sum"  # for a kernel's time


def run(visit: Visit) -> None:
    if not (program := shutil.which("ncu")):
        visit.record("ncu", result="skipped: it is not on the PATH")
        return
    if not visit.backends("blocks"):
        return
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log.csv"
        # Left to itself, ncu would lock the card's clocks.
        options = ["--csv", "--print-units=base", "--clock-control=none", f"--log-file={log}"]
        options += [f"--kernel-name={_KERNELS}", f"--metrics={_CACHE},{_MEMORY},{_NANOSECONDS}"]
        command = [program, *options, *visit.command("profiled")]
        status = subprocess.run(command, env=os.environ | {"LC_ALL": "C"}).returncode
        text = log.read_text(errors="replace")
    found = parse(text)
    if status or not found:
        visit.fail("ncu", f"exit status {status}, and {len(found)} kernels", output=text[-2000:])
    for kernel, x in found.items():
        visit.record(
            f"{kernel.removesuffix('_kernel')}, L={picking.sized(visit, _SHAPE).length}",
            ms=x[_NANOSECONDS] / 1e6,
            cache_GB=x[_CACHE] / 1e9,
            memory_GB=x[_MEMORY] / 1e9,
            cache_TB_a_second=x[_CACHE] / x[_NANOSECONDS] / 1e3,
        )


def parse(text: str) -> dict[str, dict[str, float]]:
    """Returns each kernel's metrics. ncu's own messages stand among the table's lines."""
    found: dict[str, dict[str, float]] = {}
    for row in csv.DictReader(x for x in text.splitlines() if x.startswith('"')):
        value = float(row["Metric Value"].replace(",", ""))
        found.setdefault(row["Kernel Name"], {})[row["Metric Name"]] = value
    return found


def profiled(visit: Visit) -> None:
    picking.calls(picking.sized(visit, _SHAPE).sizes, torch.half, backward=True)[0]()
    torch.cuda.synchronize()
