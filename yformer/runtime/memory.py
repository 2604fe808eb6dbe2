"""How much memory this process has taken."""

import sys
from pathlib import Path


def linux_figure(file: str, name: str) -> int:
    """Reads a size in bytes from a file such as /proc/meminfo."""
    line = next(x for x in Path(file).read_text().splitlines() if x.startswith(name))
    return int(line.split()[1]) * 1024


def resident_peak() -> int:
    """Returns the most bytes that were resident at once. Windows does not say, and gives 0."""
    if sys.platform == "linux":  # There getrusage would start from the parent's peak.
        return linux_figure("/proc/self/status", "VmHWM")
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
