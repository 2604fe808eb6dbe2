"""On a card that has other instructions, the conformance tests on those that RTX cards run."""

import re

import torch

from . import conformance
from .visit import BUILD, Visit

_HOPPER = 9  # its major compute capability
_TURING = 75  # the target of the RTX 20 series


def run(visit: Visit) -> None:
    if torch.cuda.get_device_capability()[0] != _HOPPER:
        visit.record("this card", result="skipped: only Hopper is made to run them")
        return
    available = visit.backends()
    if "triton" in available:
        with visit.attempt(case := "Triton on mma.sync"):
            _triton(visit, case)
    if "cuda" in available:
        with visit.attempt(case := "CUDA C++ from compute_75"):
            _cuda(visit, case)


def _triton(visit: Visit, case: str) -> None:
    """Runs the conformance tests on Triton's kernels for an RTX card.

    They are cached apart, so that their code shows whether the variable was heeded.
    """
    cache = BUILD / "triton-mma-sync"
    conformance.run_tests(visit, case, "triton", DISABLE_MMA_V3="1", TRITON_CACHE_DIR=str(cache))
    sources = [x.read_text() for x in cache.rglob("*.ptx")]
    counts = {
        name: sum(bool(re.search(pattern, x)) for x in sources)
        for name, pattern in (("with_mma_sync", r"\bmma\.sync"), ("with_wgmma", r"\bwgmma\."))
    }
    compiles = not visit.rehearsal  # Triton's interpreter does not
    if counts["with_wgmma"] or (compiles and not counts["with_mma_sync"]):
        visit.fail("Triton's kernels", "they are not those of an RTX card", **counts)
    else:
        visit.record("Triton's kernels", **counts)


def _cuda(visit: Visit, case: str) -> None:
    from build_support import cuda  # which needs pybind11 and ninja
    from build_support.ninja_file import BuildError, extension_file

    try:
        cuda.find_nvcc()
    except BuildError as error:
        visit.record(case, result=f"skipped: {error}")
        return
    folder = BUILD / "compute_75"
    target = folder / "lib" / extension_file("_probsparse_cuda")
    cuda.compile_kernels(folder, target, [_TURING], machine_code=False)
    conformance.run_tests(visit, case, "cuda", target.parent)
