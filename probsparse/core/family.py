"""What a folder of kernels tells the backends about itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

Form = tuple[int, ...]


class UnavailableError(RuntimeError):
    """A backend cannot run here. The message says why."""


class Family(NamedTuple):
    """A stage's kernel takes the fields of its op's call but the backend, and then the tensors to
    fill, which the op has allocated. Those are contiguous in their last dimension. Masks, indices
    and other tensors of under four dimensions are contiguous throughout."""

    name: str
    stages: tuple[str, ...]
    triton: str  # the package of its Triton kernels, which is imported on first use
    # It takes a backend, a device, a dtype and the form of a call, whose fields the family defines.
    # It raises if the kernels that such a call runs are wrong. An empty form is a typical one.
    self_check: Callable[[str, torch.device, torch.dtype, Form], None]

    def within(self, module: Any) -> Any:
        """Returns the compiled module, if it has this family's kernels."""
        if not all(hasattr(module, stage) for stage in self.stages):
            raise UnavailableError(f"it has no {self.name} kernels")
        return module
