"""The Triton kernels of the blocks variant, a stage to a file."""

from .attend_blocks import attend_blocks
from .attend_blocks_backward import attend_blocks_backward
from .pick import pick

__all__ = ["attend_blocks", "attend_blocks_backward", "pick"]

MOST_SLOTS = 256  # a tile of queries holds its picks in registers
