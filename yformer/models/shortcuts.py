"""Where the models' faster ways to the same result apply."""

import torch
from torch import Tensor


def is_eager_cpu(x: Tensor) -> bool:
    """A GPU's libraries and a compiler have their own, and a transform knows only torch's."""
    return x.is_cpu and not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()  # it has no public name
    )


def is_eager_cpu_float(x: Tensor) -> bool:
    """16 bits have no digits to spare, and a processor may have its own products for them."""
    return is_eager_cpu(x) and x.dtype.itemsize >= 4 and not torch.is_autocast_enabled("cpu")
