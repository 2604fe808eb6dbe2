"""What a fused backend provides."""

from typing import Protocol

from torch import Tensor

STAGES = ("measure", "select", "attend", "attend_backward")
BLOCKS_STAGES = ("pick", "attend_blocks", "attend_blocks_backward")


class UnavailableError(RuntimeError):
    """A backend cannot run here. The message says why."""


class Kernels(Protocol):
    """Four functions that fill tensors which the caller allocated. They come last in each call.

    The meaning is that of `reference`. Outputs are contiguous in their last dimension; masks,
    measures, query_index and log_sum are contiguous. query_index ascends, apart from any -1.
    log_sum is the base-2 logarithm of each active row's softmax sum, and 0 for an unused slot.
    """

    def measure(
        self, query: Tensor, key: Tensor, sample_index: Tensor,
        query_padding: Tensor | None, key_padding: Tensor | None,
        scale: float, causal: bool, informer: bool, stratified: bool,
        measure: Tensor, /,
    ) -> None: ...  # fmt: skip

    def select(self, measure: Tensor, online: bool, query_index: Tensor, /) -> None: ...

    def attend(
        self, query: Tensor, key: Tensor, value: Tensor, query_index: Tensor,
        query_padding: Tensor | None, key_padding: Tensor | None, seed: Tensor | None,
        scale: float, dropout_p: float, causal: bool, informer: bool,
        output: Tensor, log_sum: Tensor, /,
    ) -> None: ...  # fmt: skip

    def attend_backward(
        self, query: Tensor, key: Tensor, value: Tensor, query_index: Tensor,
        query_padding: Tensor | None, key_padding: Tensor | None, seed: Tensor | None,
        scale: float, dropout_p: float, causal: bool, informer: bool,
        output: Tensor, log_sum: Tensor, grad_output: Tensor,
        grad_query: Tensor, grad_key: Tensor, grad_value: Tensor, /,
    ) -> None: ...  # fmt: skip


class BlocksKernels(Protocol):
    """What a backend may provide besides. The meaning is that of `blocks.reference`.

    The index and a Layout's tensors are contiguous, and `tree` is from `layout.pack`. Key and value
    have the same heads. Their gradients come as zeros, in the dtype that sums are kept in.
    """

    def pick(
        self, query: Tensor, key: Tensor, tree: Tensor, reach: Tensor, count: Tensor,
        window: Tensor, scale: float, block_index: Tensor, /,
    ) -> None: ...  # fmt: skip

    def attend_blocks(
        self, query: Tensor, key: Tensor, value: Tensor, block_index: Tensor, order: Tensor | None,
        reach: Tensor, seed: Tensor | None, scale: float, dropout_p: float,
        output: Tensor, log_sum: Tensor, /,
    ) -> None: ...  # fmt: skip

    def attend_blocks_backward(
        self, query: Tensor, key: Tensor, value: Tensor, block_index: Tensor, order: Tensor | None,
        reach: Tensor, seed: Tensor | None, scale: float, dropout_p: float,
        output: Tensor, log_sum: Tensor, grad_output: Tensor,
        grad_query: Tensor, grad_key: Tensor, grad_value: Tensor, /,
    ) -> None: ...  # fmt: skip
