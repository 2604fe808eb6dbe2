"""Chooses how to compute a layer, by counting what each way costs."""

import enum
from typing import NamedTuple


class Plan(enum.Enum):
    PROJECTED = "projected"  # all of Q, K, V and the output matmul, around the attention kernels
    PARTLY_FOLDED = "partly folded"  # K and V whole; dQ and the output matmul for active rows only
    FOLDED = "folded"  # the active queries attend over the layer's input itself


class Shape(NamedTuple):
    """The sizes of one batch item."""

    queries: int
    keys: int
    active: int  # u
    samples: int  # U
    heads: int
    key_dim: int
    value_dim: int
    query_width: int
    key_width: int
    value_width: int
    output_width: int
    causal: bool
    informer: bool
    mixed: bool  # the output matmul reads [H, L, D] as [L, H, D]


class Prices(NamedTuple):
    """What else takes time, in multiplications."""

    element: int  # writing an intermediate number and reading it again
    score: int  # the passes over a stored score of the folded plan
    call: int  # one more tensor operation, whatever its size
    fresh: int = 0  # a number of a large Q, K or V, where only the other plans reuse memory


_LARGE = 1 << 21  # numbers; from about here torch pays for fresh pages on every call

# These were fitted to the times of random shapes on 2 cores with AVX2.
CPU_KERNELS = Prices(element=24, score=100, call=2_400_000, fresh=32)
CPU_TORCH = Prices(element=40, score=300, call=2_400_000)


def is_small(multiplications: int) -> bool:
    """Tells whether four projections of this size are over too soon to be worth a count."""
    return 4 * multiplications < 50 * CPU_KERNELS.call


def choose(shape: Shape, batch: int, prices: Prices, training: bool, foldable: bool) -> Plan:
    """Returns the cheapest plan whose forward pass alone is no dearer than the projected one.

    A count is rough, so a gain of a few percent is not taken.
    """
    projected = _projected(shape, batch, prices)
    costs = [(Plan.PARTLY_FOLDED, _partly_folded(shape, batch, prices))]
    if foldable:
        costs.append((Plan.FOLDED, _folded(shape, batch, prices)))
    best, least = Plan.PROJECTED, 0.9 * (projected[0] + training * projected[1])
    for plan, (forward, backward) in costs:
        if forward <= 1.02 * projected[0] and forward + training * backward < least:
            best, least = plan, forward + training * backward
    return best


def _projections(s: Shape, prices: Prices) -> tuple[int, int, int, int]:
    """Returns the cost of one row of Q, K, V and the output."""
    inner, inner_value = s.heads * s.key_dim, s.heads * s.value_dim
    return (
        inner * (s.query_width + prices.element),
        inner * (s.key_width + prices.element),
        inner_value * (s.value_width + prices.element),
        inner_value * (s.output_width + prices.element),
    )


def _seen(s: Shape) -> float:
    """Returns the share of the keys that an active row sees."""
    return 0.55 if s.causal else 1


def _kernels(s: Shape) -> tuple[float, float]:
    scores = s.heads * s.active * s.keys * _seen(s)
    forward = scores * (s.key_dim + s.value_dim) + _measure(s) * s.key_dim
    return forward, scores * (3 * s.key_dim + 2 * s.value_dim)


def _measure(s: Shape) -> float:
    """Counts how many scores the measure takes."""
    return s.heads * s.queries * s.samples * (2 if s.informer else _seen(s))


def _corrections(s: Shape, prices: Prices) -> float:
    """Returns the cost of the active rows' part of the output matmul."""
    depth = s.value_dim * (s.heads if s.mixed else 1)
    return s.heads * s.active * s.output_width * (depth + 2 * prices.element)


def _projected(s: Shape, batch: int, prices: Prices) -> tuple[float, float]:
    query, key, value, output = _projections(s, prices)
    matmuls = s.queries * (query + output) + s.keys * (key + value)
    sizes = [s.heads * n for n in (s.queries * s.key_dim, s.keys * s.key_dim, s.keys * s.value_dim)]
    fresh = sum(n * prices.fresh for n in sizes if batch * n >= _LARGE)
    forward, backward = _kernels(s)
    return batch * (matmuls + fresh + forward), batch * (2 * matmuls + backward)


def _partly_folded(s: Shape, batch: int, prices: Prices) -> tuple[float, float]:
    query, key, value, output = _projections(s, prices)
    whole = s.keys * (key + value) + (s.queries * output if s.causal else _corrections(s, prices))
    active_queries = s.heads * s.active * s.query_width * (s.key_dim + 2 * prices.element)
    forward, backward = _kernels(s)
    calls = (2 if s.causal else 25) * prices.call
    return (
        batch * (whole + s.queries * query + forward) + calls,
        batch * (2 * (whole + active_queries) + backward) + calls + 15 * prices.call,
    )


def _folded(s: Shape, batch: int, prices: Prices) -> tuple[float, float]:
    query, key, _, _ = _projections(s, prices)
    rows, scores = s.heads * s.active, s.heads * s.active * s.keys * _seen(s)
    if s.informer:
        measure = s.queries * query + s.keys * key + _measure(s) * s.key_dim
    else:
        probes = s.heads * s.samples * s.query_width * (s.key_dim + 2 * prices.element)
        measure = s.samples * key + probes + _measure(s) * (s.query_width + prices.score // 2)
    small = _corrections(s, prices) + rows * (
        (s.query_width + s.key_width) * (s.key_dim + 2 * prices.element)
        + s.value_width * (s.value_dim + 2 * prices.element)
    )
    small += s.keys * (s.key_width + s.value_width) * prices.element
    merging = 0
    if s.causal:
        small += s.queries * s.output_width * (s.value_width + 4 * prices.element)
        merging = s.output_width * s.heads * s.value_dim * s.value_width
    forward = measure + small + scores * (s.key_width + s.value_width + prices.score)
    backward = 2.25 * small + scores * (3 * s.key_width + 2 * s.value_width + 2 * prices.score)
    calls = 50 * prices.call
    return batch * forward + merging + calls, batch * backward + 2 * merging + calls
