"""The Triton kernels of the variants that select queries, a stage to a file."""

from .attend import attend
from .attend_backward import attend_backward
from .measure import measure
from .select import select

__all__ = ["attend", "attend_backward", "measure", "select"]
