"""What the launchers share: tile sizes, how a sequence is split, and the launch itself."""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .splitting import ceil_div


class Tiles(NamedTuple):
    rows: int  # queries
    keys: int
    warps: int
    stages: int


# Fixed, because autotuning would need a card and would make results depend on timing. Each entry
# is for heads up to that size. `make gpu-report` checks them against registers and shared memory.
_TILES = {
    ("measure", 16): {64: (128, 32, 4, 1), 128: (128, 32, 8, 1), 256: (64, 32, 8, 1)},
    ("measure", 32): {64: (128, 16, 8, 1), 128: (64, 16, 8, 1), 256: (32, 16, 8, 1)},
    ("attend", 16): {64: (64, 32, 4, 3), 128: (64, 16, 8, 3), 256: (32, 16, 8, 2)},
    ("attend", 32): {
        32: (64, 32, 8, 2),
        128: (64, 16, 8, 2),
        256: (16, 16, 8, 1),
    },
    ("backward", 16): {
        32: (64, 32, 8, 2),
        64: (64, 16, 4, 2),
        128: (64, 16, 8, 2),
        256: (16, 16, 8, 1),
    },
    ("backward", 32): {128: (64, 16, 8, 1), 256: (16, 16, 8, 1)},
    ("blocks", 16): {128: (16, 32, 4, 1), 256: (16, 32, 8, 1)},
    ("blocks", 32): {32: (16, 32, 4, 1), 256: (16, 16, 8, 1)},
    ("blocks_backward", 16): {64: (16, 32, 4, 1), 128: (16, 32, 8, 1), 256: (16, 16, 8, 1)},
    ("blocks_backward", 32): {256: (16, 16, 8, 1)},
}


def tiles_for(stage: str, like: Tensor, dim: int) -> Tiles:
    table = _TILES[stage, 8 * like.element_size()]
    return next(Tiles(*tiles) for largest, tiles in table.items() if dim <= largest)


def width(dim: int) -> int:
    """A power of two, and at least the 16 that each side of a matrix product needs."""
    return max(16, 1 << (dim - 1).bit_length())


def streamed_rows(dim: int) -> int:
    """Rows at a time in a kernel that has no matrix product."""
    return min(64, 2048 // width(dim))


def precision(like: Tensor, dim: int) -> str:
    """Of float32 products. Triton's own default would be TF32. Above 128 its tiles do not fit."""
    matmul = torch.backends.cuda.matmul
    # torch 2.9 added fp32_precision, and refuses to read the older flag once that is set.
    allowed = (
        matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
    )
    return "tf32" if allowed and like.dtype == torch.float32 and dim <= 128 else "ieee"


def as_bytes(mask: Tensor | None) -> Tensor | None:
    return None if mask is None else mask.view(torch.uint8)


def workspace(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.float32)


def blocks(count: int, size: int) -> int:
    return max(ceil_div(count, size), 1)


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
