"""The Triton kernels of the blocks variant, a stage to a file."""

from .attend_blocks import attend_blocks
from .attend_blocks_backward import attend_blocks_backward
from .encode import encode
from .pick import pick

__all__ = ["attend_blocks", "attend_blocks_backward", "encode", "pick"]
