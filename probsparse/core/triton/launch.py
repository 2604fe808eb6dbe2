"""What the launchers share: tile sizes, precision, and the launch itself."""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Tiles(NamedTuple):
    rows: int  # queries
    keys: int
    warps: int
    stages: int

    @property
    def options(self) -> dict[str, int]:
        """Returns the tiles as a launch takes them."""
        constants = {"ROWS": self.rows, "KEYS": self.keys}
        return constants | {"num_warps": self.warps, "num_stages": self.stages}


# A kernel's tiles, by the bits of its inputs and then by the largest head size that they serve.
# They are fixed, because autotuning would need a GPU and would make results depend on timing.
# `make gpu-report` checks them against registers and shared memory.
TileTable = dict[int, dict[int, tuple[int, int, int, int]]]


def tiles_for(table: TileTable, like: Tensor, dim: int) -> Tiles:
    sizes = table[8 * like.element_size()]
    return next(Tiles(*tiles) for largest, tiles in sizes.items() if dim <= largest)


def width(dim: int) -> int:
    """Rounds up to a power of two, and to at least the 16 that each side of a matmul needs."""
    return max(16, 1 << (dim - 1).bit_length())


def allows_tf32() -> bool:
    matmul = torch.backends.cuda.matmul
    # torch 2.9 added fp32_precision, and refuses to read the older flag once that is set.
    setting = getattr(matmul, "fp32_precision", None)
    return bool(matmul.allow_tf32 if setting is None else setting == "tf32")


def precision(like: Tensor, dim: int) -> str:
    """Says how float32 is multiplied.

    "tf32x3" keeps its accuracy with three products on the tensor cores, which take a quarter of the
    time of plain ones. Wider tiles would not fit.
    """
    if like.dtype != torch.float32 or dim > 64:
        return "ieee"
    return "tf32" if allows_tf32() else "tf32x3"


def tile_count(count: int, size: int) -> int:
    return max(-(-count // size), 1)


class Launch(NamedTuple):
    kernel: Any
    programs: int
    arguments: tuple[Any, ...]
    options: dict[str, Any]  # the kernel's constants, and the compiler's settings

    def run(self) -> Any:
        """Launches on the current device and stream, and returns the compiled kernel."""
        masks_as_bytes = (
            x.view(torch.uint8) if isinstance(x, Tensor) and x.dtype == torch.bool else x
            for x in self.arguments
        )
        return self.kernel[(self.programs,)](*masks_as_bytes, **self.options)


def planned(kernel: Any, programs: int, *arguments: Any, **options: Any) -> Launch:
    """Plans a launch. The grid has one axis, since only the first reaches past 65,535."""
    if programs >= 2**31:
        raise ValueError("batch times heads is too large for one launch; split the batch")
    # Told that it may use every register, the assembler does not spill to fit more programs.
    options["maxnreg"] = min(255, 2048 // options.get("num_warps", 4))
    return Launch(kernel, programs, arguments, {**options, "enable_fp_fusion": True})


def launch(
    kernel: Any, programs: int, device: torch.device, *arguments: Any, **options: Any
) -> None:
    """Launches a kernel at once, for a launcher that works on the device between its launches and
    so cannot be a `stage`."""
    if programs:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            planned(kernel, programs, *arguments, **options).run()
