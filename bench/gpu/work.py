"""What a launch asks of a GPU, and how long that takes by the card's data sheet."""

import math
from typing import Any, NamedTuple

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

LAUNCH_US = 2.0  # assumed, for a kernel's start and end on the device
TENSOR_SHARE = 0.91  # of the tensor cores' peak, which flash attention reaches on an RTX 4090
_SCHEDULERS = 4  # in an SM; each issues one warp's instruction in a clock


class Card(NamedTuple):
    name: str
    backend: str  # which it gets by default
    gigabytes: float  # a second
    teraflops: float  # on the tensor cores, for float16 with float32 sums
    multiprocessors: int
    gigahertz: float


CARDS = (
    Card("RTX 2080 Ti", "cuda", 616, 53.8, 68, 1.545),
    Card("RTX 3090", "triton", 936, 71.2, 82, 1.695),
    Card("RTX 4090", "triton", 1008, 165.2, 128, 2.52),
)


class Work(NamedTuple):
    name: str
    bytes: float
    flops: float = 0  # on the tensor cores, with the padding of their tiles
    instructions: float = 0  # that all the warps issue
    blocks: int = 1
    warps: int = 1  # of a block

    def bounds(self, card: Card) -> dict[str, float]:
        """In microseconds. Too few blocks leave some schedulers idle."""
        on_each = self.warps * math.ceil(self.blocks / card.multiprocessors)
        busy = min(self.blocks, card.multiprocessors) * min(on_each, _SCHEDULERS)
        return {
            "bytes": self.bytes / card.gigabytes / 1e3,
            "tensor cores": self.flops / (card.teraflops * TENSOR_SHARE) / 1e6,
            "instructions": self.instructions / (busy * card.gigahertz) / 1e3,
        }

    def microseconds(self, card: Card) -> float:
        return LAUNCH_US + max(self.bounds(card).values())


class TorchWork(TorchDispatchMode):
    """Notes each of torch's operations as one launch, which reads and writes its tensors once."""

    def __init__(self, noted: list[Work]) -> None:
        super().__init__()
        self.noted = noted

    def __torch_dispatch__(self, op: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        if op.namespace == "probsparse":
            with self:
                return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *arguments)
        result, name = op(*arguments, **options or {}), op.__name__
        if not (op.is_view or "empty" in name or "_unsafe_view" in name):
            tensors = {id(x): x for x in tree_leaves((arguments, result)) if torch.is_tensor(x)}
            sizes = [min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors.values()]
            if name.startswith(("gather", "index.", "scatter_", "index_add_", "index_put_")):
                sizes[0] = min(sizes[0], sizes[-1])  # it touches only the rows that it names
            depth = arguments[-1].shape[-2] if name.startswith(("mm.", "addmm.", "bmm.")) else 0
            self.noted.append(Work(name, sum(sizes), depth and 2 * depth * result.numel()))
        return result
