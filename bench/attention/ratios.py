"""Ranges of ratios over shapes and modes, from one run's results."""

from collections.abc import Callable, Iterator

from probsparse.queries.sampling import sparse_count

from . import suite
from .case import LAYERS, MODELS, PRODUCTS, Case
from .contenders import PRODUCT_SIZE
from .results import Results, curve, slope

Figure = Callable[[Case], float | None]


def floor_ms(results: Results, case: Case) -> float | None:
    """Returns the least time of a forward pass: its multiplications at the rate of the fastest
    large product, or its bytes at the rate of an elementwise operation, whichever takes longer."""
    # The best round counts, since a library's spinning threads slow the contender after it.
    found = (results.get(case.but(contender=x, causal=False)) for x in PRODUCTS)
    times = (x.fastest_ms for x in found if x)
    product = min(filter(None, times), default=None)
    stream = results.ms(case.but(contender="stream", causal=False))
    if not (product and stream):
        return None
    scores = case.batch * case.heads * case.length * sparse_count(case.length, case.factor)
    multiplications = 3 * scores * case.dim / (1 + case.causal)
    return max(product * multiplications / PRODUCT_SIZE**3, stream)


def ratios(results: Results) -> Iterator[tuple[str, list[float]]]:
    ms, mib = results.ms, results.mib

    def of(**changes: object) -> Figure:
        return lambda case: results.best_ms(case.but(**changes))

    def best_plain(case: Case) -> float | None:
        return min(filter(None, (ms(case.but(contender=x)) for x in suite.PLAIN)), default=None)

    def dense(case: Case) -> float | None:
        return results.dense(case)[1]

    def results_mib(case: Case) -> float:
        return case.batch * case.length * case.width * (16 if case.backward else 4) / 2**20

    def divide(cases: list[Case], top: Figure, bottom: Figure) -> list[float]:
        return [a / b for case in cases if (a := top(case)) and (b := bottom(case))]

    large, one_head = suite.modes(*suite.KERNELS), suite.modes(suite.ONE_HEAD)
    forward, both = ([x for x in large if x.backward == b] for b in suite.BOTH)
    at_96 = suite.modes(suite.HEADLINE.but(length=96))
    from_32 = [x for x in suite.short(sweep=True) if x.length >= 32]
    peer, sdpa = of(contender="neuralforecast"), of(contender="sdpa")
    halves = [x.but(dtype="bfloat16") for x in large]
    informer, projected = of(contender="probsparse-informer"), of(contender="layer-projected")
    yield from {
        "forward, speed-up over the best plain PyTorch": divide(forward, best_plain, ms),
        "forward, over SDPA": divide(forward, sdpa, ms),
        "forward, over the fastest exact attention": divide(forward, dense, ms),
        "forward, informer variant over ProbAttention": divide(forward, peer, informer),
        "with backward, over the best plain PyTorch": divide(both, best_plain, ms),
        "with backward, over SDPA": divide(both, sdpa, ms),
        "with backward, over the fastest exact attention": divide(both, dense, ms),
        "L = 96, over SDPA": divide(at_96, sdpa, ms),
        "L = 96, over the fastest exact attention": divide(at_96, dense, ms),
        "L from 32 to 192, over SDPA": divide(from_32, sdpa, ms),
        "L from 32 to 192, over the fastest exact attention": divide(from_32, dense, ms),
        "one head, two threads over one": divide(one_head, of(threads=1), of(threads=2)),
        "bfloat16 over float32": divide(large, ms, of(dtype="bfloat16")),
        "bfloat16, over SDPA in bfloat16": divide(halves, sdpa, ms),
        "bfloat16, over the fastest exact attention": divide(halves, dense, ms),
        "time with fresh memory to time with reused": divide(large, of(reuse=False), ms),
        "the same for a layer": divide(suite.modes(suite.LAYER), of(reuse=False), ms),
        "time with padding to time without": divide(large, of(padding=True), ms),
        "time with dropout to time without": divide(large, of(dropout=0.1), ms),
        "AVX2 time to the default's": divide(large, of(isa="avx2"), ms),
        "peak memory to output and gradients": divide(large, mib, results_mib),
        "layers of random shapes, over the projected plan": divide(
            suite.random_layers(), projected, ms
        ),
    }.items()
    for name, figure in [("memory", "peak_mib"), ("time", "median_ms")]:
        points = curve(results, suite.SCALING, figure)
        yield f"log-log slope of {name} against L", [slope(points)] if len(points) > 1 else []
        curves = (curve(results, suite.BLOCKS.but(backward=x), figure) for x in suite.BOTH)
        long = [{n: y for n, y in x.items() if n >= suite.BLOCKS.length} for x in curves]
        yield f"blocks, slope of {name} from L = 16,384", [slope(x) for x in long if len(x) > 1]

    earlier = [case for case in results if case.revision]
    for name, cases in {
        "kernels": [x for x in earlier if x.contender not in LAYERS + MODELS],
        "layers": [x for x in earlier if x.contender in LAYERS],
        "training steps": [x for x in earlier if x.contender in MODELS],
    }.items():
        yield f"{name}, speed-up over the baseline revision", divide(cases, ms, of(revision=""))
