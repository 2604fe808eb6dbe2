"""Top-u and online selection of the active queries, on the ranks of csrc/common/ranking.h."""

from collections.abc import Iterator

import triton
import triton.language as tl
from torch import Tensor

from ...core.triton.launch import Launch, planned, tile_count
from .measure import own_count

_NEVER = tl.constexpr(-0x7F800000)  # the rank of -inf
_HIGHEST = tl.constexpr(0x7F800001)  # the rank of NaN


@triton.jit
def _ranks(measure: tl.tensor, position: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    bits = tl.load(measure + position, wanted, other=float("-inf")).to(tl.int32, bitcast=True)
    magnitude = bits & 0x7FFFFFFF
    return tl.where(magnitude >= _HIGHEST, _HIGHEST, tl.where(bits < 0, -magnitude, magnitude))


@triton.jit
def _middle(low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return (low & high) + ((low ^ high) >> 1)  # rounds down, and cannot overflow


@triton.jit
def _count_above(
    measure: tl.tensor, length: tl.tensor, bound: tl.tensor, LANES: tl.constexpr
) -> tl.tensor:
    counts = tl.zeros([LANES], tl.int32)
    for first in range(0, length, LANES):
        position = first + tl.arange(0, LANES)
        counts += (_ranks(measure, position, position < length) > bound).to(tl.int32)
    return tl.sum(counts)


@triton.jit
def select_top(
    measure: tl.tensor,
    query_index: tl.tensor,
    length: tl.tensor,
    all_slots: tl.tensor,
    factor: tl.tensor,
    LANES: tl.constexpr,
) -> None:
    """Bisects for the cut between one head's active and lazy queries.

    It bisects first among the two best ranks of each lane, which are in registers. Unless three
    winners share a lane that is the answer, and the row is read three times in all.
    """
    slots = all_slots
    if factor is not None:
        slots = own_count(_count_above(measure, length, _NEVER, LANES), factor, all_slots)
    best, second = tl.full([LANES], _NEVER, tl.int32), tl.full([LANES], _NEVER, tl.int32)
    for first in range(0, length, LANES):
        position = first + tl.arange(0, LANES)
        ranks = _ranks(measure, position, position < length)
        second = tl.maximum(second, tl.minimum(best, ranks))
        best = tl.maximum(best, ranks)

    # At most `slots` ranks exceed `cut`, and more than `slots` exceed anything below `low`.
    top = tl.max(best)
    low, cut, above = tl.full([], _NEVER, tl.int32), top, 0
    while (low < cut) & (above < slots):
        middle = _middle(low, cut)
        count = tl.sum((best > middle).to(tl.int32) + (second > middle).to(tl.int32))
        if count <= slots:
            cut, above = middle, count
        else:
            low = middle + 1
    above = _count_above(measure, length, cut, LANES)
    if above > slots:
        low, cut, above = cut + 1, top, tl.zeros_like(above)
        while (low < cut) & (above < slots):
            middle = _middle(low, cut)
            count = _count_above(measure, length, middle, LANES)
            if count <= slots:
                cut, above = middle, count
            else:
                low = middle + 1

    ties, used = tl.where(cut == _NEVER, 0, slots - above), 0
    for first in range(0, length, LANES):
        position = first + tl.arange(0, LANES)
        ranks = _ranks(measure, position, position < length)
        tied = (ranks == cut).to(tl.int32)
        chosen = (ranks > cut) | ((ranks == cut) & (tl.cumsum(tied, 0) <= ties))
        slot = used + tl.cumsum(chosen.to(tl.int32), 0) - 1
        tl.store(query_index + slot, position, chosen & (slot < slots))
        ties -= tl.sum(tied)
        used += tl.sum(chosen.to(tl.int32))
    for first in range(used, all_slots, LANES):
        slot = first + tl.arange(0, LANES)
        tl.store(query_index + slot, -1, slot < all_slots)


@triton.jit
def _positions(
    measure: tl.tensor,
    length: tl.tensor,
    before: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    LANES: tl.constexpr,
) -> tl.tuple:
    """Returns the positions of the unpadded queries of these ranks, and `length` beyond
    the last."""
    at_before, at_start, at_stop = tl.zeros_like(start), tl.zeros_like(start), tl.zeros_like(start)
    passed = 0
    for first in range(0, length, LANES):
        position = first + tl.arange(0, LANES)[None, :]
        unpadded = (_ranks(measure, position, position < length) > _NEVER).to(tl.int32)
        through = tl.where(position < length, passed + tl.cumsum(unpadded, 1), length + 1)
        at_before += tl.sum((through <= before).to(tl.int32), 1)[:, None]
        at_start += tl.sum((through <= start).to(tl.int32), 1)[:, None]
        at_stop += tl.sum((through <= stop).to(tl.int32), 1)[:, None]
        passed += tl.sum(unpadded)
    return at_before, at_start, at_stop


@triton.jit
def select_online(
    measure: tl.tensor,
    query_index: tl.tensor,
    first_slot: tl.tensor,
    length: tl.tensor,
    all_slots: tl.tensor,
    factor: tl.tensor,
    SLOTS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Fills SLOTS of a head's slots, each from its own block of queries and the one before."""
    slot = first_slot + tl.arange(0, SLOTS)
    queries, slots = length, all_slots
    if factor is not None:  # the blocks are cut from the unpadded queries alone
        queries = _count_above(measure, length, _NEVER, 512)
        slots = tl.maximum(own_count(queries, factor, all_slots), 1)
    edge = tl.minimum(slot, slots).to(tl.int64)[:, None]
    before = (tl.maximum(edge - 1, 0) * queries // slots).to(tl.int32)
    start = (edge * queries // slots).to(tl.int32)
    stop = (tl.minimum(edge + 1, slots) * queries // slots).to(tl.int32)
    longest = tl.cdiv(length, slots)
    if factor is not None:
        before, start, stop = _positions(measure, length, before, start, stop, LANES)
        longest = tl.max(tl.maximum(start - before, stop - start))

    bars = tl.full([SLOTS, LANES], _NEVER, tl.int32)
    for offset in range(0, longest, LANES):
        position = before + offset + tl.arange(0, LANES)[None, :]
        bars = tl.maximum(bars, _ranks(measure, position, position < start))
    bar = tl.where(slot == 0, _HIGHEST, tl.max(bars, 1))[:, None]

    beating, last = tl.full([SLOTS, LANES], length, tl.int32), tl.full([SLOTS, LANES], -1, tl.int32)
    for offset in range(0, longest, LANES):
        position = start + offset + tl.arange(0, LANES)[None, :]
        ranks = _ranks(measure, position, position < stop)
        beating = tl.where(ranks > bar, tl.minimum(beating, position), beating)
        last = tl.where(ranks > _NEVER, position, last)
    first = tl.min(beating, 1)
    choice = tl.where(first < length, first, tl.max(last, 1))
    tl.store(query_index + slot, choice, slot < all_slots)


@triton.jit(do_not_specialize=["length", "slots"])
def select_top_kernel(
    measure: tl.tensor,
    query_index: tl.tensor,
    length: tl.tensor,
    slots: tl.tensor,
    factor: tl.tensor,
    LANES: tl.constexpr,
) -> None:
    flat_head = tl.program_id(0).to(tl.int64)
    measure, query_index = measure + flat_head * length, query_index + flat_head * slots
    select_top(measure, query_index, length, slots, factor, LANES)


@triton.jit(do_not_specialize=["length", "slots"])
def select_online_kernel(
    measure: tl.tensor,
    query_index: tl.tensor,
    length: tl.tensor,
    slots: tl.tensor,
    factor: tl.tensor,
    SLOTS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    groups = tl.cdiv(slots, SLOTS)
    flat_head = (tl.program_id(0) // groups).to(tl.int64)
    select_online(
        measure + flat_head * length,
        query_index + flat_head * slots,
        tl.program_id(0) % groups * SLOTS,
        length,
        slots,
        factor,
        SLOTS,
        LANES,
    )


def plan_select(
    measure: Tensor, online: bool, factor: int, query_index: Tensor
) -> Iterator[Launch]:
    if not query_index.numel():
        return
    (batch, heads, length), slots = measure.shape, query_index.shape[2]
    arguments = (measure, query_index, length, slots, factor or None)
    if online:
        group, lanes = (32, 32) if length <= 256 * slots else (1, 1024)
        programs = batch * heads * tile_count(slots, group)
        yield planned(select_online_kernel, programs, *arguments, SLOTS=group, LANES=lanes)
    else:
        lanes, warps = (512, 4) if length <= 1024 else (2048, 8)
        yield planned(select_top_kernel, batch * heads, *arguments, LANES=lanes, num_warps=warps)
