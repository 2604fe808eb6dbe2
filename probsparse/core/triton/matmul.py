"""Matmuls that fit the registers.

Without tensor cores a thread loads all its operands ahead, and wide float32 rows would spill. So
those are multiplied a quarter of their columns at a time, in a loop.
"""

import triton
import triton.language as tl

_WIDEST = tl.constexpr(64)  # A wider float32 matmul is taken in quarters.


@triton.jit
def rolled(count: tl.constexpr) -> tl.tensor:
    """Returns `count`, hidden so that a loop up to it is not unrolled.

    Every grid here has one axis.
    """
    return tl.num_programs(1) * count


@triton.jit
def _quarter(x: tl.tensor, which: tl.tensor) -> tl.tensor:
    """Returns every fourth column. Triton cannot slice, but each four lie in one thread."""
    fours = tl.reshape(x, [x.shape[0], x.shape[1] // 4, 4])
    return tl.sum(tl.where(tl.arange(0, 4) == which, fours, 0.0), 2)


@triton.jit
def row_products(a: tl.tensor, b: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    """Returns the product of each row of a with each row of b."""
    if a.shape[1] > _WIDEST and a.dtype == tl.float32:
        total = tl.zeros([a.shape[0], b.shape[0]], tl.float32)
        for i in range(rolled(4)):
            total = tl.dot(
                _quarter(a, i), tl.trans(_quarter(b, i)), total, input_precision=PRECISION
            )
    else:
        total = tl.dot(a, tl.trans(b), input_precision=PRECISION)
    return total


@triton.jit
def add_weighted(
    total: tl.tensor, weights: tl.tensor, rows: tl.tensor, PRECISION: tl.constexpr
) -> tl.tensor:
    """Returns total + weights @ rows."""
    if rows.shape[1] > _WIDEST and rows.dtype == tl.float32:
        for i in range(rolled(4)):
            part = tl.dot(weights, _quarter(rows, i), input_precision=PRECISION)
            total += tl.reshape(tl.where(tl.arange(0, 4) == i, part[:, :, None], 0.0), total.shape)
    else:
        total = tl.dot(weights, rows, total, input_precision=PRECISION)
    return total
