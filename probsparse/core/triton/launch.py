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


# A kernel's tiles, by the bits of its inputs and then by the largest head size that they serve.
# They are fixed, because autotuning would need a GPU and would make results depend on timing.
# `make gpu-report` checks them against registers and shared memory.
TileTable = dict[int, dict[int, tuple[int, int, int, int]]]


def tiles_for(table: TileTable, like: Tensor, dim: int) -> Tiles:
    sizes = table[8 * like.element_size()]
    return next(Tiles(*tiles) for largest, tiles in sizes.items() if dim <= largest)


def width(dim: int) -> int:
    """A power of two, and at least the 16 that each side of a matmul needs."""
    return max(16, 1 << (dim - 1).bit_length())


def precision(like: Tensor, dim: int) -> str:
    """For float32 matmuls, where Triton's own default is TF32. Above 128 those tiles do not fit."""
    matmul = torch.backends.cuda.matmul
    # torch 2.9 added fp32_precision, and refuses to read the older flag once that is set.
    allowed = (
        matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
    )
    return "tf32" if allowed and like.dtype == torch.float32 and dim <= 128 else "ieee"


def tile_count(count: int, size: int) -> int:
    return max(-(-count // size), 1)


def launch(
    kernel: Any, programs: int, device: torch.device, *arguments: Any, **options: Any
) -> None:
    """On the device's current stream. Only the grid's first axis reaches past 65,535."""
    if programs >= 2**31:
        raise ValueError("batch times heads is too large for one launch; split the batch")
    # Told that it may use every register, the assembler does not spill to fit more programs.
    options["maxnreg"] = min(255, 2048 // options.get("num_warps", 4))
    if programs:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            kernel[(programs,)](*arguments, **options, enable_fp_fusion=True)
