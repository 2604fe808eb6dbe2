"""A whole attention layer, without the parts of its projections that a sparse layer never uses.

`plans` counts what each plan costs, and `forward` runs the cheapest. Its steps are defined in plain
PyTorch in `steps`, run on the C++ kernels in `cpu_steps`, and are made ops in `ops`.
"""

from .forward import Projection, is_plain, may_gain, sparse_layer

__all__ = ["Projection", "is_plain", "may_gain", "sparse_layer"]
