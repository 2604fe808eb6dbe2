"""`python -m bench.gpu.memory`: peak GPU memory against length. It is counted, not measured."""

from collections.abc import Iterator

from probsparse.core import backends
from probsparse.core.family import UnavailableError

from ..attention import contenders, results, suite
from ..attention.case import Case
from ..markdown import Cell, table
from .counter import count

LENGTHS = (512, 4096, 32_768, 262_144, 1_048_576)
GIGABYTES = (8, 12, 24)  # the usual sizes of RTX cards
BACKENDS = {"triton": "Triton", "cuda": "CUDA C++"}
_OURS = {
    "probsparse": "standard",
    "probsparse-informer": "informer",
    "blocks": "blocks",
    "layer": "a layer, standard",
    "layer-informer": "a layer, informer",
    "layer-blocks": "a layer, blocks",
}
_PEERS = {"neuralforecast": "ProbAttention", "materialised": "dense, materialised"}


def obstacle(case: Case) -> str | None:
    if not case.backend:
        return contenders.obstacle(case)
    try:
        backends.load("queries", case.backend)
    except UnavailableError as error:
        return str(error)
    return None


def cases(backward: bool) -> Iterator[tuple[str, Case]]:
    """Returns the cases that can be counted here.

    The CUDA C++ backend has no launchers for blocks.
    """
    like = suite.SCALING.but(backward=backward)
    named = [
        (f"{title}, {BACKENDS[backend]}", like.but(contender=name, backend=backend))
        for name, title in _OURS.items()
        for backend in BACKENDS
        if not (backend == "cuda" and name.endswith("blocks"))
    ]
    named += [(title, like.but(contender=name)) for name, title in _PEERS.items()]
    return ((title, case) for title, case in named if not obstacle(case))


def curve(case: Case) -> dict[int, float]:
    """Returns the MiB beyond the inputs at each length."""
    return {n: count(case.but(length=n)).peak / 2**20 for n in LENGTHS}


def longest(case: Case, gigabytes: int) -> int:
    """Returns the longest length that fits with its inputs, rounded down to two digits."""
    lengths = [digits * 10**power for power in range(1, 7) for digits in range(10, 100)]
    low, high = 0, len(lengths)
    while high - low > 1:
        middle = (low + high) // 2
        fits = sum(count(case.but(length=lengths[middle]))) <= gigabytes << 30
        low, high = (middle, high) if fits else (low, middle)
    return lengths[low]


def tables() -> str:
    parts, like = [], suite.SCALING
    for backward in suite.BOTH:
        rows: list[list[Cell]] = []
        for title, case in cases(backward):
            points = curve(case)
            fitting = [longest(case, size) if backward else None for size in GIGABYTES]
            rows.append([title, *points.values(), f"{results.slope(points):.2f}", *fitting])
        header = ["", *(f"{n:,}" for n in LENGTHS), "slope", *(f"L in {x} GB" for x in GIGABYTES)]
        title = (
            f"Counted, not measured: peak GPU MiB by length, "
            f"{'with backward' if backward else 'forward'}, B = {like.batch}, "
            f"H = {like.heads}, D = {like.dim}, {like.dtype}"
        )
        parts.append(table(title, header, rows))
    reasons = {name: obstacle(like.but(backend=x)) for x, name in BACKENDS.items()}
    return "\n\n".join([*parts, *(f"Not counted for {x}: {y}" for x, y in reasons.items() if y)])


if __name__ == "__main__":
    print(tables())
