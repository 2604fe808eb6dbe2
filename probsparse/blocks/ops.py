"""The stages as ops. Each allocates its results, and has a backend's kernel fill them."""

from typing import Any

import torch
from torch import Tensor

from ..core import backends, memory, tracing
from ..core.attention_op import Gradients, add_sinks, attention_op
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
    """Encodes the keys, and picks each query's blocks.

    With a cache's summaries, only the keys that they lack are encoded.
    """
    kernels, key = backends.load(FAMILY, c.backend), c.key
    if key.shape[2] > (most := (layout.BOOST_UNIT - 1) * layout.BLOCK_KEYS):
        raise ValueError(f"variant='blocks' takes at most {most} keys, not {key.shape[2]}")
    if c.origin is None:
        frame, *encoded = _encode(kernels, key, c.order, kept or Summaries(key.shape[2]))
        frames = frame[:, :, None]
    else:
        frames, *encoded = _encode_sequences(kernels, key, c.origin)
    offsets = codes.offsets(c.query, frames[:, :, :, 0], c.start, c.scale) if c.soft_cap else None
    index, factor = _new_index(c), min(c.factor, layout.LARGEST_FACTOR)
    kernels.pick(
        c.query,
        key,
        frames.flatten(3),
        *encoded,
        c.order,
        c.reach,
        c.window,
        c.scale,
        factor,
        c.start,
        c.origin,
        c.soft_cap,
        offsets,
        index,
    )
    return index


def _encode(kernels: Any, key: Tensor, order: Tensor | None, kept: Summaries) -> list[Tensor]:
    """Returns the frame, the codes and the sizes.

    The frame is [B, H, 2, D]: the centre, and the units.
    """
    batch, heads, length, dim = key.shape
    if kept.tensors:
        old_frame, *encoded = kept.tensors
    else:
        old_frame, shape = None, (batch, heads, kept.room, codes.stored_width(dim))
        encoded = [
            memory.empty(key, shape, torch.int8),
            key.new_empty(shape[:3], dtype=torch.float32),
        ]
    # Another padding mask may give another frame. The kernel sees that, and starts again.
    frame = key.new_empty(batch, heads, 2, dim, dtype=ACCUMULATOR[key.dtype])
    done, kept.keys = min(kept.keys, length), 0  # an interrupt then leaves nothing stale
    kernels.encode(key, order, done, old_frame, frame, *encoded)
    kept.tensors, kept.keys = [frame, *encoded], length
    return kept.tensors


def _encode_sequences(kernels: Any, key: Tensor, origin: Tensor) -> list[Tensor]:
    """Encodes packed sequences, each in its own frame.

    The kernel finds each block's frame, so that a sequence has the one that it has alone, to the
    last bit. An order without keys then has it take no frame of its own.
    """
    blocks = codes.in_blocks(key)
    own = _encode(kernels, blocks.flatten(1, 2), None, Summaries(layout.BLOCK_KEYS))[0]
    frames = layout.in_order(own.view(*blocks.shape[:3], -1), origin).unflatten(3, own.shape[2:])
    moved = codes.in_frame(key, *frames.unbind(3))
    nothing = origin.new_full((len(key), key.shape[2]), -1)
    return [frames, *_encode(kernels, moved, nothing, Summaries(key.shape[2]))[1:]]


def _new_output(c: AttendBlocksCall) -> tuple[Tensor, Tensor]:
    log_sum = c.query.new_empty(c.query.shape[:3], dtype=ACCUMULATOR[c.query.dtype])
    return memory.empty_rows(c.query, c.value.shape[3]), log_sum


def _run_attend(c: AttendBlocksCall) -> tuple[Tensor, Tensor]:
    backends.load(FAMILY, c.backend).attend_blocks(*_for_kernel(c), *(results := _new_output(c)))
    if c.sinks is not None:
        add_sinks(c.sinks, *results)
    return results


def _for_kernel(c: AttendBlocksCall) -> tuple[Any, ...]:
    """Returns a kernel's leading arguments.

    The index may have been expanded, over the heads or by vmap.
    """
    index = None if c.block_index is None else c.block_index.contiguous()
    return (
        c.query,
        c.key,
        c.value,
        index,
        c.order,
        c.reach,
        c.seed,
        c.scale,
        c.dropout_p,
        c.start,
        c.soft_cap,
    )


def _gradients(c: AttendBlocksCall, *saved: Tensor) -> Gradients:
    """Returns the gradients of the query, the key and the value.

    The kernels add to the gradients of key and value, in the dtype that sums are kept in.
    """
    dtype = c.query.dtype
    grad_query = memory.empty_rows(c.query, c.query.shape[3])
    sums = [memory.empty_rows(x, x.shape[3], None, ACCUMULATOR[dtype]) for x in (c.key, c.value)]
    kernels = backends.load(FAMILY, c.backend)
    kernels.attend_blocks_backward(*_for_kernel(c), *saved, grad_query, *map(Tensor.zero_, sums))
    return grad_query, sums[0].to(dtype), sums[1].to(dtype)


def _scores(c: AttendBlocksCall) -> int:
    keys = c.key.shape[2]
    if c.block_index is not None:
        keys = min(layout.BLOCK_KEYS * c.block_index.shape[3], keys)
    elif c.start is not None and c.start.numel() and tracing.can_read(c.start):
        keys = int((c.reach - c.start).max())
    return c.query.shape[:3].numel() * keys


pick = Op(
    "pick",
    PickCall,
    run_pick,
    _new_index,
    definition=reference.pick,
    multiplications=lambda c: c.query.numel() * c.key.shape[2],
)
attend_blocks = attention_op(
    "attend_blocks",
    AttendBlocksCall,
    _run_attend,
    _new_output,
    gradients=_gradients,
    definition=reference.attend_blocks,
    scores=_scores,
)
