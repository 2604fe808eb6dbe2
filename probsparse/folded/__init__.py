"""A whole attention layer on the CPU, without the parts of its projections that it never uses.

docs/folded.md has the algebra. `plans` counts what each plan costs, and `choice` runs the cheapest.
`reference` defines the steps in plain PyTorch, `cpu_steps` runs them on the C++ kernels in
csrc/cpu/folded, and `ops` makes them ops.
"""

from .choice import Projection, is_plain, layer, may_gain

__all__ = ["Projection", "is_plain", "layer", "may_gain"]
