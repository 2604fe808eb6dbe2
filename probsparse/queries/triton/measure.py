"""Sampled-key scoring and the sparsity measure."""

from collections.abc import Iterator

import triton
import triton.language as tl
from torch import Tensor

from ...core.triton.launch import Launch, planned, precision, tile_count, tiles_for, width
from ...core.triton.rows import INFINITY, Rows, count_unpadded, load_rows, of_head, rows, unpadded
from .chunks import streamed_rows

# A sample of at most this many keys stays on chip, while a run of queries streams past it.
_TILES = {
    16: {64: (64, 64, 4, 3), 128: (64, 64, 4, 3), 256: (32, 64, 8, 2)},
    32: {64: (64, 64, 4, 2)},
}
_RUN = 512  # queries, which share the cost of finding and loading the sample
_TILES_FOR_ANY_SAMPLE = {
    16: {128: (128, 32, 8, 1), 256: (64, 32, 8, 1)},
    32: {64: (64, 32, 4, 1), 128: (64, 16, 8, 1), 256: (32, 16, 8, 1)},
}


@triton.jit
def own_count(length: tl.tensor, factor: tl.tensor, most: tl.tensor) -> tl.tensor:
    """Counts how many of `most` samples or slots an item has, given its length without
    the padding."""
    powers = tl.exp(tl.arange(0, 32).to(tl.float64))
    count = tl.sum((tl.cast(length, tl.float64) > powers).to(tl.int32)) * factor
    return tl.minimum(tl.minimum(tl.maximum(count, 1), length), most).to(tl.int32)


@triton.jit
def rank_among_unpadded(
    draw: tl.tensor, sample: tl.tensor, samples: tl.tensor, keys: tl.tensor, factor: tl.tensor
) -> tl.tensor:
    """Does what `rank_in_stretch` does, among the unpadded keys.

    A sample that the item does not use gets a rank beyond its keys.
    """
    own = samples
    if factor is not None:
        own = tl.maximum(own_count(keys, factor, samples), 1)
    return tl.where(sample < own, rank_in_stretch(draw, sample, own, keys), keys).to(tl.int32)


@triton.jit
def rank_in_stretch(
    draw: tl.tensor, sample: tl.tensor, samples: tl.tensor, keys: tl.tensor
) -> tl.tensor:
    """Returns the key that a draw picks from its own one of `samples` equal stretches of `keys`
    keys."""
    start = tl.cast(sample, tl.int64) * keys // samples
    stop = (tl.cast(sample, tl.int64) + 1) * keys // samples
    return start + draw % tl.maximum(stop - start, 1)


