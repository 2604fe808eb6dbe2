"""The private names of torch that we use, since it has no public ones for them.

`make test-oldest` runs them on the oldest torch that we allow. The Hugging Face masks have their
own, for tensor subclasses.
"""

import torch
from torch import Tensor, UntypedStorage, nn
from torch._subclasses import FakeTensor
from torch.nn.modules import module as all_modules

__all__ = ["FakeTensor"]

# Without it no memory is reused.
COUNTS_STORAGE_USERS = hasattr(torch._C, "_storage_Use_Count")


def is_watching_ops() -> bool:
    """Whether a dispatch mode or the profiler would miss a call that skips the dispatcher."""
    return bool(torch._C._len_torch_dispatch_stack()) or torch.autograd._profiler_enabled()


def in_func_transform() -> bool:
    return bool(torch._C._are_functorch_transforms_active())


def in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def unwrapped(x: Tensor) -> Tensor:
    """Its values, for all the items of any vmap together. Only for reading."""
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return x


def assert_in_graph(condition: Tensor, message: str) -> None:
    torch._assert_async(condition, message)


def storage_users(storage: UntypedStorage) -> int:
    return torch._C._storage_Use_Count(storage._cdata)


def is_hooked(module: nn.Module) -> bool:
    return bool(
        module._forward_hooks or module._forward_pre_hooks
        or module._backward_hooks or module._backward_pre_hooks
        or all_modules._global_forward_hooks or all_modules._global_forward_pre_hooks
        or all_modules._global_backward_hooks or all_modules._global_backward_pre_hooks
    )  # fmt: skip
