"""The arguments of each stage. They are its op's schema. `Layout` and `Spans` explain theirs."""

from typing import NamedTuple

from torch import Tensor

from ..core.tracing import replaceable


class PickCall(NamedTuple):
    query: Tensor  # [B, H, Lq, D]
    key: Tensor  # [B, H or a divisor of it, Lk, D]
    order: Tensor | None
    reach: Tensor
    # Nothing reads this. A program that 0.2.0 exported passes it by name.
    count: Tensor | None  # type: ignore[assignment]
    window: Tensor | None
    scale: float
    factor: int
    backend: str
    start: Tensor | None = None
    origin: Tensor | None = None  # it comes with no order, and with whole blocks of keys
    soft_cap: float = 0.0


@replaceable
class AttendBlocksCall(NamedTuple):
    query: Tensor
    key: Tensor
    value: Tensor  # it has as many heads as the key
    # int32 [B, H, Lq, slots]: picks, ascending by block, and then -1. Without it each query keeps
    # every key that it sees, which the Triton kernels do not take.
    block_index: Tensor | None
    order: Tensor | None
    reach: Tensor
    seed: Tensor | None  # the dropout's
    scale: float
    dropout_p: float
    backend: str
    start: Tensor | None = None
    soft_cap: float = 0.0
    sinks: Tensor | None = None  # [B or 1, H], in the dtype that sums are kept in
