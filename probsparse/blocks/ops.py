"""The stages as ops. Each allocates its results, and has a backend's kernel fill them."""

import torch
from torch import Tensor

from ..core import backends, memory
from ..core.attention_op import Gradients, attention_op
from ..core.ops import Op
from ..core.options import Summaries
from ..core.tensors import ACCUMULATOR
from . import codes, layout, reference
from .calls import AttendBlocksCall, PickCall

FAMILY = "blocks"


def _new_index(c: PickCall) -> Tensor:
    slots = layout.slots(c.key.shape[2], c.factor)
    return memory.empty(c.query, (*c.query.shape[:3], slots), torch.int32)


def run_pick(c: PickCall, kept: Summaries | None = None) -> Tensor:
    """With a cache's summaries, only the keys that they lack are encoded."""
    kernels, key = backends.load(FAMILY, c.backend), c.key
    batch, heads, length, dim = key.shape
    kept = kept or Summaries(length)
    if kept.tensors:
        old_centre, *encoded = kept.tensors
    else:
        old_centre, shape = None, (batch, heads, kept.room, codes.stored_width(dim))
        encoded = [
            memory.empty(key, shape, torch.int8),
            key.new_empty(shape[:3], dtype=torch.float32),
        ]
    # Another padding mask may give another centre. The kernel sees that, and starts again.
    centre = key.new_empty(batch, heads, dim, dtype=ACCUMULATOR[key.dtype])
    done, kept.keys = min(kept.keys, length), 0  # an interrupt then leaves nothing stale
    kernels.encode(key, c.order, done, old_centre, centre, *encoded)
    kept.tensors, kept.keys = [centre, *encoded], length
    index, factor = _new_index(c), min(c.factor, layout.LARGEST_FACTOR)
    kernels.pick(c.query, key, *encoded, c.order, c.reach, c.window, c.scale, factor, index)
    return index


def _new_output(c: AttendBlocksCall) -> tuple[Tensor, Tensor]:
    log_sum = c.query.new_empty(c.query.shape[:3], dtype=ACCUMULATOR[c.query.dtype])
    return memory.empty_rows(c.query, c.value.shape[3]), log_sum


def _run_attend(c: AttendBlocksCall) -> tuple[Tensor, Tensor]:
    c = c._replace(block_index=c.block_index.contiguous())  # vmap may have expanded it
    backends.load(FAMILY, c.backend).attend_blocks(*c[:-1], *(results := _new_output(c)))
    return results


def _gradients(c: AttendBlocksCall, *saved: Tensor) -> Gradients:
    """The kernels add to the gradients of key and value, in the dtype that sums are kept in."""
    c, dtype = c._replace(block_index=c.block_index.contiguous()), c.query.dtype
    grad_query = memory.empty_rows(c.query, c.query.shape[3])
    sums = [memory.empty_rows(x, x.shape[3], None, ACCUMULATOR[dtype]) for x in (c.key, c.value)]
    kernels = backends.load(FAMILY, c.backend)
    kernels.attend_blocks_backward(*c[:-1], *saved, grad_query, sums[0].zero_(), sums[1].zero_())
    return grad_query, sums[0].to(dtype), sums[1].to(dtype)


def _scores(c: AttendBlocksCall) -> int:
    keys = min(layout.BLOCK_KEYS * c.block_index.shape[3], c.key.shape[2])
    return c.query.shape[:3].numel() * keys


pick = Op(
    "pick", PickCall, run_pick, _new_index,
    definition=reference.pick, multiplications=lambda c: c.query.numel() * c.key.shape[2],
)  # fmt: skip
attend_blocks = attention_op(
    "attend_blocks", AttendBlocksCall, _run_attend, _new_output, gradients=_gradients,
    definition=reference.attend_blocks, scores=_scores,
)  # fmt: skip
