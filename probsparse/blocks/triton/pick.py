"""Each query's blocks: a scan of all keys on the int8 tensor cores, and then the selection.

A fixed number of programs take the tiles of queries in turn. Each has a workspace for one tile's
estimates, so that memory is linear in the length.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...core.triton.launch import launch, tile_count, tiles_for, width
from ...core.triton.matmul import rolled
from ...core.triton.rows import INFINITY, Rows, load_rows, of_head, rows
from ...core.triton.softmax import scramble
from .. import layout
from ..codes import MOST_TRUST, trusted_size
from .encode import KEY_OFFSET, encode_rows
from .picked import BLOCK_KEYS, NONE, as_rows_of_one_head, locate
from .select import DRAW_STEP, select

PROGRAMS = 256  # Each has a workspace, so their count bounds the memory.
_MOST_TRUST = tl.constexpr(MOST_TRUST)
_WINDOW = tl.constexpr(layout.WINDOW)
_TILES = {
    16: {64: (64, 2048, 4, 3), 128: (64, 2048, 8, 3), 256: (32, 1024, 4, 3)},
    32: {64: (64, 2048, 4, 3), 128: (64, 2048, 8, 3), 256: (32, 1024, 4, 3)},
}
_SIZES = [
    "all_heads",
    "heads",
    "group",
    "length",
    "key_length",
    "room",
    "slots",
    "factor",
    "pieces",
]


@triton.jit
def _scan(
    queries: tl.tensor,
    starts: tl.tensor,
    reach: tl.tensor,
    codes: tl.tensor,
    sizes: tl.tensor,
    order: tl.tensor,
    batch: tl.tensor,
    length: tl.tensor,
    estimates: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    STORED: tl.constexpr,
    KEYS: tl.constexpr,
    MASKED: tl.constexpr,
) -> None:
    """Stores the estimates of the keys from `start` to `stop`. Unmasked, all queries see them.

    A product takes one key from each of many blocks, so that no maximum crosses the threads.
    """
    ROWS: tl.constexpr = queries.shape[0]
    BLOCKS: tl.constexpr = KEYS // BLOCK_KEYS
    column = tl.arange(0, queries.shape[1])
    cancel = tl.broadcast_to((tl.sum(queries, 1) * -KEY_OFFSET)[:, None], [ROWS, BLOCKS])
    narrow = queries.to(tl.int8)
    for first in range(start, stop, KEYS):
        block = tl.arange(0, BLOCKS) + first // KEYS * BLOCKS
        best = tl.full([ROWS, BLOCKS], -INFINITY, tl.float32)
        for key in range(rolled(BLOCK_KEYS)):
            rank = block * BLOCK_KEYS + key
            at, valid = locate(order, batch, rank, length)
            place = at.to(tl.int64)[None, :] * STORED + column[:, None]
            keys = tl.load(codes + place, valid[None, :] & (column < STORED)[:, None], other=0)
            size = tl.load(sizes + at, valid, other=0.0)
            scores = tl.dot(narrow, keys, cancel, out_dtype=tl.int32).to(tl.float32) * size[None, :]
            if MASKED:
                scores = tl.where(rank[None, :] < reach[:, None], scores, -INFINITY)
                if starts is not None:
                    scores = tl.where(rank[None, :] >= starts[:, None], scores, -INFINITY)
            # A key that is not finite has a product of 0 and an infinite size, which gives NaN.
            best = tl.maximum(best, scores, propagate_nan=tl.PropagateNan.ALL)
        tl.store(estimates[:, None] + block[None, :], tl.where(best == best, best, INFINITY))


@triton.jit
def _trust(
    size: tl.tensor,
    sizes: tl.tensor,
    order: tl.tensor,
    batch: tl.tensor,
    length: tl.tensor,
    starts: tl.tensor,
    reach: tl.tensor,
    trusted: tl.tensor,
) -> tl.tensor:
    """Returns how far each query's estimates count, as `reference._trust` does."""
    middle, _ = locate(order, batch, (reach if starts is None else starts + reach) // 2, length)
    last, valid = locate(order, batch, tl.maximum(reach - 1, 0), length)
    valid &= (reach > 0) & (middle >= 0) & (middle < length)
    usual = tl.minimum(
        tl.load(sizes + middle, valid, other=1.0), tl.load(sizes + last, valid, other=1.0)
    )
    trust = tl.div_rn(tl.zeros_like(size) + trusted, size * usual)
    return tl.where(trust < _MOST_TRUST, trust, _MOST_TRUST)


@triton.jit(do_not_specialize=_SIZES)
def pick_kernel(
    query: Rows,
    codes: tl.tensor,
    sizes: tl.tensor,
    order: tl.tensor,
    reach: tl.tensor,
    window: tl.tensor,
    block_index: tl.tensor,
    estimates: tl.tensor,
    levels: tl.tensor,
    all_heads: tl.tensor,
    heads: tl.tensor,
    group: tl.tensor,
    length: tl.tensor,
    key_length: tl.tensor,
    room: tl.tensor,
    slots: tl.tensor,
    factor: tl.tensor,
    scale: tl.tensor,
    frames: tl.tensor,
    trusted: tl.tensor,
    start: tl.tensor,
    origin: tl.tensor,
    cap: tl.tensor,
    offsets: tl.tensor,
    pieces: tl.tensor,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    STORED: tl.constexpr,
    ROWS: tl.constexpr,
    KEYS: tl.constexpr,
    SCAN: tl.constexpr,
    SELECT: tl.constexpr,
) -> None:
    """Scans the keys for a tile of queries, and selects their blocks.

    `pieces` programs share each tile's keys. The longest tiles come first.
    """
    place, piece = tl.program_id(0) // pieces, tl.program_id(0) % pieces
    tiles, stride = tl.cdiv(length, ROWS), tl.cdiv(key_length, KEYS) * (KEYS // BLOCK_KEYS)
    own = (place.to(tl.int64) * ROWS + tl.arange(0, ROWS)) * stride
    for tile in range(place, all_heads * tiles, tl.num_programs(0) // pieces):
        flat_head = tl.cast(tile % all_heads, tl.int64)
        position = (tiles - 1 - tile // all_heads) * ROWS + tl.arange(0, ROWS)
        batch, inside = flat_head // heads, position < length
        seen = tl.minimum(tl.load(reach + batch * length + position, inside, other=0), key_length)
        starts = None  # Triton 3.3 takes no None in a tuple
        lowest = 0
        if start is not None:
            starts = tl.load(start + batch * length + position, inside, other=0)
            seen = tl.where(starts < seen, seen, 0)
            lowest = tl.min(tl.where(seen > 0, starts, tl.max(seen))) // KEYS
        x = load_rows(of_head(query, batch, flat_head % heads), position, inside, DIM, WIDTH)
        column, stored = tl.arange(0, WIDTH)[None, :], flat_head // group * room
        frame, base = flat_head // group, 0
        if origin is not None:
            blocks = tl.cdiv(key_length, BLOCK_KEYS)
            begin = tl.minimum(starts // BLOCK_KEYS, blocks - 1)
            frame = (frame * blocks + begin)[:, None]
            base = tl.load(origin + batch * blocks + begin).to(tl.int32)
        units = tl.load(frames + (2 * frame + 1) * DIM + column, column < DIM, other=1.0)
        queries, size = encode_rows(x.to(tl.float32) * scale * units)
        if SCAN:
            steps = tl.cdiv(tl.max(seen), KEYS)
            share = tl.cdiv(steps - lowest, pieces)
            first = (piece * share + lowest) * KEYS
            stop = tl.minimum((piece + 1) * share + lowest, steps) * KEYS
            whole = 0  # up to here every query sees every key
            if start is None:
                whole = tl.min(tl.where(seen > 0, seen, NONE)) // KEYS * KEYS
            for masked in tl.static_range(0 if start is None else 1, 2):
                _scan(
                    queries,
                    starts,
                    seen,
                    codes + stored * STORED,
                    sizes + stored,
                    order,
                    batch,
                    key_length,
                    estimates + own,
                    tl.maximum(first, whole) if masked else first,
                    stop if masked else tl.minimum(stop, whole),
                    STORED,
                    KEYS,
                    masked,
                )
            tl.debug_barrier()
        if SELECT:
            end = tl.cdiv(seen, BLOCK_KEYS)
            near = end - _WINDOW
            if window is not None:
                near = tl.load(window + batch * length + position, inside, other=0)
            seed = tl.where(near < end, near - base, tl.sum(queries, 1)).to(tl.uint32)
            draw = scramble(seed) - (tl.zeros_like(end) + base).to(tl.uint32) * DRAW_STEP
            trust = _trust(size, sizes + stored, order, batch, key_length, starts, seen, trusted)
            offset = None
            if cap is not None:
                offset = tl.load(offsets + flat_head * length + position, inside, other=0.0)
            picks = block_index + (flat_head * length + position) * slots
            select(
                estimates + own,
                levels + own,
                size,
                cap,
                offset,
                trust,
                draw,
                starts,
                seen,
                near,
                factor,
                picks,
                inside,
                slots,
            )
            tl.debug_barrier()


def pick(
    query: Tensor,
    key: Tensor,
    frames: Tensor,
    codes: Tensor,
    sizes: Tensor,
    order: Tensor | None,
    reach: Tensor,
    window: Tensor | None,
    scale: float,
    factor: int,
    start: Tensor | None,
    origin: Tensor | None,
    soft_cap: float,
    offsets: Tensor | None,
    block_index: Tensor,
) -> None:
    if not block_index.numel():
        return
    (query, block_index), (reach, window, start) = as_rows_of_one_head(
        key, (query, block_index), (reach, window, start)
    )
    (batch, heads, length, dim), key_length = query.shape, key.shape[2]
    tile = tiles_for(_TILES, query, dim)
    tile_rows, blocks = 16 if length <= 16 else tile.rows, tile.keys // BLOCK_KEYS.value
    tiles = batch * heads * tile_count(length, tile_rows)
    programs, stride = min(tiles, PROGRAMS), tile_count(key_length, tile.keys)
    size = programs * tile_rows * stride * blocks
    workspaces = (query.new_empty(size, dtype=x) for x in (torch.float32, torch.int16))
    arguments = (
        rows(query),
        codes,
        sizes,
        order,
        reach,
        window,
        block_index,
        *workspaces,
        batch * heads,
        heads,
        heads // key.shape[1],
        length,
        key_length,
        codes.shape[2],
        block_index.shape[3],
        factor,
        scale,
        frames,
        trusted_size(dim),
        start,
        origin,
        soft_cap or None,
        offsets,
    )
    # A decoding step has too few tiles for a card. Programs then share a tile's keys, and a second
    # launch selects.
    pieces = max(min(PROGRAMS // tiles, stride), 1)
    for share, scans, selects in [(1, 1, 1)] if pieces == 1 else [(pieces, 1, 0), (1, 0, 1)]:
        launch(
            pick_kernel,
            programs * share,
            query.device,
            *arguments,
            share,
            DIM=dim,
            WIDTH=max(width(dim), 32),
            STORED=codes.shape[3],
            ROWS=tile_rows,
            KEYS=tile.keys,
            SCAN=scans,
            SELECT=selects,
            num_warps=tile.warps,
            num_stages=tile.stages,
        )
