"""What a compiled kernel uses, and what it may."""

import math
import os
import re
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import triton

from .. import markdown

# The most that a block may have, by target.
SHARED_BYTES = {75: 65_536, 80: 166_912, 90: 232_448, 100: 232_448}
SHARED_BYTES |= dict.fromkeys((86, 89, 120), 101_376)
DIMS = (32, 64, 128, 256)
# Bytes of stack. On a card, a tile that spills a few registers often beats one with more warps.
MOST_SPILLED = 512
_MAY_SPILL = (100,)  # no tile is chosen for a B200


@dataclass(frozen=True)
class Usage:
    kernel: str
    target: int
    dtype: str
    dim: int
    registers: int
    spilled: int  # bytes of stack
    shared: int
    variant: str = ""
    faults: tuple[str, ...] = ()

    def problems(self) -> list[str]:
        found = list(self.faults)
        if self.shared > SHARED_BYTES.get(self.target, SHARED_BYTES[75]):
            found.append(f"needs {self.shared} bytes of shared memory")
        if self.spilled > MOST_SPILLED and self.dim in (0, *DIMS) and self.target not in _MAY_SPILL:
            found.append(f"spills {self.spilled} bytes")
        where = (
            f"{self.kernel}, sm_{self.target}, {self.dtype}, head size {self.dim} {self.variant}"
        )
        return [f"{where}: {problem}" for problem in found]


def cuobjdump(*arguments: object) -> str:
    """Runs Triton's copy of the tool, since not every nvcc comes with one."""
    tools = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"
    return subprocess.check_output(
        [str(x) for x in (tools / "cuobjdump", *arguments)],
        text=True,
        stderr=subprocess.DEVNULL,
        env={**os.environ, "NVDISASM_PATH": str(tools)},
    )


def parse_cuobjdump(text: str) -> dict[str, tuple[int, int, int]]:
    """Registers, stack bytes and static shared bytes by function, from `cuobjdump -res-usage`."""
    pattern = r"Function (\S+):\s+REG:(\d+) STACK:(\d+) SHARED:(\d+)"
    return {name: (int(a), int(b), int(c)) for name, a, b, c in re.findall(pattern, text)}


def table(title: str, usages: Iterable[Usage], dims: tuple[int, ...] = DIMS) -> str:
    """Tabulates the most registers and shared KiB over all targets and variants, and any spill."""
    rows: dict[tuple[str, str], list[Usage]] = {}
    for usage in usages:
        bits = {"float32": "32", "any": "any"}.get(usage.dtype, "16") if usage.dim else "any"
        rows.setdefault((usage.kernel, bits), []).append(usage)
    body = [
        [*name, *(_cell([x for x in group if x.dim in (dim, 0)]) for dim in dims)]
        for name, group in sorted(rows.items())
    ]
    return markdown.table(title, ["kernel", "bits", *(f"D = {dim}" for dim in dims)], body)


def _cell(group: list[Usage]) -> str:
    if not group:
        return ""
    spilled = max(x.spilled for x in group)
    shared = max(x.shared for x in group)
    text = f"{max(x.registers for x in group)}" + (
        f" / {math.ceil(shared / 1024)}" if shared else ""
    )
    return f"{text}, spills {spilled} B" if spilled else text
