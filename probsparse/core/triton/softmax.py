"""What every attention kernel shares: masked scores, dropout, and the end of an online softmax."""

import triton
import triton.language as tl

from .matmul import row_products
from .rows import INFINITY, LOG2_E, Rows, store_rows

LOWEST = tl.constexpr(-3.4028234e38)  # a finite first shift, so that no -inf is subtracted


@triton.jit
def masked_scores(
    queries: tl.tensor,
    keys: tl.tensor,
    visible: tl.tensor,
    scale: tl.tensor,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """Returns the scores as exponents of 2.

    The mask also keeps the scaling from fusing with a later subtraction, after which a row's
    largest score would no longer cancel exactly.
    """
    scores = row_products(queries, keys, PRECISION)
    return tl.where(visible, scores * (scale * LOG2_E), -INFINITY)


@triton.jit
def scramble(x: tl.tensor) -> tl.tensor:
    x = (x ^ (x >> 16)) * 0x21F0AAAD
    x = (x ^ (x >> 15)) * 0x735A2D97
    return x ^ (x >> 15)


@triton.jit
def dropout_streams(seed: tl.tensor, flat_head: tl.tensor, position: tl.tensor) -> tl.tensor:
    """Returns each row's stream. With `survives`, it gives the bits of csrc/common/dropout.h."""
    streams = position.to(tl.uint32)
    if seed is not None:
        bits = tl.load(seed)
        mixed = scramble(bits.to(tl.uint32) ^ flat_head.to(tl.uint32))
        streams = scramble((mixed ^ (bits >> 32).to(tl.uint32)) + streams)
    return streams


@triton.jit
def survives(streams: tl.tensor, key: tl.tensor, threshold: tl.tensor) -> tl.tensor:
    draws = scramble((key.to(tl.uint32) * 0x61C88647)[None, :] ^ streams[:, None]) >> 8
    return draws.to(tl.int32) >= threshold


@triton.jit
def is_finite(x: tl.tensor) -> tl.tensor:
    return tl.abs(x.to(tl.float32)) < INFINITY


@triton.jit
def store_active_rows(
    output: Rows,
    log_sum: tl.tensor,
    position: tl.tensor,
    inside: tl.tensor,
    shift: tl.tensor,
    total: tl.tensor,
    weighted: tl.tensor,
    gain: tl.tensor,
    DIM: tl.constexpr,
) -> None:
    blind = total == 0
    total = tl.where(blind, 1.0, total)
    store_rows(output, position, position >= 0, weighted * (gain / total)[:, None], DIM)
    tl.store(log_sum, tl.where(blind, 0.0, shift + tl.log2(total)), inside)
