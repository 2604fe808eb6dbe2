"""The device, its precision, and the other processes when torchrun started several."""

import atexit
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn

from ..errors import InputError, option
from .torchrun import processes

T = TypeVar("T")


def choose_device(name: str | None) -> torch.device:
    """Returns the device of that name.

    By default it is the GPU if there is one, and under torchrun this process's own.
    """
    if name in (None, "auto"):
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(str(name))
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise InputError(
            f"the device {name!r} cannot be used ({reason}); try {option('device', 'cpu')}"
        ) from None
    return device


@dataclass(frozen=True)
class Machine:
    device: torch.device
    rank: int = 0
    size: int = 1

    @classmethod
    def start(cls, device_name: str | None) -> "Machine":
        """Joins the other processes, if there are any. All of them must call it."""
        device = choose_device(device_name)
        if device.type == "cuda":
            torch.cuda.set_device(device)
        if not distributed.is_available():
            return cls(device)
        if processes() > 1 and not distributed.is_initialized():
            nccl = device.type == "cuda" and distributed.is_nccl_available()
            distributed.init_process_group("nccl" if nccl else "gloo")
            atexit.register(
                lambda: distributed.is_initialized() and distributed.destroy_process_group()
            )
        if not distributed.is_initialized():
            return cls(device)
        return cls(device, distributed.get_rank(), distributed.get_world_size())

    def __str__(self) -> str:
        precision = f" in {str(self.precision).removeprefix('torch.')}" if self.precision else ""
        return f"{self.device.type}{precision}" + (
            f" with {self.size} processes" if self.size > 1 else ""
        )

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @property
    def precision(self) -> torch.dtype | None:
        """Returns the dtype of the training steps' matmuls, if it is not float32."""
        if self.device.type != "cuda":
            return None
        native = torch.cuda.get_device_capability(self.device) >= (8, 0)
        return torch.bfloat16 if native else torch.float16

    def autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, self.precision, enabled=self.precision is not None)

    def seed(self, seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(seed)

    def keeping_random_state(self) -> Any:
        return torch.random.fork_rng([self.device] if self.device.type == "cuda" else [])

    def parallel(self, network: nn.Module) -> nn.Module:
        return network if self.size == 1 else nn.parallel.DistributedDataParallel(network)

    def sum(self, values: Tensor) -> Tensor:
        """Returns the sum over the processes."""
        if self.size == 1:
            return values
        total = values.to(self.device)
        distributed.all_reduce(total)
        return total.cpu()

    def from_leader(self, compute: Callable[[], T]) -> T:
        """Computes a value in the first process, and gives it to all."""
        result: list[Any] = [compute() if self.leads else None]
        if self.size > 1:
            distributed.broadcast_object_list(result)
        value: T = result[0]
        return value
