"""Peak memory beyond the inputs.

On a GPU it is torch's own counter. On a CPU it is the rise in a fresh process's resident peak, so
that a kernel's own scratch counts.
"""

import dataclasses
import functools
import json
import subprocess
import sys
from pathlib import Path

import torch

from yformer.runtime.memory import linux_figure, resident_peak

from . import contenders
from .case import Case

DOES_NOT_FIT = "does not fit"
_LINUX = sys.platform == "linux"


@functools.cache
def peak_bytes(case: Case) -> int | None:
    """Returns the case's peak memory, or None if it does not fit."""
    if contenders.DEVICE == "cuda":
        try:
            return _on_a_gpu(case)
        except torch.OutOfMemoryError:
            return None
    done = subprocess.run(
        [sys.executable, "-m", "bench.attention.peak", json.dumps(dataclasses.asdict(case))],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    refused = any(sign in done.stderr for sign in ("allocate memory", "MemoryError", "bad_alloc"))
    if refused or done.returncode == -9:
        return None
    if done.returncode:
        raise RuntimeError(done.stderr)
    return int(done.stdout.split()[-1])


def available_bytes() -> int:
    if contenders.DEVICE == "cuda":
        torch.cuda.empty_cache()
        return torch.cuda.mem_get_info()[0]
    return linux_figure("/proc/meminfo", "MemAvailable") if _LINUX else 4 << 30


def _on_a_gpu(case: Case) -> int:
    with contenders.settings(case):
        step = contenders.prepare(case)
        step()  # which compiles and checks the kernels, and gives cuBLAS its workspace
        # Autograd's thread may still hold that step's gradients, until it has run another pass.
        torch.ones(1, device="cuda", requires_grad=True).sum().backward()
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        step()
        return torch.cuda.max_memory_allocated() - before


def _in_this_process(case: Case) -> int:
    # A small run first, which loads the code and starts the threads. Shorter blocks run dense.
    batch, length = (1, 1632) if case.contender == "blocks" else (2, 64)
    with contenders.settings(case):
        contenders.prepare(case.but(batch=batch, length=length))()
        step = contenders.prepare(case)
        if _LINUX:
            import resource

            # An allocation past this fails, where it would otherwise wake the OOM killer.
            limit = linux_figure("/proc/self/status", "VmData") + available_bytes() * 3 // 4
            resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
            Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from here
        before = resident_peak()
        result = step()
        after = resident_peak()
        del result
        return after - before


if __name__ == "__main__":
    print(_in_this_process(Case(**json.loads(sys.argv[1]))))
