"""Compiles the CUDA kernels for every target: `python -m bench.gpu.cuda_compile`.

Their shared memory is dynamic, so it does not show here. A static_assert in launch.cuh holds it to
sm_75's limit, which is the lowest.
"""

import re
import sys
from pathlib import Path

from build_support import cuda

from . import resources

TARGETS = (75, 80, 86, 89, 90, 100, 120)


def inspect(library: Path) -> list[resources.Usage]:
    usages = []
    for section in resources.cuobjdump("-res-usage", library).split("arch = sm_")[1:]:
        target = int(section.split()[0])
        for symbol, (registers, stack, _) in resources.parse_cuobjdump(section).items():
            name, width = re.findall(r"\d([a-z_]+)_kernel(?:ILi(\d+))?", symbol)[-1]
            usages.append(
                resources.Usage(name, target, "any", int(width or 0), registers, stack, 0)
            )
    return usages


def main() -> int:
    library = Path("build/gpu-report/kernels.so")
    cuda.compile_kernels(library.parent, library, list(TARGETS))
    usages = inspect(library)
    print(resources.table(f"CUDA C++, {len(usages)} kernels. Registers:", usages))
    problems = [problem for usage in usages for problem in usage.problems()]
    print(*problems, sep="\n", file=sys.stderr)
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
