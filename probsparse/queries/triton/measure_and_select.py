"""The measure and the selection in one launch, where one program can take a whole head."""

from collections.abc import Iterator

import triton
import triton.language as tl
from torch import Tensor

from ...core.triton.launch import Launch, planned, precision, tiles_for, width
from ...core.triton.rows import Rows, count_unpadded, of_head, rows, unpadded
from .chunks import LONGEST_WHOLE
from .measure import computed_once, load_sample, measure_run, plan_measure, rank_among_unpadded
from .select import plan_select, select_online, select_top

_TILES = {
    16: {64: (64, 64, 4, 3), 128: (64, 64, 4, 3), 256: (32, 64, 8, 2)},
    32: {64: (64, 64, 4, 2)},
}


@triton.jit
def _unpadded_keys(rank: tl.tensor, key_padding: tl.tensor, key_length: tl.tensor) -> tl.tensor:
    """Returns the position of the unpadded key of each rank."""
    passed = tl.zeros_like(rank)
    for first in range(0, key_length, 32):
        position = first + tl.arange(0, 32)
        valid = unpadded(key_padding, position, position < key_length).to(tl.int32)
        passed += tl.sum((tl.cumsum(valid, 0)[None, :] <= rank[:, None]).to(tl.int32), 1)
        rank -= tl.sum(valid)
    return passed


@triton.jit(do_not_specialize=["heads", "query_length", "key_length", "samples", "slots"])
def measure_and_select_kernel(
    query: Rows,
    key: Rows,
    sample_index: tl.tensor,
    query_padding: tl.tensor,
    key_padding: tl.tensor,
    measure: tl.tensor,
    query_index: tl.tensor,
    sample_batch_stride: tl.tensor,
    heads: tl.tensor,
    query_length: tl.tensor,
    key_length: tl.tensor,
    samples: tl.tensor,
    slots: tl.tensor,
    scale: tl.tensor,
    key_factor: tl.tensor,
    query_factor: tl.tensor,
    STRATIFIED: tl.constexpr,
    HIDES_LATER: tl.constexpr,
    INFORMER: tl.constexpr,
    ONLINE: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    KEYS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Measures a head's queries and selects among them, in one program.

    The sample stays on chip while a head's queries stream past it.
    """
    flat_head = tl.program_id(0).to(tl.int64)
    batch, head = flat_head // heads, flat_head % heads
    query, key = of_head(query, batch, head), of_head(key, batch, head)
    measure += flat_head * query_length
    query_index += flat_head * slots
    if query_padding is not None:
        query_padding += batch * query_length
    if key_padding is not None:
        key_padding += batch * key_length

    sample = tl.arange(0, KEYS)
    index = tl.load(sample_index + batch * sample_batch_stride + sample, sample < samples, other=0)
    if STRATIFIED:
        valid_keys = count_unpadded(key_padding, key_length)
        index = computed_once(rank_among_unpadded(index, sample, samples, valid_keys, key_factor))
        if key_padding is not None:
            index = _unpadded_keys(index, key_padding, key_length)
    keys, first_reader = load_sample(
        key, index, sample < samples, key_padding, key_length, HIDES_LATER, DIM, WIDTH
    )
    measure_run(
        query,
        query_padding,
        0,
        query_length,
        keys,
        first_reader,
        key_length,
        scale,
        measure,
        INFORMER,
        DIM,
        ROWS,
        PRECISION,
    )

    tl.debug_barrier()  # other threads read the measure back
    if ONLINE:
        select_online(measure, query_index, 0, query_length, slots, query_factor, KEYS, 16)
    else:
        select_top(measure, query_index, query_length, slots, query_factor, 512)


def plan_measure_and_select(
    query: Tensor,
    key: Tensor,
    sample_index: Tensor,
    query_padding: Tensor | None,
    key_padding: Tensor | None,
    scale: float,
    causal: bool,
    informer: bool,
    stratified: bool,
    factor: int,
    online: bool,
    measure: Tensor,
    query_index: Tensor,
) -> Iterator[Launch]:
    (batch, heads, query_length, dim), key_length = query.shape, key.shape[2]
    samples, slots = sample_index.shape[2], query_index.shape[2]
    fits = dim <= max(_TILES[8 * query.element_size()]) and sample_index.shape[1] == 1
    tiles = tiles_for(_TILES, query, dim if fits else 1)
    key_factor, query_factor = (0 if x is None else factor for x in (key_padding, query_padding))
    short = max(query_length, key_length) <= LONGEST_WHOLE
    if not (fits and short and min(samples, slots) > 0 and max(samples, slots) <= tiles.keys):
        yield from plan_measure(
            query,
            key,
            sample_index,
            query_padding,
            key_padding,
            scale,
            causal,
            informer,
            stratified,
            factor,
            measure,
        )
        yield from plan_select(measure, online, query_factor, query_index)
        return
    yield planned(
        measure_and_select_kernel,
        batch * heads,
        rows(query),
        rows(key, heads),
        sample_index,
        query_padding,
        key_padding,
        measure,
        query_index,
        sample_index.stride(0) if sample_index.shape[0] > 1 else 0,
        heads,
        query_length,
        key_length,
        samples,
        slots,
        scale,
        key_factor or None,
        query_factor or None,
        STRATIFIED=stratified,
        HIDES_LATER=causal and not informer,
        INFORMER=informer,
        ONLINE=online,
        DIM=dim,
        WIDTH=width(dim),
        ROWS=tiles.rows,
        KEYS=tiles.keys,
        PRECISION=precision(query, dim),
        num_warps=tiles.warps,
        num_stages=tiles.stages,
    )