@triton.jit
def _second(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return b


@triton.jit
def computed_once(x: tl.tensor) -> tl.tensor:
    """Returns x. Triton computes a value again in every thread that needs it, unless it comes from
    a scan, and the divisions that find a sample then take longer than the scoring."""
    return tl.associative_scan(x, 0, _second)


@triton.jit
def load_sample(
    key: Rows,
    index: tl.tensor,
    wanted: tl.tensor,
    key_padding: tl.tensor,
    key_length: tl.tensor,
    HIDES_LATER: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tuple:
    """Loads the sampled keys, and the first query that sees each."""
    usable = unpadded(key_padding, index, wanted & (index >= 0) & (index < key_length))
    first_reader = tl.where(usable, index.to(tl.int32) if HIDES_LATER else 0, 2**31 - 1)
    return load_rows(key, index, usable, DIM, WIDTH), first_reader


@triton.jit
def score_sample(
    queries: tl.tensor,
    keys: tl.tensor,
    position: tl.tensor,
    first_reader: tl.tensor,
    scale: tl.tensor,
    PRECISION: tl.constexpr,
) -> tl.tuple:
    """Returns the largest, the sum and the count of each query's visible scores."""
    scores = tl.dot(queries, tl.trans(keys), input_precision=PRECISION) * scale
    visible = position[:, None] >= first_reader[None, :]
    top = tl.max(tl.where(visible, scores, -INFINITY), 1)
    return top, tl.sum(tl.where(visible, scores, 0.0), 1), tl.sum(visible.to(tl.int32), 1)


@triton.jit
def finished(
    top: tl.tensor,
    total: tl.tensor,
    seen: tl.tensor,
    valid: tl.tensor,
    key_length: tl.tensor,
    INFORMER: tl.constexpr,
) -> tl.tensor:
    """Returns the measure. A NaN score reaches it through the total."""
    mean = total / tl.maximum(key_length if INFORMER else seen, 1).to(tl.float32)
    return tl.where(valid, tl.where(seen > 0, top - mean, 0.0), -INFINITY)


@triton.jit
def measure_run(
    query: Rows,
    query_padding: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    keys: tl.tensor,
    first_reader: tl.tensor,
    key_length: tl.tensor,
    scale: tl.tensor,
    measure: tl.tensor,
    INFORMER: tl.constexpr,
    DIM: tl.constexpr,
    ROWS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Stores the measure of one head's queries from `start` to `stop`, given the whole sample."""
    for first in range(start, stop, ROWS):
        position = first + tl.arange(0, ROWS)
        valid = unpadded(query_padding, position, position < stop)
        queries = load_rows(query, position, valid, DIM, keys.shape[1])
        top, total, seen = score_sample(queries, keys, position, first_reader, scale, PRECISION)
        result = finished(top, total, seen, valid, key_length, INFORMER)
        tl.store(measure + position, result, position < stop)


@triton.jit(do_not_specialize=["samples", "key_length"])
def stratify_kernel(
    draws: tl.tensor,
    key_padding: tl.tensor,
    sample_index: tl.tensor,
    samples: tl.tensor,
    key_length: tl.tensor,
    factor: tl.tensor,
) -> None:
    """Finds, in each program, one sampled key among the unpadded keys of one item."""
    program = tl.program_id(0)
    sample = program % samples
    key_padding += (program // samples).to(tl.int64) * key_length
    valid_keys = count_unpadded(key_padding, key_length)
    rank = rank_among_unpadded(tl.load(draws + sample), sample, samples, valid_keys, factor)
    first, passed = 0, 0
    while (rank >= 0) & (first < key_length):
        position = first + tl.arange(0, 2048)
        valid = unpadded(key_padding, position, position < key_length).to(tl.int32)
        passed += tl.sum((tl.cumsum(valid, 0) <= rank).to(tl.int32))
        rank -= tl.sum(valid)
        first += 2048
    tl.store(sample_index + program, passed)


@triton.jit(do_not_specialize=["heads", "query_length", "key_length", "samples"])
def measure_runs_kernel(
    query: Rows,
    key: Rows,
    sample_index: tl.tensor,
    query_padding: tl.tensor,
    key_padding: tl.tensor,
    measure: tl.tensor,
    sample_batch_stride: tl.tensor,
    heads: tl.tensor,
    query_length: tl.tensor,
    key_length: tl.tensor,
    samples: tl.tensor,
    scale: tl.tensor,
    STRATIFIED: tl.constexpr,
    HIDES_LATER: tl.constexpr,
    INFORMER: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    KEYS: tl.constexpr,
    PRECISION: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    """Measures RUN queries of one head in each program, against one sample of at most KEYS keys."""
    runs = tl.cdiv(query_length, RUN)
    flat_head, start = (tl.program_id(0) // runs).to(tl.int64), tl.program_id(0) % runs * RUN
    batch, head = flat_head // heads, flat_head % heads
    if query_padding is not None:
        query_padding += batch * query_length
    if key_padding is not None:
        key_padding += batch * key_length

    sample = tl.arange(0, KEYS)
    index = tl.load(sample_index + batch * sample_batch_stride + sample, sample < samples, other=0)
    if STRATIFIED:
        index = computed_once(rank_in_stretch(index, sample, samples, key_length))
    key = of_head(key, batch, head)
    keys, first_reader = load_sample(
        key, index, sample < samples, key_padding, key_length, HIDES_LATER, DIM, WIDTH
    )
    measure_run(
        of_head(query, batch, head),
        query_padding,
        start,
        tl.minimum(start + RUN, query_length),
        keys,
        first_reader,
        key_length,
        scale,
        measure + flat_head * query_length,
        INFORMER,
        DIM,
        ROWS,
        PRECISION,
    )


@triton.jit(do_not_specialize=["heads", "query_length", "key_length", "samples"])
def measure_kernel(
    query: Rows,
    key: Rows,
    sample_index: tl.tensor,
    query_padding: tl.tensor,
    key_padding: tl.tensor,
    measure: tl.tensor,
    sample_batch_stride: tl.tensor,
    sample_query_stride: tl.tensor,
    heads: tl.tensor,
    query_length: tl.tensor,
    key_length: tl.tensor,
    samples: tl.tensor,
    scale: tl.tensor,
    SHARED: tl.constexpr,
    STRATIFIED: tl.constexpr,
    HIDES_LATER: tl.constexpr,
    INFORMER: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    KEYS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Measures ROWS queries of one head in each program, against any sample."""
    tiles = tl.cdiv(query_length, ROWS)
    flat_head = (tl.program_id(0) // tiles).to(tl.int64)
    batch, head = flat_head // heads, flat_head % heads
    position = tl.program_id(0) % tiles * ROWS + tl.arange(0, ROWS)
    inside = position < query_length
    if query_padding is not None:
        query_padding += batch * query_length
    if key_padding is not None:
        key_padding += batch * key_length
    sample_index += batch * sample_batch_stride
    key = of_head(key, batch, head)
    valid = unpadded(query_padding, position, inside)
    queries = load_rows(of_head(query, batch, head), position, valid, DIM, WIDTH)

    top = tl.full([ROWS], -INFINITY, tl.float32)
    total, seen = tl.zeros([ROWS], tl.float32), tl.zeros([ROWS], tl.int32)
    if SHARED:  # one sample for all queries: a matmul
        for first in range(0, samples, KEYS):
            sample = first + tl.arange(0, KEYS)
            index = tl.load(sample_index + sample, sample < samples, other=0)
            if STRATIFIED:
                index = rank_in_stretch(index, sample, samples, key_length)
            keys, first_reader = load_sample(
                key, index, sample < samples, key_padding, key_length, HIDES_LATER, DIM, WIDTH
            )
            more = score_sample(queries, keys, position, first_reader, scale, PRECISION)
            top, total, seen = tl.maximum(top, more[0]), total + more[1], seen + more[2]
    else:
        own_sample = sample_index + position.to(tl.int64) * sample_query_stride
        for sample in range(samples):
            index = tl.load(own_sample + sample, valid, other=-1)
            usable = (index >= 0) & (index <= position if HIDES_LATER else index < key_length)
            usable = unpadded(key_padding, index, usable)
            keys = load_rows(key, index, usable, DIM, WIDTH)
            score = tl.sum(queries.to(tl.float32) * keys.to(tl.float32), 1) * scale
            top = tl.maximum(top, tl.where(usable, score, -INFINITY))
            total += tl.where(usable, score, 0.0)
            seen += usable.to(tl.int32)

    result = finished(top, total, seen, valid, key_length, INFORMER)
    tl.store(measure + flat_head * query_length + position, result, inside)


def plan_measure(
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
    measure: Tensor,
) -> Iterator[Launch]:
    if not measure.numel():
        return
    (batch, heads, query_length, dim), key_length = query.shape, key.shape[2]
    samples = sample_index.shape[2]
    if stratified and key_padding is not None:
        draws, sample_index = sample_index, sample_index.new_empty((batch, 1, samples))
        ranking = (draws, key_padding, sample_index, samples, key_length, factor or None)
        yield planned(stratify_kernel, batch * samples, *ranking)
        stratified = False

    strides = [sample_index.stride(i) if sample_index.shape[i] > 1 else 0 for i in (0, 1)]
    shared = strides[1] == 0
    tensors = (rows(query), rows(key, heads), sample_index, query_padding, key_padding, measure)
    sizes = (heads, query_length, key_length, samples, scale)
    options = {
        "STRATIFIED": stratified,
        "HIDES_LATER": causal and not informer,
        "INFORMER": informer,
        "DIM": dim,
        "WIDTH": width(dim),
        "PRECISION": precision(query, dim),
    }
    fits = shared and dim <= max(_TILES[8 * query.element_size()])
    if fits and 0 < samples <= (tiles := tiles_for(_TILES, query, dim)).keys:
        programs = batch * heads * tile_count(query_length, _RUN)
        arguments: tuple[object, ...] = (*tensors, strides[0], *sizes)
        yield planned(
            measure_runs_kernel, programs, *arguments, RUN=_RUN, **options, **tiles.options
        )
        return
    tiles = tiles_for(_TILES_FOR_ANY_SAMPLE, query, dim)
    if not shared:
        tiles = tiles._replace(rows=streamed_rows(dim), warps=4)
    programs = batch * heads * tile_count(query_length, tiles.rows)
    arguments = (*tensors, *strides, *sizes)
    yield planned(measure_kernel, programs, *arguments, SHARED=shared, **options, **tiles.options)
