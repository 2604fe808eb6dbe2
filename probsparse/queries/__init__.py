"""The standard and informer variants: a few queries get exact attention, and the rest a mean.

`reference` defines the stages `measure`, `select` and `attend` in plain PyTorch, and is the file to
read first. `ops` runs them on the kernels in `triton/`, csrc/cpu/queries and csrc/cuda.
"""

from ..core import backends
from ..core.family import Family
from .attention import attend
from .ops import FAMILY
from .selfcheck import self_check

__all__ = ["FAMILY", "attend"]

_STAGES = ("measure", "select", "attend", "attend_backward")
backends.FAMILIES[FAMILY] = Family(FAMILY, _STAGES, f"{__name__}.triton", self_check)
